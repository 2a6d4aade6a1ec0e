package pbft_test

import (
	"errors"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

type changer func(*member.Cluster, member.Key, uint64, member.ID) pbft.Change

// change has one member apply a change that concerns another.
func (c cluster) change(operator int, sign changer, subject int) {
	c.t.Helper()
	m := c.Members[operator]
	epoch := c.Status(m).Epoch
	result := m.Call(step.PBFT, sign(c.World.Cluster, c.Authority, epoch, c.Members[subject].ID))
	c.await(result, 5*time.Second)
	if got := result.Value.(pbft.Status).Epoch; got != epoch+1 {
		c.t.Fatalf("the epoch went from %d to %d", epoch, got)
	}
}

func TestAClusterGrowsFromItsFounderAndReplacesIt(t *testing.T) {
	c := start(t, scenario.Options{Links: scenario.Ring(7)})
	for i := 1; i <= 3; i++ {
		c.Order(c.Members[6], 2)
		c.Publish(c.Members[5], step.Ordered, payload.MaxInlineBytes+1)
		c.change(0, pbft.AddReplica, i)
	}
	c.settle(5 * time.Second)
	c.crash(0)
	c.change(6, pbft.AddReplica, 4)
	c.change(6, pbft.RemoveReplica, 0)
	c.crash(2)
	c.commit(5, 2)
	c.settle(time.Second)
}

func TestNonsenseChangesAreRefused(t *testing.T) {
	c := complete(t, 1, 3)
	founder, other := c.Members[0], c.Members[1].ID
	cluster := c.World.Cluster
	refuses := func(change pbft.Change, want error) {
		t.Helper()
		result := founder.Call(step.PBFT, change)
		if c.Run(time.Second); !errors.Is(result.Err, want) {
			t.Errorf("got %v, want %v", result.Err, want)
		}
	}
	refuses(pbft.RemoveReplica(cluster, c.Authority, 0, founder.ID), pbft.ErrLastReplica)
	refuses(pbft.RemoveReplica(cluster, c.Authority, 0, other), pbft.ErrNotReplica)
	refuses(pbft.AddReplica(cluster, c.Authority, 0, founder.ID), pbft.ErrAlreadyReplica)
	refuses(pbft.AddReplica(cluster, sim.Key(0), 0, other), pbft.ErrNotAuthority)
	refuses(pbft.AddReplica(cluster, c.Authority, 0, member.ID{}), pbft.ErrNotMember)
	refuses(pbft.Change{}, pbft.ErrNotMember)

	var replay []byte
	c.rewriteRouted(func(_ *sim.Member, outgoing *step.SendRouted, routed *pbftpb.Routed) bool {
		if replay == nil && routed.GetChange() != nil {
			replay = outgoing.Data
		}
		return true
	})
	c.change(2, pbft.AddReplica, 1)
	c.change(2, pbft.RemoveReplica, 1)
	founder.Tell(step.PBFT, step.Routed{From: other, Data: replay})
	refuses(pbft.AddReplica(cluster, c.Authority, 0, other), pbft.ErrStaleEpoch)
	if status := c.Status(founder); replay == nil || status.Epoch != 2 {
		t.Errorf("after a replay: %+v", status)
	}
}

func TestOneOfTwoRivalChangesApplies(t *testing.T) {
	c := complete(t, 4, 6)
	first := c.Members[1].Call(step.PBFT, pbft.AddReplica(c.World.Cluster, c.Authority, 0, c.Members[4].ID))
	second := c.Members[2].Call(step.PBFT, pbft.AddReplica(c.World.Cluster, c.Authority, 0, c.Members[5].ID))
	c.Run(time.Second)
	if !first.Done || !second.Done || (first.Err == nil) == (second.Err == nil) {
		t.Errorf("got %+v and %+v", first, second)
	}
}
