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
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/courierpb"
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

func TestReplaysFromEarlierStartsDoNotSilenceASender(t *testing.T) {
	w := world(-1, "")
	sender, receiver := w.Members[0], w.Members[n-1]
	var posted []step.Frame
	w.Filter = func(*sim.Member, *sim.Member, step.Proto, []byte) bool { return false }
	w.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		if m == sender && len(out.Sends) > 0 {
			posted = append(posted, step.Frame{From: sender.ID, Data: out.Sends[0].Data})
		}
	}
	for range 6 { // more starts than are remembered
		sender.Restart()
		sender.Tell(step.Courier, step.Post{Proto: step.Probe})
		w.Run(time.Second)
	}
	sender.Tell(step.Courier, step.Post{Proto: step.Probe, Data: []byte("new")})
	receiver.Tell(step.Courier, posted[5])
	for i := range 5000 {
		receiver.Tell(step.Courier, posted[i%5])
	}
	w.Run(0)
	before := len(letters(receiver))
	receiver.Tell(step.Courier, posted[5])
	receiver.Tell(step.Courier, posted[6])
	w.Run(0)
	if got := letters(receiver)[before:]; len(got) != 1 || string(got[0].Data) != "new" {
		t.Errorf("%d letters after the replays, want the new one alone", len(got))
	}
}

func TestALetterTakesOnlyItsSendersPathsAndEachOnce(t *testing.T) {
	w := world(-1, "")
	w.Run(0)
	sender := w.Members[0]
	far := slices.IndexFunc(w.Members, func(m *sim.Member) bool { return m != sender && !slices.Contains(sender.Neighbors.IDs, m.ID) })
	var relay *sim.Member
	var frame courierpb.Frame
	sent := 0
	w.Filter = func(_, to *sim.Member, _ step.Proto, data []byte) bool {
		if sent++; relay == nil && wire.Decode(data, &frame) {
			relay = to
		}
		return true
	}
	sender.Tell(step.Courier, step.Post{To: []member.ID{w.Members[far].ID}, Proto: step.Probe})
	w.Run(time.Second)
	honest := sent
	relay.Tell(step.Courier, step.Frame{From: sender.ID, Data: wire.Encode(&frame)})
	frame.Path = member.RawIDs([]member.ID{relay.ID, sender.ID})
	relay.Tell(step.Courier, step.Frame{From: sender.ID, Data: wire.Encode(&frame)})
	if w.Run(time.Second); sent != honest || len(letters(w.Members[far])) != 1 {
		t.Errorf("replays caused %d frames; %d letters arrived", sent-honest, len(letters(w.Members[far])))
	}
}
