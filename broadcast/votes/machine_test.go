package votes_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/sim"
)

func TestEveryMemberGetsAQuorumDespiteLoss(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		for _, s := range []setup{
			{Config: sim.Config{Replicas: 1}, links: complete(1)},
			{Config: sim.Config{Replicas: 1}, links: circulant(5, 1)},
			{Config: sim.Config{Replicas: 4}, links: complete(4)},
			{Config: sim.Config{Replicas: 7}, links: circulant(16, 1, 4)},
			{Config: sim.Config{Replicas: 16}, links: circulant(24, 1, 3, 5, 8, 11)},
		} {
			s.mode = mode
			c := newCluster(t, s)
			for seq := range uint64(8) {
				c.Loss = float64(seq) * 0.05
				g := question(seq+1, votes.Commit)
				c.propose(g, 5*time.Millisecond, c.Members...)
				c.await(g, 20*time.Second, c.Members...)
			}
			c.expectRest()
		}
	})
}
