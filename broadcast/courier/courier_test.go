package courier_test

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
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

// inbox is a machine that keeps its messages.
type inbox struct{ arrivals []step.Routed }

func (*inbox) Deadline() time.Duration { return step.Never }

func (i *inbox) Step(_ time.Duration, event step.Event, _ *step.Output) {
	if routed, ok := event.(step.Routed); ok {
		i.arrivals = append(i.arrivals, routed)
	}
}

const n = 14

func world(liar int, mode misbehave.Mode) *sim.World {
	w := sim.New(sim.Config{Seed: uint64(liar), Faults: 1})
	for i := range n {
		w.Add(func(env func(step.Proto) step.Env) step.Machines {
			var machine step.Machine = courier.New(env(step.Courier), courier.Config{Faults: 1})
			if i == liar {
				machine = misbehave.Courier(mode, machine)
			}
			return step.Machines{step.Courier: machine, step.Probe: &inbox{}}
		})
	}
	w.Wire(graph.RandomRegular(rand.New(rand.NewPCG(1, 1)), n, 3))
	return w
}

func arrivals(m *sim.Member) []step.Routed { return m.Machine(step.Probe).(*inbox).arrivals }

func TestRoutedMessagesReachTheirReceiversOncePastALiar(t *testing.T) {
	for liar := 1; liar < n; liar++ {
		for _, receivers := range []int{1, 3, 9, n - 1} {
			w := world(liar, []misbehave.Mode{misbehave.Drop, misbehave.Corrupt}[liar%2])
			var to []member.ID
			for _, m := range w.Members[n-receivers:] {
				to = append(to, m.ID)
			}
			note := step.SendRouted{To: to, Proto: step.Probe, Data: []byte("hello")}
			if receivers == n-1 {
				note.To = nil
			}
			w.Members[0].Tell(step.Courier, note)
			w.Run(time.Second)
			for _, m := range w.Members {
				got := arrivals(m)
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
	const count = 600 // more than the window of messages remembered
	for range count {
		sender.Tell(step.Courier, step.SendRouted{Proto: step.Probe})
		w.Run(time.Millisecond)
	}
	sender.Restart()
	sender.Tell(step.Courier, step.SendRouted{Proto: step.Probe})
	receiver.Tell(step.Courier, first)
	if w.Run(time.Second); len(arrivals(receiver)) != count+1 {
		t.Errorf("%d messages, want %d", len(arrivals(receiver)), count+1)
	}
}

func TestReplaysFromEarlierStartsDoNotSilenceASender(t *testing.T) {
	w := world(-1, "")
	sender, receiver := w.Members[0], w.Members[n-1]
	var sent []step.Frame
	w.Filter = func(*sim.Member, *sim.Member, step.Proto, []byte) bool { return false }
	w.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		if m == sender && len(out.Sends) > 0 {
			sent = append(sent, step.Frame{From: sender.ID, Data: out.Sends[0].Data})
		}
	}
	for range 6 { // more starts than are remembered
		sender.Restart()
		sender.Tell(step.Courier, step.SendRouted{Proto: step.Probe})
		w.Run(time.Second)
	}
	sender.Tell(step.Courier, step.SendRouted{Proto: step.Probe, Data: []byte("new")})
	receiver.Tell(step.Courier, sent[5])
	for i := range 5000 {
		receiver.Tell(step.Courier, sent[i%5])
	}
	w.Run(0)
	before := len(arrivals(receiver))
	receiver.Tell(step.Courier, sent[5])
	receiver.Tell(step.Courier, sent[6])
	w.Run(0)
	if got := arrivals(receiver)[before:]; len(got) != 1 || string(got[0].Data) != "new" {
		t.Errorf("%d messages after the replays, want the new one alone", len(got))
	}
}

func TestARoutedMessageTakesOnlyItsSendersPathsAndEachOnce(t *testing.T) {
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
	sender.Tell(step.Courier, step.SendRouted{To: []member.ID{w.Members[far].ID}, Proto: step.Probe})
	w.Run(time.Second)
	honest := sent
	relay.Tell(step.Courier, step.Frame{From: sender.ID, Data: wire.Encode(&frame)})
	frame.Path = member.RawIDs([]member.ID{relay.ID, sender.ID})
	relay.Tell(step.Courier, step.Frame{From: sender.ID, Data: wire.Encode(&frame)})
	if w.Run(time.Second); sent != honest || len(arrivals(w.Members[far])) != 1 {
		t.Errorf("replays caused %d frames; %d messages arrived", sent-honest, len(arrivals(w.Members[far])))
	}
}
