package courier_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/internal/graph"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/misbehave"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
)

// inbox is a machine that keeps its letters.
type inbox struct{ letters []step.Letter }

func (*inbox) Deadline() time.Duration { return step.Never }

func (i *inbox) Step(_ time.Duration, event step.Event, _ *step.Output) {
	if letter, ok := event.(step.Letter); ok {
		i.letters = append(i.letters, letter)
	}
}

const n = 14

func world(liar int, mode misbehave.Mode) *sim.World {
	w := sim.New(sim.Config{Seed: uint64(liar), Faults: 1})
	for i := range n {
		w.Add(func(env func(step.Proto) step.Env) step.Machines {
			var machine step.Machine = courier.New(env(step.Courier), courier.Config{Faults: 1})
			if i == liar {
				machine = misbehave.Courier(mode, env(step.Courier), machine)
			}
			return step.Machines{step.Courier: machine, step.Probe: &inbox{}}
		})
	}
	w.Wire(graph.RandomRegular(rand.New(rand.NewPCG(1, 1)), n, 3))
	return w
}

func letters(m *sim.Member) []step.Letter { return m.Machine(step.Probe).(*inbox).letters }

func TestLettersReachTheirReceiversOncePastALiar(t *testing.T) {
	for liar := 1; liar < n; liar++ {
		for _, receivers := range []int{1, 3, 9, n - 1} {
			w := world(liar, []misbehave.Mode{misbehave.Drop, misbehave.Corrupt}[liar%2])
			var to []member.ID
			for _, m := range w.Members[n-receivers:] {
				to = append(to, m.ID)
			}
			post := step.Post{To: to, Proto: step.Probe, Data: []byte("hello")}
			if receivers == n-1 {
				post.To = nil
			}
			w.Members[0].Tell(step.Courier, post)
			w.Run(time.Second)
			for _, m := range w.Members {
				got := letters(m)
				if !slices.Contains(to, m.ID) && len(got) == 0 {
					continue
				}
				if !slices.Contains(to, m.ID) || len(got) != 1 || got[0].From != w.Members[0].ID || string(got[0].Data) != "hello" {
					t.Fatalf("liar %d, %d receivers: %s got %v", liar, receivers, m.Name, got)
				}
			}
		}
	}
}

func TestAReplayIsDroppedButARestartedSenderIsHeard(t *testing.T) {
	w := world(-1, "")
	sender, receiver := w.Members[0], w.Members[n-1]
	var first step.Frame
	w.Filter = func(from, to *sim.Member, _ step.Proto, data []byte) bool {
		if to == receiver && first.Data == nil {
			first = step.Frame{From: from.ID, Data: data}
		}
		return true
	}
	const posts = 600 // more than the window of letters remembered
	for range posts {
		sender.Tell(step.Courier, step.Post{Proto: step.Probe})
		w.Run(time.Millisecond)
	}
	sender.Restart()
	sender.Tell(step.Courier, step.Post{Proto: step.Probe})
	receiver.Tell(step.Courier, first)
	if w.Run(time.Second); len(letters(receiver)) != posts+1 {
		t.Errorf("%d letters, want %d", len(letters(receiver)), posts+1)
	}
}
