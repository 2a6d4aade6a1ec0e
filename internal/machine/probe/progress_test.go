package probe_test

import (
	"math"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/probepb"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/probe"
)

const size = 1 << 20

// fetch plays Transfer: for so long, m gets a KiB of batch 1 every 250 ms.
func (c *cluster) fetch(m *sim.Member, lasting time.Duration) {
	const every = 250 * time.Millisecond
	for i := range lasting / every {
		c.After(i*every, func() { m.Tell(step.Probe, step.Fetching{Stream: stream, Seq: 1, Have: int64(i+1) << 10, Size: size}) })
	}
}

func (c *cluster) peek(result *sim.Result) *probe.Answers {
	peek := c.asker.Call(step.Probe, probe.Peek{Call: result.ID})
	c.RunUntil(time.Second, func() bool { return peek.Done })
	return peek.Value.(*probe.Answers)
}

// askBob returns the call, and the id of its probe, as bob learns it.
func (c *cluster) askBob(ask probe.Ask) (*sim.Result, uint64) {
	var asked probepb.Routed
	c.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool { wire.Decode(data, &asked); return true }
	ask.Members, ask.Stream, ask.Seq = []member.ID{c.bob.ID}, stream, 1
	result := c.ask(ask)
	c.Run(hop)
	return result, asked.Probe
}

func TestProgressShowsUntilTheReceipt(t *testing.T) {
	c := newCluster(t)
	c.fetch(c.ann, 3*time.Second)
	result := c.ask(probe.Ask{Stream: stream, Seq: 1, Size: size, Timeout: 5 * time.Second})
	c.Run(2200 * time.Millisecond)
	if got := c.peek(result); len(got.Have) != 1 || got.Have[c.ann.ID] != 9<<10 || len(got.After) > 0 || c.heard[c.asker] != 5 {
		t.Errorf("after %d reports: %+v", c.heard[c.asker], got)
	}
	deliver(c.ann, 1)
	if got := c.await(result, c.bob.ID); len(got.Have) > 0 || c.peek(result) != nil {
		t.Errorf("at the end: %+v", got)
	}
}

func TestASmallMessageCostsNoReport(t *testing.T) {
	c := newCluster(t)
	c.fetch(c.ann, 5*time.Second) // another batch
	c.After(2500*time.Millisecond, func() { deliver(c.ann, 2); deliver(c.bob, 2) })
	if c.await(c.ask(probe.Ask{Stream: stream, Seq: 2, Timeout: time.Minute})); c.heard[c.asker] != 2 {
		t.Errorf("the asker got %d messages, want the 2 receipts", c.heard[c.asker])
	}
}

// Releases without reports take a message for a receipt if it has Answer, for a ping if it
// lacks Seq, and for a request if it has a Stream.
func TestAnEarlierReleaseIgnoresAReport(t *testing.T) {
	c := newCluster(t)
	reports := 0
	c.Filter = func(from, _ *sim.Member, _ step.Proto, data []byte) bool {
		if routed := new(probepb.Routed); from == c.ann && wire.Decode(data, routed) {
			if reports++; routed.Answer || routed.Seq == 0 || len(routed.Stream) > 0 {
				t.Errorf("it would act on %v", routed)
			}
		}
		return true
	}
	c.fetch(c.ann, time.Second)
	c.ask(probe.Ask{Stream: stream, Seq: 1, Timeout: time.Minute})
	if c.Run(2 * time.Second); reports == 0 {
		t.Error("there was no report")
	}
}

func TestOnlyProgressExtendsAWaitAndOnlyIfAsked(t *testing.T) {
	for _, test := range []struct {
		extend         bool
		fetching, want time.Duration
	}{
		{false, 20 * time.Second, 5 * time.Second},
		{true, 0, 5 * time.Second},
		{true, 20 * time.Second, 25 * time.Second},
		{true, 200 * time.Second, (5 + 64) * time.Second}, // 1 MiB at 16 KiB a second
	} {
		c := newCluster(t)
		c.fetch(c.bob, test.fetching)
		result, _ := c.askBob(probe.Ask{Size: size, Timeout: 5 * time.Second, Extend: test.extend})
		c.Run(time.Minute)
		if c.await(result, c.bob.ID); (result.Returned - test.want).Abs() > time.Second/2 {
			t.Errorf("%+v: it replied at %v", test, result.Returned)
		}
	}
}

func TestALiarsReportIsClampedAndIsNoReceipt(t *testing.T) {
	for _, size := range []int64{0, size} {
		c := newCluster(t)
		result, id := c.askBob(probe.Ask{Size: size, Timeout: 5 * time.Second, Extend: true})
		for i := range 20 {
			c.After(time.Duration(i)*time.Second, func() {
				request(c.bob, c.asker, &probepb.Routed{Probe: id, Seq: 1, Have: math.MaxUint64 - 20 + uint64(i), Answer: i == 1})
				request(c.ann, c.asker, &probepb.Routed{Probe: id, Seq: 1, Have: uint64(i + 1)}) // not asked
			})
		}
		if got := c.await(result, c.bob.ID); got.Have[c.bob.ID] != size || got.Have[c.ann.ID] != 0 || result.Returned > 6*time.Second {
			t.Errorf("at %v it replied %+v", result.Returned, got)
		}
	}
}

func TestFetchesAreBoundedAndExpire(t *testing.T) {
	c := newCluster(t)
	fetching := func(seq uint64) { c.ann.Tell(step.Probe, step.Fetching{Stream: stream, Seq: seq, Have: 1, Size: size}) }
	reports := func(seq uint64) bool {
		before := c.heard[c.asker]
		request(c.asker, c.ann, &probepb.Routed{Probe: seq, Stream: stream[:], Seq: seq})
		c.Run(4 * time.Second)
		return c.heard[c.asker] > before
	}
	for seq := range uint64(1025) {
		fetching(seq + 1)
	}
	if reports(1025) || reports(1) {
		t.Error("it reported a fetch beyond the limit, or one that had ended")
	}
	if fetching(1025); !reports(1025) {
		t.Error("the fetches that ended made no room")
	}
}

// FuzzRouted gives an asker and an answerer a liar's message, for a probe that is under way.
func FuzzRouted(f *testing.F) {
	for _, seed := range []*probepb.Routed{
		{}, {Answer: true}, {Stream: stream[:], Seq: 1}, {Seq: 1, Have: 1}, {Seq: 1, Have: math.MaxUint64}, {Answer: true, Have: size},
	} {
		f.Add(wire.Encode(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c := newCluster(t)
		c.fetch(c.ann, time.Second)
		result, id := c.askBob(probe.Ask{Size: size, Timeout: time.Second, Extend: true})
		data = append(wire.Encode(&probepb.Routed{Probe: id}), data...)
		c.asker.Tell(step.Probe, step.Routed{From: c.bob.ID, Data: data})
		c.ann.Tell(step.Probe, step.Routed{From: c.bob.ID, Data: data})
		c.Run(2 * time.Second)
		got, sent := result.Value.(probe.Answers), new(probepb.Routed)
		receipt := wire.Decode(data, sent) && sent.Answer && sent.Have == 0
		if have := got.Have[c.bob.ID]; have < 0 || have > size || len(got.After) > 0 && !receipt {
			t.Errorf("after %v it replied %+v", sent, got)
		}
	})
}
