package probe_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/probepb"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/probe"
)

const hop = 10 * time.Millisecond

var stream = step.Stream{1}

// neighbor stands in for the courier, over direct links, and delivers the batches that it is called with.
type neighbor struct{}

func (neighbor) Deadline() time.Duration { return step.Never }

func (neighbor) Step(_ time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case step.SendRouted:
		for _, to := range event.To {
			out.Early.Send(to, event.Data)
		}
	case step.Frame:
		out.Early.Tell(step.Probe, step.Routed(event))
	case step.Call:
		out.Deliver(step.Delivery{Guarantee: step.Signed, Stream: stream, Seq: event.Command.(uint64), Body: []byte("body"), Count: 1})
	}
}

type cluster struct {
	*sim.World
	t               *testing.T
	asker, ann, bob *sim.Member
	// heard counts the routed messages sent to each member.
	heard map[*sim.Member]int
}

func newCluster(t *testing.T) *cluster {
	w := sim.New(sim.Config{MinDelay: hop, MaxDelay: hop})
	build := func(env func(step.Proto) step.Env) step.Machines {
		return step.Machines{step.Probe: probe.New(env(step.Probe)), step.Courier: neighbor{}}
	}
	c := &cluster{w, t, w.Add(build), w.Add(build), w.Add(build), map[*sim.Member]int{}}
	w.Wire(graph.Complete(3))
	w.Filter = func(_, to *sim.Member, _ step.Proto, _ []byte) bool { c.heard[to]++; return true }
	return c
}

func (c *cluster) ask(ask probe.Ask) *sim.Result { return c.asker.Call(step.Probe, ask) }

func deliver(m *sim.Member, seq uint64) { m.Call(step.Courier, seq) }

func request(from, to *sim.Member, routed *probepb.Routed) {
	to.Tell(step.Probe, step.Routed{From: from.ID, Data: wire.Encode(routed)})
}

// await returns the answers, which must lack exactly the missing members.
func (c *cluster) await(result *sim.Result, missing ...member.ID) probe.Answers {
	c.t.Helper()
	c.RunUntil(time.Minute, func() bool { return result.Done })
	answers, ok := result.Value.(probe.Answers)
	if !ok || !slices.Equal(answers.Missing, missing) {
		c.t.Fatalf("the reply is %+v (%v), want %v missing", result.Value, result.Err, missing)
	}
	return answers
}

func TestAPingAsksEveryOtherLiveMemberAndTimesTheRoundTrip(t *testing.T) {
	c := newCluster(t)
	c.Run(time.Second)
	result := c.ask(probe.Ask{Timeout: time.Minute})
	if got := c.await(result).After; len(got) != 2 || got[c.ann.ID] != 2*hop || got[c.bob.ID] != 2*hop || result.Returned-result.Called != 2*hop {
		t.Errorf("it replied %v after %v", got, result.Returned-result.Called)
	}
	if got := c.await(c.ask(probe.Ask{Members: []member.ID{c.bob.ID}, Timeout: time.Minute})).After; len(got) != 1 || c.heard[c.ann] != 1 {
		t.Errorf("asked of one member, it replied %v", got)
	}
}

func TestOnlyTheSilentAreAskedAgainUntilTheTimeout(t *testing.T) {
	c := newCluster(t)
	c.LoseOneWay(c.bob, c.asker, 1)
	result := c.ask(probe.Ask{Timeout: 3500 * time.Millisecond})
	if c.await(result, c.bob.ID); result.Returned != 3500*time.Millisecond || c.heard[c.ann] != 1 || c.heard[c.bob] != 4 {
		t.Errorf("it replied at %v, and had asked them %d and %d times", result.Returned, c.heard[c.ann], c.heard[c.bob])
	}
}

func TestAProbeDoesNotWaitForAMemberThatIsNotLive(t *testing.T) {
	c := newCluster(t)
	c.bob.Crash()
	result := c.ask(probe.Ask{Timeout: time.Minute})
	c.Run(1500 * time.Millisecond)
	view := step.View{Members: slices.Clone(c.asker.View.Members)}
	view.Lookup(c.bob.ID).Live = false
	c.asker.Tell(step.Probe, &view)
	if c.await(result, c.bob.ID); result.Returned > 2*time.Second {
		t.Errorf("it replied at %v", result.Returned)
	}
}

func TestACancelledProbeStopsAsking(t *testing.T) {
	c := newCluster(t)
	c.LoseOneWay(c.bob, c.asker, 1)
	result := c.ask(probe.Ask{Timeout: time.Minute})
	c.Run(hop)
	c.asker.Tell(step.Probe, step.Cancel{ID: result.ID})
	if c.Run(2 * time.Minute); result.Done || c.heard[c.bob] != 1 {
		t.Errorf("replied: %v, after asking %d times", result.Done, c.heard[c.bob])
	}
}

func TestAnAnswerCountsOnlyFromAMemberAskedAndForItsProbe(t *testing.T) {
	c := newCluster(t)
	var asked probepb.Routed
	c.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool { wire.Decode(data, &asked); return false }
	result := c.ask(probe.Ask{Members: []member.ID{c.bob.ID}, Timeout: time.Second})
	c.Run(hop)
	request(c.ann, c.asker, &probepb.Routed{Probe: asked.Probe, Answer: true})
	request(c.bob, c.asker, &probepb.Routed{Probe: asked.Probe + 1, Answer: true})
	if got := c.await(result, c.bob.ID).After; len(got) > 0 {
		t.Errorf("it counted %v", got)
	}
}

func TestAReceiptComesOnceTheBatchIsOnDisk(t *testing.T) {
	c := newCluster(t)
	c.bob.HangDisk(5 * time.Second)
	deliver(c.bob, 2)
	deliver(c.ann, 1)
	c.After(1500*time.Millisecond, func() { deliver(c.ann, 2) })
	got := c.await(c.ask(probe.Ask{Stream: stream, Seq: 2, Timeout: time.Minute})).After
	if late := got[c.ann.ID] - 1500*time.Millisecond; late < 0 || late > 150*time.Millisecond || got[c.bob.ID] < 5*time.Second {
		t.Errorf("the receipts came after %v and %v", got[c.ann.ID], got[c.bob.ID])
	}
}

func TestABatchThatWasSkippedGetsNoReceipt(t *testing.T) {
	c := newCluster(t)
	deliver(c.ann, 2)
	deliver(c.bob, 3)
	c.await(c.ask(probe.Ask{Stream: stream, Seq: 2, Timeout: 2 * time.Second}), c.bob.ID)
}

func TestARequestThatIsNotRepeatedIsForgotten(t *testing.T) {
	c := newCluster(t)
	request(c.asker, c.ann, &probepb.Routed{Probe: 1, Stream: stream[:], Seq: 1})
	request(c.asker, c.ann, &probepb.Routed{Probe: 2, Stream: stream[1:], Seq: 1}) // malformed
	c.Run(4 * time.Second)
	deliver(c.ann, 1)
	if c.Run(time.Second); c.heard[c.asker] > 0 || c.ann.Machine(step.Probe).Deadline() != step.Never {
		t.Errorf("it sent %d receipts, and wants a Tick at %v", c.heard[c.asker], c.ann.Machine(step.Probe).Deadline())
	}
}

func TestEachAskerHas256RequestsWaiting(t *testing.T) {
	c := newCluster(t)
	for id := range uint64(300) {
		request(c.asker, c.ann, &probepb.Routed{Probe: id, Stream: stream[:], Seq: 1})
		request(c.bob, c.ann, &probepb.Routed{Probe: id % 2, Stream: stream[:], Seq: 1})
	}
	c.Run(hop)
	deliver(c.ann, 1)
	if c.Run(time.Second); c.heard[c.asker] != 256 || c.heard[c.bob] != 2 {
		t.Errorf("it sent %d and %d receipts, want 256 and 2", c.heard[c.asker], c.heard[c.bob])
	}
}
