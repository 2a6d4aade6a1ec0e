package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// stalled returns a Sender whose one machine takes nothing from its loop.
func stalled(t *testing.T) (*Sender, *loop) {
	d := newDaemon(t.Context(), nil)
	d.Machines.loops[step.Broadcast] = newLoop(d.Machines, step.Broadcast, nil)
	return d.Sender, d.Machines.loops[step.Broadcast]
}

func bundled(s *Sender, g step.Guarantee, size int) *Pending {
	s.intake[g].TryAcquire(flow.Weight(0))
	return s.bundle(g, payload.Message{Data: make([]byte, size)}, flow.Weight(0))
}

func describe(events []step.Event) (texts []string) {
	for _, event := range events {
		text := fmt.Sprintf("%T", event)
		if call, ok := event.(step.Call); ok {
			p := call.Command.(step.Publish)
			count, _, _ := payload.Check(p.Body)
			text = fmt.Sprintf("%d of %d %s", count, p.Count, p.Guarantee)
		}
		texts = append(texts, text)
	}
	return texts
}

func TestABundleEndsAtItsLimitsAndBeforeAnythingElse(t *testing.T) {
	s, l := stalled(t)
	for range payload.MaxMessages/bundlesPerBatch + 1 {
		bundled(s, step.Signed, 0)
	}
	bundled(s, step.Reliable, 0)
	l.enqueue(step.Tick{})
	for range 3 {
		bundled(s, step.Reliable, bundleBytes/3)
	}
	want := []string{"256 of 256 signed", "1 of 1 signed", "1 of 1 reliable", "step.Tick", "2 of 2 reliable", "1 of 1 reliable"}
	if got := describe(l.take(nil)); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestABundleIsWithdrawnOnlyOnceAllHaveGivenUp(t *testing.T) {
	s, l := stalled(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	giveUp := func(p *Pending, want ...string) {
		t.Helper()
		_, err := p.Wait(ctx)
		if got := describe(l.take(nil)); !errors.Is(err, context.Canceled) || !slices.Equal(got, want) {
			t.Fatalf("%v, and the machine is told %q, not %q", err, got, want)
		}
	}
	first, second := bundled(s, step.Signed, 1), bundled(s, step.Signed, 1)
	giveUp(first, "2 of 2 signed")
	giveUp(first)
	if _, err := first.Wait(t.Context()); !errors.Is(err, context.Canceled) {
		t.Errorf("a later wait ends with %v", err)
	}
	giveUp(second, "step.Cancel")
	giveUp(first)
	if !s.intake[step.Signed].TryAcquire(flow.IntakeBytes) {
		t.Error("the intake has not got its room back")
	}
}
