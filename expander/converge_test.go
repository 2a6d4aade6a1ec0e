package expander

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/sim"
)

func TestMembersThatStartAtOnceFormAnExpander(t *testing.T) {
	seeds(t, 20, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed).grow(32)
		t.Log("settled in", c.await(5*time.Second, c.settled))
		if bi, md := c.counter("bi_walks_ended"), c.counter("md_walks_ended"); bi == 0 || md == 0 {
			t.Errorf("%d BI-walks and %d MD-walks ended", bi, md)
		}
	})
}

func TestSmallClustersBecomeComplete(t *testing.T) {
	seeds(t, 5, func(t *testing.T, seed uint64) {
		for n := 1; n <= 13; n++ {
			c := newCluster(t, seed).grow(n)
			t.Log(n, "settled in", c.await(5*time.Second, c.settled))
		}
	})
}

func TestAQuarterDiesWithTheRoot(t *testing.T) {
	for name, kill := range map[string]func(*sim.Member){"crash": (*sim.Member).Crash, "vanish": (*sim.Member).Vanish} {
		t.Run(name, func(t *testing.T) {
			seeds(t, 15, func(t *testing.T, seed uint64) {
				c := newCluster(t, seed).grow(32)
				c.Run(10 * time.Second)
				kill(c.Members[0])
				for _, m := range c.shuffled()[:7] {
					kill(m)
				}
				t.Log("settled in", c.await(15*time.Second, c.settled))
			})
		})
	}
}
