package daemon

import (
	"context"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/machine/probe"
)

const peekEvery = 250 * time.Millisecond

// Probe gives the Probe machine an Ask, and waits for its reply. Meanwhile it calls watch,
// unless that is nil, with the answers so far, every peekEvery.
func (ms *Machines) Probe(ctx context.Context, ask probe.Ask, watch func(probe.Answers)) (probe.Answers, error) {
	c := ms.begin(step.Probe, ask, nil)
	for watch != nil && ms.outlasts(ctx, c, peekEvery) {
		// If this fails, so does the wait, which says why.
		if soFar, _ := Ask[*probe.Answers](ctx, ms, step.Probe, probe.Peek{Call: c.id}); soFar != nil {
			watch(*soFar)
		}
	}
	reply, err := ms.await(ctx, c)
	answers, _ := reply.(probe.Answers)
	return answers, err
}

// outlasts waits for d, and reports whether the call, ctx and the member all lasted so long.
func (ms *Machines) outlasts(ctx context.Context, c *call, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-c.done:
	case <-ctx.Done():
	case <-ms.Done():
	}
	return false
}
