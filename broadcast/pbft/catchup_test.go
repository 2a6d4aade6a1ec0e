package pbft_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestALaggardCatchesUpInBoundedMemoryAndVotes(t *testing.T) {
	for _, lie := range []misbehave.Mode{misbehave.Drop, misbehave.Corrupt} {
		c := start(t, scenario.Options{Sim: sim.Config{Replicas: 4}, Links: graph.Complete(6), Liars: map[int]misbehave.Mode{5: lie}})
		laggard := c.Members[3]
		c.commit(4, 1)
		c.crash(3)
		c.commit(4, 150)
		c.Meddle = func(m *sim.Member, _ step.Proto, _ *step.Output) {
			if m == laggard && m.Machine(step.PBFT).(*pbft.Machine).Held() > pbft.Lookahead {
				t.Fatal("too many blocks in memory")
			}
		}
		laggard.Restart()
		c.settle(3 * time.Second)
		c.crash(2)
		c.commit(4, 3)
		c.wantView(3, 0)
		if lost(laggard) > 0 {
			t.Error("the laggard skipped messages")
		}
	}
}

func TestALateJoinerFollowsEpochsPastRetention(t *testing.T) {
	c := start(t, scenario.Options{Links: graph.Complete(5), PBFT: pbft.Config{CheckpointEvery: 4}})
	joiner := c.Members[4]
	c.crash(4)
	for i := 1; i <= 3; i++ {
		c.commit(0, 5)
		c.change(0, pbft.AddReplica, i)
	}
	c.change(1, pbft.RemoveReplica, 0)
	c.commit(1, 20)
	c.settle(time.Second)
	for _, m := range c.Members {
		m.Disk().Trim(10)
	}
	var sets [][]member.ID
	c.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		for _, note := range slices.Concat(out.Early.Notes, out.Notes) {
			if replicas, ok := note.Event.(step.Replicas); ok && m == joiner {
				sets = replicas.Sets
			}
		}
	}
	joiner.Restart()
	c.settle(2 * time.Second)
	if gap := lost(joiner); gap < 25 || gap >= 25+4 {
		t.Errorf("the gap is %d messages, and 25 are past retention", gap)
	}
	sets = nil
	joiner.Restart()
	c.commit(4, 1)
	if len(sets) != 5 || !slices.Equal(sets[4], c.Status(c.Members[1]).Replicas) {
		t.Errorf("the joiner knows the sets %v", sets)
	}
}

func TestOneNeighborCannotForceAGap(t *testing.T) {
	c := complete(t, 4, 5)
	c.crash(4)
	c.commit(1, 20)
	c.settle(time.Second)
	for _, m := range c.Members[:3] {
		m.Disk().Trim(0)
	}
	c.Partition(c.Members[3:4])
	c.Members[4].Restart()
	c.Run(10 * time.Second)
	c.Heal()
	c.settle(10 * time.Second)
	if lost(c.Members[4]) > 0 {
		t.Error("the member skipped messages that a neighbor had")
	}
}

func TestALaggardOutrunsRetentionBesideASilentNeighbor(t *testing.T) {
	c := start(t, scenario.Options{
		Sim: sim.Config{Replicas: 1}, Links: graph.Complete(4), PBFT: pbft.Config{CheckpointEvery: 2},
		Liars: map[int]misbehave.Mode{2: misbehave.Drop},
	})
	c.crash(3)
	for round := range 400 {
		if round == 50 {
			c.Members[3].Restart()
		}
		c.load(100*time.Millisecond, 100*time.Millisecond, 0)
		for _, m := range c.Members {
			m.Disk().Trim(6)
		}
	}
	if log := c.Members[3].Log(); len(log) < 100 {
		t.Errorf("the laggard has %d entries:\n%s", len(log), c.Describe())
	}
}

func TestOwnRecordsStayBounded(t *testing.T) {
	for name, config := range map[string]pbft.Config{
		"retention": {CheckpointEvery: 4},
		"history":   {CheckpointEvery: 4, History: 16},
	} {
		c := start(t, scenario.Options{Links: graph.Complete(2), PBFT: config})
		var sizes []int
		for range 10 {
			c.commit(1, 20)
			sizes = append(sizes, c.Members[0].Disk().Bytes(step.PBFT))
			if name == "retention" {
				c.Members[0].Disk().Trim(16)
			}
		}
		if sizes[9] > sizes[2]*11/10 {
			t.Errorf("under %s, the records grew: %v", name, sizes)
		}
	}
}

func TestACallThatCommittedInAGapIsNotRepeated(t *testing.T) {
	c := complete(t, 4, 5)
	source := c.Members[4]
	c.commit(4, 1)
	c.Filter = func(_, to *sim.Member, _ step.Proto, _ []byte) bool { return to != source }
	result := c.Order(source, 1)
	c.commit(1, 5)
	c.Run(time.Minute)
	for _, m := range c.Members {
		m.Disk().Trim(0)
	}
	c.Filter = nil
	c.settle(10 * time.Second)
	if !errors.Is(result.Err, pbft.ErrSkipped) {
		t.Errorf("got %v", result.Err)
	}
	c.commit(4, 1)
}
