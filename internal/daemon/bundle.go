package daemon

import (
	"context"
	"slices"

	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// A bundle is a small part of a batch, so that batches are still filled well.
const (
	bundlesPerBatch = 16
	bundleBytes     = payload.MaxBodyBytes / bundlesPerBatch
)

// bundle gathers into one call the messages that are submitted while their machine is
// busy. Under load, a call for each message would be the source's largest cost.
// Its event loop's mutex guards it, and it grows only until the event loop seals it.
type bundle struct {
	batch.Builder
	call   *call
	weight int64
	// abandoned counts the messages whose senders have stopped waiting.
	abandoned int
}

// bundle adds a message, which the intake has admitted, to the open bundle or a new one.
func (s *Sender) bundle(g step.Guarantee, m payload.Message, weight int64) *Pending {
	l, size := s.machines.loops[flow.MachineFor(g)], encodedSize(m)
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.open
	if b == nil || b.Guarantee != g || !b.HasRoom(size, bundlesPerBatch) {
		l.seal()
		b = &bundle{}
		b.Guarantee, b.Body = g, make([]byte, 0, size)
		b.call = s.machines.calls.add(l, func() { s.intake[g].Release(b.weight) })
		l.open = b
		signal(l.wake)
	} else if len(b.Body)+size > cap(b.Body) {
		b.Body = slices.Grow(b.Body, min(7*len(b.Body)+size, bundleBytes-len(b.Body)))
	}
	p := &Pending{sender: s, call: b.call, guarantee: g, count: 1, bundle: b, index: b.Count}
	b.Add(m)
	b.weight += weight
	return p
}

// seal queues the open bundle, if there is one. The caller holds l.mu.
func (l *loop) seal() {
	if b := l.open; b != nil {
		l.inbox.Add(step.Call{ID: b.call.id, Command: b.Publish})
		l.open, b.Body = nil, nil
	}
}

// await is Machines.await, but cancels a bundle only once all its messages are abandoned.
func (p *Pending) await(ctx context.Context) (any, error) {
	if p.bundle == nil {
		return p.sender.machines.await(ctx, p.call)
	}
	if earlier := p.abandoned.Load(); earlier != nil {
		return nil, *earlier
	}
	reason := p.sender.machines.waitFor(ctx, p.call)
	select {
	case <-p.call.done:
		return p.call.reply.Result, p.call.reply.Err
	default:
	}
	if p.abandoned.CompareAndSwap(nil, &reason) && p.bundle.abandon() {
		p.sender.machines.cancel(p.call, reason)
	}
	return nil, reason
}

// abandon notes that one sender has stopped waiting, and reports whether it was the last.
func (b *bundle) abandon() bool {
	l := b.call.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
	b.abandoned++
	return b.abandoned == b.Count
}
