package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/step"
)

// intake bounds what waits to be accepted under one guarantee.
type intake struct{ *semaphore.Weighted }

func newIntake() intake { return intake{semaphore.NewWeighted(flow.IntakeBytes)} }

// Pending is a broadcast on its way to being accepted.
type Pending struct {
	node      *Node
	call      *call
	guarantee step.Guarantee
	count     int

	// bundle, if set, shares the call, and index is this message's place in it.
	bundle *bundle
	index  int
	// abandoned is why a Wait for the bundle gave up.
	abandoned atomic.Pointer[error]
}

// Broadcast sends one message to every member, this one included, and returns
// once it is accepted. After an ErrTimeout it may still be delivered.
func (n *Node) Broadcast(ctx context.Context, o Options, data []byte) (Accepted, error) {
	p, err := n.submitAlone(ctx, o, data)
	if err != nil {
		return Accepted{}, err
	}
	return p.Wait(ctx)
}

// Submit is Broadcast without the wait for acceptance, so that one goroutine can
// have many messages under way. They are delivered in the order of the calls.
// It blocks while the cluster is not keeping up, and does not keep data. Small
// messages may be grouped, and then none is withdrawn until every Wait has given up.
func (n *Node) Submit(ctx context.Context, o Options, data []byte) (*Pending, error) {
	if len(data) > bundleBytes/2 {
		return n.submitAlone(ctx, o, data)
	}
	m := payload.Message{Topic: o.Topic, Data: data}
	g, weight, err := n.admitSmall(ctx, o, encodedSize(m))
	if err != nil {
		return nil, err
	}
	return n.bundle(g, m, weight), nil
}

// submitAlone gives a message a call of its own, which a timeout withdraws if it
// is not signed yet.
func (n *Node) submitAlone(ctx context.Context, o Options, data []byte) (*Pending, error) {
	if len(data) > payload.MaxInlineBytes {
		if err := CheckSize(int64(len(data))); err != nil {
			return nil, err
		}
		return n.submitLarge(ctx, o, bytes.NewReader(data))
	}
	m := payload.Message{Topic: o.Topic, Data: data}
	return n.submitBody(ctx, o, payload.Append(make([]byte, 0, encodedSize(m)), m), 1)
}

// encodedSize is at least what m takes in a body.
func encodedSize(m payload.Message) int { return len(m.Data) + len(m.Topic) + 16 }

// SubmitFrom is Submit for a payload read from r, which goes to disk as it comes.
// patience bounds the wait for a turn to send, but not the time that r takes.
func (n *Node) SubmitFrom(ctx context.Context, o Options, r io.Reader, patience time.Duration) (*Pending, error) {
	head, err := io.ReadAll(io.LimitReader(r, payload.MaxInlineBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading the payload: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if len(head) <= payload.MaxInlineBytes {
		return n.submitAlone(ctx, o, head)
	}
	return n.submitLarge(ctx, o, io.MultiReader(bytes.NewReader(head), r))
}

func (n *Node) submitLarge(ctx context.Context, o Options, r io.Reader) (*Pending, error) {
	g, err := parse(o)
	if err != nil {
		return nil, err
	}
	if n.store.Full() { // an upload would wait for room, whatever its timeout
		return nil, errors.New(diskFullProblem)
	}
	if err := n.admit(ctx, g, flow.LargeWeight); err != nil {
		return nil, err
	}
	// An upload uses only files, so a slow reader need not keep the store open.
	manifest := &payload.Manifest{Topic: o.Topic}
	blob, err := n.store.Upload(r, manifest)
	if err != nil {
		n.intake[g].Release(flow.LargeWeight)
		if errors.Is(err, bounds.ErrTooLarge) {
			err = errs.Mark(ErrTooLarge, err)
		}
		return nil, err
	}
	return n.publish(step.Publish{Guarantee: g, Body: manifest.Body(), Count: 1, Blob: blob}, flow.LargeWeight), nil
}

func (n *Node) submitBody(ctx context.Context, o Options, body []byte, count int) (*Pending, error) {
	g, weight, err := n.admitSmall(ctx, o, len(body))
	if err != nil {
		return nil, err
	}
	return n.publish(step.Publish{Guarantee: g, Body: body, Count: count}, weight), nil
}

func (n *Node) publish(p step.Publish, weight int64) *Pending {
	c := n.begin(flow.MachineFor(p.Guarantee), p, func() { n.intake[p.Guarantee].Release(weight) })
	return &Pending{node: n, call: c, guarantee: p.Guarantee, count: p.Count}
}

// admitSmall checks the options, and admits so many bytes of a body.
func (n *Node) admitSmall(ctx context.Context, o Options, size int) (g step.Guarantee, weight int64, err error) {
	if g, err = parse(o); err != nil {
		return 0, 0, err
	}
	weight = flow.Weight(size)
	return g, weight, n.admit(ctx, g, weight)
}

// admit waits until the neighbors keep up and the intake has room.
func (n *Node) admit(ctx context.Context, g step.Guarantee, weight int64) error {
	if n.revoked() {
		return errs.Errorf(ErrDenied, "%s", revokedProblem)
	}
	for n.Err() == nil && ctx.Err() == nil && n.congested() {
		time.Sleep(time.Millisecond)
	}
	if err := n.Err(); err != nil {
		return err
	}
	if ctx.Err() == nil && n.intake[g].TryAcquire(weight) {
		return nil
	}
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	switch {
	case n.intake[g].Acquire(waiting, weight) == nil:
		return nil
	case errors.Is(ended(ctx), ErrTimeout):
		return errs.Errorf(ended(ctx), "timed out behind earlier messages: %s; this one was not sent", n.holdUp(g))
	}
	return errors.Join(ctx.Err(), n.Err())
}

func (n *Node) congested() bool {
	slow, neighbors := n.host.Congested(step.Broadcast)
	return flow.HoldsBack(slow, neighbors, n.identity.Cluster.Faults, n.config.Broadcast.Repair)
}

// Wait returns once the message is accepted. If ctx ends first, the message may
// still be delivered.
func (p *Pending) Wait(ctx context.Context) (Accepted, error) {
	reply, err := p.await(ctx)
	published, ok := reply.(step.Published)
	if !ok {
		return Accepted{}, p.explain(err)
	}
	last := p.index + p.count - 1
	accepted := Accepted{
		ID:        published.Stream.MessageID(published.Seq, published.Index+last),
		Guarantee: Guarantee(p.guarantee.String()), Count: p.count,
	}
	if p.guarantee == step.Ordered {
		accepted.Position = published.Position + uint64(last)
	}
	return accepted, nil
}

func (p *Pending) explain(err error) error {
	if !errors.Is(err, ErrTimeout) {
		return err
	}
	outcome := [...]string{step.Signed: "be delivered", step.Reliable: "be certified and delivered", step.Ordered: "commit"}
	return errs.Errorf(err, "timed out: %s; the message may still %s", p.node.holdUp(p.guarantee), outcome[p.guarantee])
}

// parse checks the options, and returns their guarantee as the machines know it.
func parse(o Options) (step.Guarantee, error) {
	switch o.Guarantee {
	case Reliable:
		return step.Reliable, o.Check()
	case Ordered:
		return step.Ordered, o.Check()
	}
	return step.Signed, o.Check()
}
