package query

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/querypb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// cluster plays the daemon: each member's handler answers with the member's name.
type cluster struct {
	*sim.World
	// runs counts each member's jobs, and arrivals holds all that it was sent.
	runs     []int
	arrivals [][]step.Routed
	stuck    bool
}

func newCluster(seed uint64, size int) *cluster {
	c := &cluster{World: sim.New(sim.Config{Seed: seed}), runs: make([]int, size), arrivals: make([][]step.Routed, size)}
	c.Observe = func(m *sim.Member, proto step.Proto, event step.Event, out *step.Output) {
		if proto != step.Query {
			return
		}
		switch event := event.(type) {
		case step.Start:
			m.Call(step.Query, NextJob{})
		case step.Routed:
			c.arrivals[m.Index] = append(c.arrivals[m.Index], event)
		}
		for _, reply := range out.Early.Replies {
			if job, ok := reply.Result.(Job); ok {
				c.runs[m.Index]++
				if m.Call(step.Query, NextJob{}); !c.stuck {
					m.Call(step.Query, Done{job, Answer{Output: []byte(m.Name)}})
				}
			}
		}
	}
	for range size {
		c.Add(func(env func(step.Proto) step.Env) step.Machines {
			return step.Machines{step.Courier: courier.New(env(step.Courier), courier.Config{Faults: 1}), step.Query: New(env(step.Query))}
		})
	}
	c.Wire(graph.Complete(size))
	c.Run(time.Second)
	return c
}

func (c *cluster) ask(timeout time.Duration) *sim.Result {
	ask := Ask{Question: Question{"h", []byte("payload"), timeout}}
	for _, m := range c.Members {
		ask.Members = append(ask.Members, m.ID)
	}
	return c.Members[0].Call(step.Query, ask)
}

func (c *cluster) await(t testing.TB, call *sim.Result) Result {
	t.Helper()
	if !c.RunUntil(MaxTimeout, func() bool { return call.Done }) || call.Err != nil {
		t.Fatalf("the query did not end well: %v", call.Err)
	}
	return call.Value.(Result)
}

func (c *cluster) replay(to int) {
	for _, msg := range slices.Clone(c.arrivals[to]) {
		c.Members[to].Tell(step.Query, msg)
	}
	c.Run(2 * time.Second)
}

func messageFrom(from *sim.Member, l *querypb.Routed) step.Routed {
	return step.Routed{From: from.ID, Data: wire.Encode(l)}
}

func TestEveryMemberRunsOnceAndAnswersDespiteLoss(t *testing.T) {
	for seed := range uint64(20) {
		c := newCluster(seed, 5)
		c.Loss = 0.3
		result := c.await(t, c.ask(time.Minute))
		for _, m := range c.Members {
			if got := string(result.Answers[m.ID].Output); got != m.Name || c.runs[m.Index] != 1 {
				t.Errorf("seed %d: %s ran %d times, and answered %q", seed, m.Name, c.runs[m.Index], got)
			}
		}
	}
}

func TestASilentMemberIsNamedAtTheTimeout(t *testing.T) {
	c := newCluster(1, 3)
	c.Members[2].Vanish()
	call := c.ask(5 * time.Second)
	result := c.await(t, call)
	if !slices.Equal(result.Missing, []member.ID{c.Members[2].ID}) || len(result.Answers) != 2 || call.Returned-call.Called != 5*time.Second {
		t.Errorf("after %v: %+v", call.Returned-call.Called, result)
	}
}

func TestReplayedMessagesRunNothing(t *testing.T) {
	for _, stillOpen := range []bool{false, true} {
		c := newCluster(1, 2)
		c.stuck = stillOpen
		c.ask(time.Minute)
		c.Run(3 * time.Second)
		c.replay(1)
		c.Members[1].Restart()
		c.replay(1)
		c.replay(0)
		if c.Run(2 * time.Minute); c.runs[1] != 1 {
			t.Errorf("with the query still open (%v), the handler ran %d times", stillOpen, c.runs[1])
		}
	}
}

func TestAnAnswerToAnotherQueryOrByAnotherMemberDoesNotCount(t *testing.T) {
	c := newCluster(1, 3)
	first := c.await(t, c.ask(time.Second))
	c.stuck = true
	call := c.ask(5 * time.Second)
	c.Run(time.Second)
	q := c.Members[0].Machine(step.Query).(*Machine).asking.open[0]
	var old querypb.SignedAnswer
	wire.Decode(first.Answers[c.Members[1].ID].Proof, &old)
	answer := wire.Encode(&querypb.Answer{Subject: q.subject[:]})
	borrowed := &querypb.SignedAnswer{Answer: answer, Signature: c.Members[1].Identity().Sign(AnswerKind, answer)}
	for i, signed := range []*querypb.SignedAnswer{&old, borrowed} {
		c.Members[0].Tell(step.Query, messageFrom(c.Members[1+i], &querypb.Routed{Id: q.ID[:], Step: &querypb.Routed_Answer{Answer: signed}}))
	}
	if result := c.await(t, call); len(result.Answers) != 0 || len(result.Invalid) != 2 {
		t.Errorf("got %+v", result)
	}
}

func TestASpammerGetsABoundedShare(t *testing.T) {
	c := newCluster(1, 3)
	c.stuck = true
	victim, spammer := c.Members[1], c.Members[2]
	askers := victim.Machine(step.Query).(*Machine).answering.askers
	for i := range 1000 {
		id := ID{byte(i), byte(i >> 8)}
		question := &querypb.Question{Handler: "h", TimeoutMs: 60_000}
		victim.Tell(step.Query, messageFrom(spammer, &querypb.Routed{Id: id[:], Step: &querypb.Routed_Question{Question: question}}))
		c.Run(time.Millisecond)
		if r := askers[spammer.ID].find(id); r != nil {
			victim.Tell(step.Query, messageFrom(spammer, &querypb.Routed{Id: id[:], Step: &querypb.Routed_Confirmation{Confirmation: r.challenge}}))
		}
	}
	c.Run(time.Millisecond)
	if held, replies := len(askers[spammer.ID].requests), len(c.arrivals[2]); c.runs[1] != runningPerAsker || held > maxOpen || replies > messageBurst+messagesPerSecond {
		t.Errorf("%d handlers run, %d requests are held, and %d routed messages went back", c.runs[1], held, replies)
	}
	c.stuck = false
	if result := c.await(t, c.ask(time.Second)); len(result.Answers) != 3 {
		t.Errorf("an honest asker got %+v", result)
	}
	if c.Run(2 * time.Minute); len(askers[spammer.ID].requests) > 0 || victim.Machine(step.Query).Deadline() != step.Never {
		t.Error("the member does not come to rest")
	}
}

func TestAllTheQueriesAllowedAtOnceAreAnswered(t *testing.T) {
	c := newCluster(1, 3)
	var calls []*sim.Result
	for range maxOpen + 1 {
		calls = append(calls, c.ask(30*time.Second))
	}
	for _, call := range calls[:maxOpen] {
		if result := c.await(t, call); len(result.Answers) != 3 {
			t.Errorf("got %+v", result)
		}
	}
	if calls[maxOpen].Err == nil {
		t.Error("one too many was not refused")
	}
}

func FuzzRouted(f *testing.F) {
	c := newCluster(1, 2)
	c.await(f, c.ask(time.Second))
	for _, l := range slices.Concat(c.arrivals...) {
		f.Add(l.Data)
	}
	self, other := c.Members[0], c.Members[1]
	f.Fuzz(func(t *testing.T, data []byte) {
		m, out := New(step.Env{Self: self.ID, Identity: self.Identity(), Rand: rand.New(rand.NewPCG(1, 2))}), &step.Output{}
		m.Step(0, step.Call{ID: 1, Command: NextJob{}}, out)
		m.Step(0, step.Call{ID: 2, Command: Ask{Question{"h", nil, time.Second}, []member.ID{other.ID}}}, out)
		q := m.asking.open[0]
		m.Step(0, step.Routed{From: other.ID, Data: data}, out)
		if l := new(querypb.Routed); wire.Decode(data, l) {
			l.Id = q.ID[:]
			m.Step(0, messageFrom(other, l), out)
		}
		if m.answering.running > 0 || len(q.Answers) > 0 {
			t.Fatal("a routed message alone ran a handler, or passed for an answer")
		}
	})
}
