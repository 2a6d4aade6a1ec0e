package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// script is a machine that runs the functions that it is told, and keeps its frames.
type script struct {
	env    step.Env
	frames []string
}

func (*script) Deadline() time.Duration { return step.Never }

func (s *script) Step(_ time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case step.Call:
		event.Command.(func(*step.Output))(out)
	case step.Frame:
		s.frames = append(s.frames, string(event.Data))
	}
}

func pair(seed uint64) (w *World, a, b *Member) {
	w = New(Config{Seed: seed})
	build := func(env func(step.Proto) step.Env) step.Machines {
		return step.Machines{step.Probe: &script{env: env(step.Probe)}}
	}
	return w, w.Add(build), w.Add(build)
}

func scriptOf(m *Member) *script { return m.Machine(step.Probe).(*script) }

func TestASendNeverOutrunsTheWriteBeforeIt(t *testing.T) {
	lost, sent := 0, 0
	for seed := range uint64(100) {
		w, a, b := pair(seed)
		a.Call(step.Probe, func(out *step.Output) { out.Put([]byte("k"), []byte("v")) })
		a.Call(step.Probe, func(out *step.Output) {
			out.Send(b.ID, []byte("held"))
			out.Early.Send(b.ID, []byte("early"))
		})
		w.Run(time.Duration(seed) * 25 * time.Microsecond)
		a.Restart()
		w.Run(time.Second)
		_, stored := scriptOf(a).env.Store.Get([]byte("k"))
		frames := scriptOf(b).frames
		if len(frames) == 0 || frames[0] != "early" || len(frames) == 2 && !stored {
			t.Fatalf("seed %d: stored %t, frames %q", seed, stored, frames)
		}
		if sent += len(frames) - 1; !stored {
			lost++
		}
	}
	if lost == 0 || sent == 0 {
		t.Errorf("%d writes lost and %d frames sent: the crashes missed the window", lost, sent)
	}
}

func TestFramesKeepTheirOrderAndStopAtAPartition(t *testing.T) {
	w, a, b := pair(1)
	send := func(texts ...string) {
		for _, text := range texts {
			a.Call(step.Probe, func(out *step.Output) { out.Send(b.ID, []byte(text)) })
		}
		w.Run(time.Second)
	}
	send("1", "2", "3", "4", "5")
	w.Partition([]*Member{a})
	send("lost")
	w.Heal()
	send("6")
	if got := scriptOf(b).frames; !slices.Equal(got, []string{"1", "2", "3", "4", "5", "6"}) {
		t.Errorf("got %q", got)
	}
}
