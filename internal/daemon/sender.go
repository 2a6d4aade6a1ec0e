package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/step"
)

// Sender takes this member's own broadcasts, makes their senders wait while the cluster is
// not keeping up, and gives them to the machine for their guarantee.
type Sender struct {
	*base
	machines *Machines
	health   *Health
	// intake bounds, for each guarantee, what waits to be accepted.
	intake [step.Ordered + 1]*semaphore.Weighted
}

// Pending is a broadcast on its way to being accepted.
type Pending struct {
	sender    *Sender
	call      *call
	guarantee step.Guarantee
	count     int

	// bundle, if set, shares the call, and index is this message's place in it.
	bundle *bundle
	index  int
	// abandoned is why a Wait for the bundle gave up.
	abandoned atomic.Pointer[error]
}

// Submit sends a message without waiting for its acceptance. A small one joins a bundle.
func (s *Sender) Submit(ctx context.Context, o client.Options, data []byte) (*Pending, error) {
	if len(data) > bundleBytes/2 {
		return s.SubmitAlone(ctx, o, data)
	}
	m := payload.Message{Topic: o.Topic, Data: data}
	g, weight, err := s.admitSmall(ctx, o, encodedSize(m))
	if err != nil {
		return nil, err
	}
	return s.bundle(g, m, weight), nil
}

// SubmitAlone gives a message a call of its own, which a timeout withdraws if it
// is not signed yet.
func (s *Sender) SubmitAlone(ctx context.Context, o client.Options, data []byte) (*Pending, error) {
	if len(data) > payload.MaxInlineBytes {
		if err := client.CheckSize(int64(len(data))); err != nil {
			return nil, err
		}
		return s.submitLarge(ctx, o, bytes.NewReader(data))
	}
	m := payload.Message{Topic: o.Topic, Data: data}
	return s.submitBody(ctx, o, payload.Append(make([]byte, 0, encodedSize(m)), m), 1)
}

// encodedSize is at least what m takes in a body.
func encodedSize(m payload.Message) int { return len(m.Data) + len(m.Topic) + 16 }

// SubmitFrom is SubmitAlone for a payload read from r. timeout bounds only the wait for the intake.
func (s *Sender) SubmitFrom(ctx context.Context, o client.Options, r io.Reader, timeout time.Duration) (*Pending, error) {
	head, err := io.ReadAll(io.LimitReader(r, payload.MaxInlineBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading the payload: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if len(head) <= payload.MaxInlineBytes {
		return s.SubmitAlone(ctx, o, head)
	}
	return s.submitLarge(ctx, o, io.MultiReader(bytes.NewReader(head), r))
}

func (s *Sender) submitLarge(ctx context.Context, o client.Options, r io.Reader) (*Pending, error) {
	g, err := parse(o)
	if err != nil {
		return nil, err
	}
	if s.store.Full() { // an upload would wait for room, whatever its timeout
		return nil, errors.New(diskFullProblem)
	}
	if err := s.admit(ctx, g, flow.LargeWeight); err != nil {
		return nil, err
	}
	// An upload uses only files, so a slow reader need not keep the store open.
	manifest := &payload.Manifest{Topic: o.Topic}
	blob, err := s.store.Upload(r, manifest)
	if err != nil {
		s.intake[g].Release(flow.LargeWeight)
		if errors.Is(err, bounds.ErrTooLarge) {
			err = errs.Mark(client.ErrTooLarge, err)
		}
		return nil, err
	}
	return s.publish(step.Publish{Guarantee: g, Body: manifest.Body(), Count: 1, Blob: blob}, flow.LargeWeight), nil
}

func (s *Sender) submitBody(ctx context.Context, o client.Options, body []byte, count int) (*Pending, error) {
	g, weight, err := s.admitSmall(ctx, o, len(body))
	if err != nil {
		return nil, err
	}
	return s.publish(step.Publish{Guarantee: g, Body: body, Count: count}, weight), nil
}

func (s *Sender) publish(p step.Publish, weight int64) *Pending {
	c := s.machines.begin(flow.MachineFor(p.Guarantee), p, func() { s.intake[p.Guarantee].Release(weight) })
	return &Pending{sender: s, call: c, guarantee: p.Guarantee, count: p.Count}
}

// admitSmall checks the options, and waits until the intake has room for size bytes.
func (s *Sender) admitSmall(ctx context.Context, o client.Options, size int) (g step.Guarantee, weight int64, err error) {
	if g, err = parse(o); err != nil {
		return 0, 0, err
	}
	weight = flow.Weight(size)
	return g, weight, s.admit(ctx, g, weight)
}

// admit waits until the neighbors keep up and the intake has room.
func (s *Sender) admit(ctx context.Context, g step.Guarantee, weight int64) error {
	if s.health.revoked() {
		return errs.Errorf(client.ErrDenied, "%s", revokedProblem)
	}
	for s.Err() == nil && ctx.Err() == nil && s.congested() {
		time.Sleep(time.Millisecond)
	}
	if err := s.Err(); err != nil {
		return err
	}
	if ctx.Err() == nil && s.intake[g].TryAcquire(weight) {
		return nil
	}
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	switch {
	case s.intake[g].Acquire(waiting, weight) == nil:
		return nil
	case errors.Is(Ended(ctx), client.ErrTimeout):
		return errs.Errorf(Ended(ctx), "timed out behind earlier messages: %s; this one was not sent", s.health.HoldUp(g))
	}
	return errors.Join(ctx.Err(), s.Err())
}

func (s *Sender) congested() bool {
	slow, neighbors := s.Host.Congested(step.Broadcast)
	return flow.HoldsBack(slow, neighbors, s.Identity.Cluster.Faults, s.Config.Broadcast.Repair)
}

// Wait returns once the message is accepted. If ctx ends first, the message may
// still be delivered.
func (p *Pending) Wait(ctx context.Context) (client.Accepted, error) {
	reply, err := p.await(ctx)
	published, ok := reply.(step.Published)
	if !ok {
		return client.Accepted{}, p.explain(err)
	}
	last := p.index + p.count - 1
	accepted := client.Accepted{
		ID:        published.Stream.MessageID(published.Seq, published.Index+last),
		Guarantee: client.Guarantee(p.guarantee.String()), Count: p.count,
	}
	if p.guarantee == step.Ordered {
		accepted.Position = published.Position + uint64(last)
	}
	return accepted, nil
}

func (p *Pending) explain(err error) error {
	if !errors.Is(err, client.ErrTimeout) {
		return err
	}
	outcome := [...]string{step.Signed: "be delivered", step.Reliable: "be certified and delivered", step.Ordered: "commit"}
	return errs.Errorf(err, "timed out: %s; the message may still %s", p.sender.health.HoldUp(p.guarantee), outcome[p.guarantee])
}

// parse checks the options, and returns their guarantee as the machines know it.
func parse(o client.Options) (step.Guarantee, error) {
	switch o.Guarantee {
	case client.Reliable:
		return step.Reliable, o.Check()
	case client.Ordered:
		return step.Ordered, o.Check()
	}
	return step.Signed, o.Check()
}
