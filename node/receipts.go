package node

import (
	"context"
	"time"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/internal/machine/probe"
)

// AwaitReceipts asks the live members to confirm that they have delivered a
// message, and with it all that its source sent before under that guarantee. It
// returns when all have answered or gone down, or else after timeout.
func (n *Node) AwaitReceipts(ctx context.Context, id string, timeout time.Duration) (Receipts, error) {
	stream, seq, _, err := step.ParseMessageID(id)
	if err != nil {
		return Receipts{}, errs.Mark(ErrInvalid, err)
	}
	answers, err := daemon.Ask[probe.Answers](ctx, n.daemon.Machines, step.Probe, probe.Ask{Stream: stream, Seq: seq, Timeout: timeout})
	return Receipts{Received: n.cluster.NamesOf(member.Sorted(answers.After)), Missing: n.cluster.NamesOf(answers.Missing)}, err
}

// Ping measures a round trip to a member, over the overlay's links.
func (n *Node) Ping(ctx context.Context, name string, timeout time.Duration) (time.Duration, error) {
	id, err := n.cluster.Resolve(name)
	if err != nil || id == n.daemon.Identity.ID() {
		return 0, err
	}
	answers, err := daemon.Ask[probe.Answers](ctx, n.daemon.Machines, step.Probe, probe.Ask{Members: []member.ID{id}, Timeout: timeout})
	if after, answered := answers.After[id]; answered || err != nil {
		return after, err
	}
	if m := n.cluster.View().Lookup(id); m == nil || !m.Live {
		return 0, errs.Errorf(ErrNotFound, "no link leads to %s: it is down or cut off", name)
	}
	return 0, errs.Errorf(ErrTimeout, "%s did not answer within %v", name, timeout)
}
