package pbft_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

func historyFrom(m *sim.Member, blocks ...*pbftpb.Block) step.Frame {
	frame := &pbftpb.Frame{Kind: &pbftpb.Frame_History{History: &pbftpb.History{Blocks: blocks}}}
	return step.Frame{From: m.ID, Data: wire.Encode(frame)}
}

func uncertified(b *pbftpb.Block) *pbftpb.Block {
	return &pbftpb.Block{Header: b.Header, Bodies: b.Bodies}
}

func machine(m *sim.Member) *pbft.Machine { return m.Machine(step.PBFT).(*pbft.Machine) }

func TestUnaskedHistoryDoesNotKeepALaggardFromAsking(t *testing.T) {
	c := complete(t, 1, 3)
	liar, laggard := c.Members[1], c.Members[2]
	c.crash(2)
	c.commit(0, 20)
	c.settle(time.Second)
	bait := historyFrom(liar, uncertified(machine(liar).Archived(1)))
	c.Filter = func(from, _ *sim.Member, _ step.Proto, _ []byte) bool { return from != liar }
	laggard.Restart()
	c.Run(0)
	for range 10 {
		laggard.Tell(step.PBFT, historyFrom(liar))
		laggard.Tell(step.PBFT, bait)
		c.Run(500 * time.Millisecond)
	}
	if !c.settled() {
		t.Error(c.Describe())
	}
}

// The liar answers just in time, with one block and the start of the next run.
// And the honest neighbor's first answer is lost.
func TestASlowSupplierDoesNotSetThePace(t *testing.T) {
	c := complete(t, 1, 3)
	liar, laggard := c.Members[1], c.Members[2]
	c.crash(2)
	c.commit(0, 300)
	c.settle(time.Second)
	unlucky := true
	c.Filter = func(from, to *sim.Member, proto step.Proto, data []byte) bool {
		var frame pbftpb.Frame
		if proto != step.PBFT || !wire.Decode(data, &frame) || frame.GetFetch() == 0 || to != liar && !unlucky {
			return true
		}
		if to != liar {
			unlucky = false
			return false
		}
		if next := machine(liar).Archived(frame.GetFetch() + 1); next != nil {
			answer := historyFrom(liar, machine(liar).Archived(frame.GetFetch()), uncertified(next))
			c.After(900*time.Millisecond, func() { from.Tell(step.PBFT, answer) })
		}
		return false
	}
	laggard.Restart()
	c.settle(15 * time.Second)
}

func TestAnOldReportIsNoConsentToAGap(t *testing.T) {
	c := complete(t, 4, 5)
	liar, victim := c.Members[3], c.Members[4]
	c.commit(1, 1)
	c.Run(time.Second)
	c.Partition([]*sim.Member{victim})
	c.commit(1, 20)
	c.Run(time.Second)
	liar.Disk().Trim(0)
	c.Partition([]*sim.Member{liar, victim})
	c.Run(10 * time.Second)
	c.Heal()
	c.settle(10 * time.Second)
	if lost(victim) > 0 {
		t.Error("the member skipped messages that its other neighbors had")
	}
}

// Only the liar learns that a block has committed, and shows it as a checkpoint.
func TestAWithheldCommitCannotForceAGap(t *testing.T) {
	c := complete(t, 4, 5)
	liar := c.Members[0]
	c.commit(0, 1)
	c.Run(time.Second)
	c.Filter = func(_, to *sim.Member, proto step.Proto, _ []byte) bool {
		return to.Index != 4 || proto != step.Courier
	}
	c.CommitOnlyAt(liar)
	c.commit(0, 1)
	liar.Disk().Trim(0)
	c.settle(30 * time.Second)
	for _, m := range c.Members {
		if lost(m) > 0 {
			t.Errorf("%s skipped a block that the replicas held", m.Name)
		}
	}
}

func TestAGapDoesNotWaitForANeighborThatIsDown(t *testing.T) {
	c := complete(t, 1, 3)
	laggard := c.Members[2]
	c.crash(2)
	c.commit(0, 20)
	c.crash(1)
	c.Members[0].Disk().Trim(0)
	c.Filter = func(_, to *sim.Member, _ step.Proto, _ []byte) bool { return to.Index != 1 }
	laggard.Restart()
	c.Run(0)
	view := *laggard.View
	view.Members = slices.Clone(view.Members)
	view.Lookup(c.Members[1].ID).Live = false
	laggard.Tell(step.PBFT, &view)
	c.settle(5 * time.Second)
}

func TestAWipedFounderCatchesUpBeforeItOrders(t *testing.T) {
	for _, replicas := range []int{1, 3, 4} {
		for _, restored := range []bool{false, true} {
			c := start(t, scenario.Options{Links: graph.Complete(4)})
			founder := c.Members[0]
			c.commit(1, 1)
			var backup *sim.Disk
			if restored {
				backup = founder.Disk().Backup()
			}
			for i := 1; i < replicas; i++ {
				c.change(0, pbft.AddReplica, i)
			}
			c.commit(1, 3)
			c.settle(time.Second)
			c.Rewind(founder, backup)
			c.commit(0, 1)
			c.settle(5 * time.Second)
		}
	}
}

func TestAFalseHeightHoldsUpASoleReplicaOnce(t *testing.T) {
	c := complete(t, 1, 2)
	c.crash(1)
	c.Run(time.Second)
	boast := &pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: &pbftpb.Progress{Height: 100}}}
	c.Members[0].Tell(step.PBFT, step.Frame{From: c.Members[1].ID, Data: wire.Encode(boast)})
	c.await(c.Order(c.Members[0], 1), 35*time.Second)
	c.await(c.Order(c.Members[0], 1), time.Second)
}

// A block that delivers nothing is stored whole, beyond the reach of retention.
func TestABlockWithoutMessagesCannotBePadded(t *testing.T) {
	for name, c := range map[string]struct{ requests, padding int }{
		"none":           {1, 0},
		"unknown fields": {1, 100 << 10},
		"empty requests": {100, 0},
	} {
		cluster := complete(t, 4, 4)
		primary := cluster.Members[0]
		routed := machine(primary).EmptyProposal(c.requests, c.padding)
		for _, m := range cluster.Members[1:] {
			m.Tell(step.PBFT, step.Routed{From: primary.ID, Data: routed})
		}
		cluster.Run(time.Second)
		if stored := cluster.Status(cluster.Members[1]).Height == 1; stored != (name == "none") {
			t.Errorf("padding %q: stored: %v", name, stored)
		}
	}
}
