package votes_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestEveryMemberGetsAQuorumDespiteLoss(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		for _, s := range []setup{
			{Config: sim.Config{Replicas: 1}, links: graph.Complete(1)},
			{Config: sim.Config{Replicas: 1}, links: circulant(5, 1)},
			{Config: sim.Config{Replicas: 4}, links: graph.Complete(4)},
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

func TestLargestReplicaSet(t *testing.T) {
	if testing.Short() {
		t.Skip("takes a second")
	}
	c := newCluster(t, setup{Config: sim.Config{Replicas: member.MaxReplicas}, links: expander(128, 1), mode: all(votes.Coded)})
	g := question(1, votes.Commit)
	c.propose(g, 5*ms, c.Members...)
	c.await(g, time.Second, c.Members...)
}

func TestEveryRelayRecodes(t *testing.T) {
	for _, mode := range []votes.Mode{votes.Coded, votes.Forward} {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 7}, links: circulant(16, 1, 4), mode: all(mode)})
		sent := 0
		c.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool { sent += len(data) + 4; return true }
		for seq := range uint64(3) {
			g := question(seq+1, votes.Commit)
			c.propose(g, ms, c.Members...)
			c.await(g, time.Second, c.Members...)
		}
		for _, m := range c.Members {
			if recoded := m.Counters[votes.CountRecoded]; (recoded > 0) != (mode == votes.Coded) {
				t.Errorf("%s recoded %d packets in mode %s", m.Name, recoded, mode)
			}
		}
		if counted := c.count(votes.CountBytes); counted != uint64(sent) {
			t.Errorf("counted %d bytes of %d", counted, sent)
		}
	}
}

// path joins the replicas 0 and 1 to 2 and 3 through the members 4, 5 and 6.
var path = graph.FromEdges(7, [][2]int{{0, 1}, {1, 4}, {4, 5}, {5, 6}, {6, 2}, {2, 3}})

func TestMembersRelayWhatTheyHaveNotOpenedOrHaveSettled(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: path, mode: mode})
		c.Members[5].Tell(step.Votes, c.window(100))
		ahead := c.window(0)
		ahead.View = 1
		c.Members[6].Tell(step.Votes, ahead)
		g := question(1, votes.Commit)
		c.propose(g, 0, c.Members[:4]...)
		c.await(g, time.Second, c.Members...)
		c.expectRest()
	})
}

func TestVotesOutrunTheWindow(t *testing.T) {
	c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: path, mode: all(votes.Coded)})
	next, g := c.window(0), question(1, votes.Commit)
	next.Epoch, g.Epoch = 1, 1
	for _, m := range c.Members[:6] {
		m.Tell(step.Votes, next)
	}
	c.propose(g, 0, c.Members[:4]...)
	c.Run(time.Minute)
	if len(c.told[0]) > 0 {
		t.Fatal("votes crossed a member that could not check them")
	}
	c.Members[6].Tell(step.Votes, next)
	c.await(g, 10*time.Second, c.Members...)
}

func TestLongPartitionHealsWithoutNotice(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		for _, opened := range []int{4, 7} {
			c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: path, mode: mode})
			c.Filter = func(from, to *sim.Member, _ step.Proto, _ []byte) bool { return from.Index+to.Index != 4+5 }
			g := question(1, votes.Prepare)
			c.propose(g, 0, c.Members[:opened]...)
			c.Run(5 * time.Minute)
			c.Filter = nil
			c.await(g, 10*time.Second, c.Members...)
			c.expectRest()
		}
	})
}

func TestRestartedAndNewNeighborsCatchUpAtOnce(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: graph.FromEdges(5, graph.Edges(graph.Complete(4))), mode: mode})
		g := question(1, votes.Commit)
		c.propose(g, 0, c.Members...)
		c.await(g, time.Second, c.Members[:4]...)
		c.Run(time.Minute)

		c.Wire(circulant(5, 1))
		c.await(g, votes.Timeout, c.Members[4])

		c.Members[0].Restart()
		c.Members[0].Tell(step.Votes, c.window(0))
		c.propose(g, 0, c.Members[0])
		c.await(g, votes.Timeout, c.Members[0])
		c.expectRest()
	})
}

func TestRepeatedCastSendsNothing(t *testing.T) {
	c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: graph.Complete(4), mode: all(votes.Coded)})
	g := question(1, votes.Prepare)
	c.propose(g, 0, c.Members[:2]...)
	c.Run(votes.Timeout / 2)
	before := c.frames
	c.propose(g, 0, c.Members[:2]...)
	if c.Run(votes.Timeout / 4); c.frames != before {
		t.Errorf("%d more frames", c.frames-before)
	}
	for _, m := range c.Members {
		m.Tell(step.Votes, c.window(1))
	}
	c.expectRest()
}

func TestGenerationThatTheLogPassedIsNotPolled(t *testing.T) {
	c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: graph.Complete(4), mode: all(votes.Coded)})
	c.propose(question(1, votes.Prepare), 0, c.Members...) // opens the connections
	c.expectRest()
	c.propose(question(1, votes.Commit), 0, c.Members[:2]...)
	c.Run(votes.Timeout / 2)
	for _, m := range c.Members {
		m.Tell(step.Votes, c.window(2))
	}
	before := c.frames
	if c.expectRest(); c.frames != before {
		t.Errorf("%d more frames", c.frames-before)
	}
}

func TestSettledMembersFetchLostVotesForANeighbor(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: path, mode: mode})
		for _, m := range c.Members[4:] {
			m.Tell(step.Votes, c.window(100))
		}
		c.Filter = func(from, to *sim.Member, _ step.Proto, _ []byte) bool { return from.Index+to.Index != 5+6 }
		g := question(1, votes.Commit)
		c.propose(g, 0, c.Members[:4]...)
		c.Run(time.Minute)
		c.Filter = nil
		c.await(g, 10*time.Second, c.Members[:4]...)
		c.expectRest()
	})
}

func TestNewViewProposesManyAtOnce(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: path, mode: mode})
		window := c.window(100)
		window.View = 3
		var proposed []votes.Generation
		for _, m := range c.Members {
			m.Tell(step.Votes, window)
		}
		for seq := range uint64(128) {
			g := question(seq+1, votes.Prepare)
			g.View = window.View
			proposed = append(proposed, g)
			c.propose(g, 0, c.Members[:4]...)
		}
		for _, g := range proposed {
			c.await(g, time.Second, c.Members...)
		}
		if c.frames > 200 {
			t.Errorf("%d frames", c.frames)
		}
	})
}

func TestMemoryLevelsOffAtAMemberThatNeverSettles(t *testing.T) {
	c := newCluster(t, setup{Config: sim.Config{Replicas: 1}, links: graph.Complete(2), mode: all(votes.Coded)})
	for seq := range uint64(votes.MaxPerVoter + 50) {
		c.Members[0].Tell(step.Votes, c.window(seq))
		g := question(seq+1, votes.Commit)
		c.propose(g, 0, c.Members[0])
		c.await(g, time.Second, c.Members...)
	}
	c.expectRest()
	for _, m := range c.Members {
		if held := m.Machine(step.Votes).(*votes.Machine).Generations(); held > votes.KeptSeqs+1 {
			t.Errorf("%s holds %d generations", m.Name, held)
		}
	}
}

func TestParseMode(t *testing.T) {
	for name, valid := range map[string]bool{"coded": true, "forward": true, "": false, "Coded": false} {
		if mode, err := votes.ParseMode(name); (err == nil) != valid || valid && string(mode) != name {
			t.Errorf("ParseMode(%q) = %q, %v", name, mode, err)
		}
	}
}
