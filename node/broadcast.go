package node

import (
	"cmp"
	"context"
	"io"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/internal/machine/probe"
)

// Broadcast sends one message to every member, this one included, and returns
// once it is accepted. After an ErrTimeout it may still be delivered.
func (n *Node) Broadcast(ctx context.Context, o Options, data []byte) (Accepted, error) {
	p, err := n.daemon.Sender.SubmitAlone(ctx, o, data)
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
	p, err := n.daemon.Sender.Submit(ctx, o, data)
	return (*Pending)(p), err
}

// SubmitFrom is Submit for a payload read from r, which goes to disk as it comes.
// timeout bounds the wait for a turn to send, but not the time that r takes.
func (n *Node) SubmitFrom(ctx context.Context, o Options, r io.Reader, timeout time.Duration) (*Pending, error) {
	p, err := n.daemon.Sender.SubmitFrom(ctx, o, r, timeout)
	return (*Pending)(p), err
}

// Pending is a broadcast on its way to being accepted.
type Pending daemon.Pending

// Wait returns once the message is accepted. If ctx ends first, the message may
// still be delivered.
func (p *Pending) Wait(ctx context.Context) (Accepted, error) { return (*daemon.Pending)(p).Wait(ctx) }

// BroadcastLines sends each line of r as a message, in order, as the lines come.
// A line ends with LF or CRLF, which is not sent; an empty one is an empty message.
// Input that starts with a byte-order mark is converted to UTF-8.
//
// timeout bounds each wait for the cluster, not the whole call. With an error, the
// result still counts the lines, from the first, that were accepted. The call may
// then return while a Read of r is under way; nothing more is sent.
func (n *Node) BroadcastLines(ctx context.Context, o Options, r io.Reader, timeout time.Duration) (Accepted, error) {
	return n.daemon.Sender.BroadcastLines(ctx, o, r, timeout)
}

// AwaitReceipts asks the live members to confirm that they have delivered a
// message, and with it all that its source sent before under that guarantee. It
// returns when all have answered or gone down, or else after timeout.
func (n *Node) AwaitReceipts(ctx context.Context, id string, timeout time.Duration) (Receipts, error) {
	return n.WatchReceipts(ctx, id, timeout, Watch{})
}

// WatchReceipts is AwaitReceipts that follows the members' progress.
func (n *Node) WatchReceipts(ctx context.Context, id string, timeout time.Duration, w Watch) (Receipts, error) {
	stream, seq, _, err := step.ParseMessageID(id)
	if err != nil {
		return Receipts{}, errs.Mark(ErrInvalid, err)
	}
	ask := probe.Ask{Stream: stream, Seq: seq, Timeout: timeout, Extend: w.Extend}
	if w.Extend || w.Progress != nil {
		// The size comes from this member's own log, so that no other can lie about it.
		if p, err := n.Payload(id); err == nil && p.Size > payload.MaxInlineBytes {
			ask.Size = p.Size
		}
	}
	var watch func(probe.Answers)
	if w.Progress != nil {
		watch = func(soFar probe.Answers) { w.Progress(n.progress(soFar, ask.Size)) }
	}
	answers, err := n.daemon.Machines.Probe(ctx, ask, watch)
	return Receipts{Received: n.cluster.NamesOf(member.Sorted(answers.After)), Missing: n.cluster.NamesOf(answers.Missing)}, err
}

func (n *Node) progress(soFar probe.Answers, size int64) Progress {
	p := Progress{Size: size, Received: len(soFar.After), Missing: make([]MemberProgress, len(soFar.Missing))}
	for i, id := range soFar.Missing {
		p.Missing[i] = MemberProgress{Name: n.cluster.NameOf(id), Have: soFar.Have[id]}
	}
	slices.SortFunc(p.Missing, func(a, b MemberProgress) int {
		return cmp.Or(cmp.Compare(a.Have, b.Have), text.CompareNames(a.Name, b.Name))
	})
	return p
}
