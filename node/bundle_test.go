package node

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

// stalled returns a node whose one machine takes nothing from its lane.
func stalled(t *testing.T) (*Node, *lane) {
	n := &Node{ctx: t.Context()}
	for g := range n.intake {
		n.intake[g] = newIntake()
	}
	n.lanes[step.Broadcast] = newLane(n, step.Broadcast, nil)
	return n, n.lanes[step.Broadcast]
}

func bundled(n *Node, g step.Guarantee, size int) *Pending {
	n.intake[g].TryAcquire(flow.Weight(0))
	return n.bundle(g, payload.Message{Data: make([]byte, size)}, flow.Weight(0))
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
	n, l := stalled(t)
	for range bundleMessages + 1 {
		bundled(n, step.Signed, 0)
	}
	bundled(n, step.Reliable, 0)
	l.post(step.Tick{})
	for range 3 {
		bundled(n, step.Reliable, bundleBytes/3)
	}
	want := []string{"256 of 256 signed", "1 of 1 signed", "1 of 1 reliable", "step.Tick", "2 of 2 reliable", "1 of 1 reliable"}
	if got := describe(l.take(nil)); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestABundleIsWithdrawnOnlyOnceAllHaveGivenUp(t *testing.T) {
	n, l := stalled(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	giveUp := func(p *Pending, want ...string) {
		t.Helper()
		_, err := p.Wait(ctx)
		if got := describe(l.take(nil)); !errors.Is(err, context.Canceled) || !slices.Equal(got, want) {
			t.Fatalf("%v, and the machine is told %q, not %q", err, got, want)
		}
	}
	first, second := bundled(n, step.Signed, 1), bundled(n, step.Signed, 1)
	giveUp(first, "2 of 2 signed")
	giveUp(first)
	if _, err := first.Wait(t.Context()); !errors.Is(err, context.Canceled) {
		t.Errorf("a later wait ends with %v", err)
	}
	giveUp(second, "step.Cancel")
	giveUp(first)
	if !n.intake[step.Signed].TryAcquire(flow.IntakeBytes) {
		t.Error("the intake has not got its room back")
	}
}
