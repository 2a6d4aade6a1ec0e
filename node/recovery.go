package node

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/step"
)

const recoveryAdvice = "start the members that hold the rest, or if none is left, run `peerctl replicas resume`"

func (n *Node) conflictStatus() *Conflict {
	c := n.conflict.Load()
	if c == nil {
		return nil
	}
	return &Conflict{Epoch: c.Epoch, Height: c.Height, Stopped: c.Halts, Past: c.Past, Evidence: base64.StdEncoding.EncodeToString(c.Evidence)}
}

func conflictProblem(c *Conflict) string {
	switch {
	case c == nil || c.Past:
		return ""
	case c.Stopped:
		return fmt.Sprintf("the ordered log has forked, at block %d or before, and this member has stopped ordering: "+
			"if the others hold the history to keep, stop this one and move its data away", c.Height)
	}
	return fmt.Sprintf("the replicas of epoch %d have signed a second history, which this member does not follow: "+
		"look for members that say that they have stopped ordering, and restart this one when none is left", c.Epoch)
}

// orderProblem says why the ordered log stands still here, or returns "".
func orderProblem(order pbft.Status) string {
	switch {
	case order.Stalled == "" || order.Stalled == pbft.ErrConflict.Error():
		return ""
	case order.Recovering:
		return "the ordered log is stalled: " + order.Stalled + "; " + recoveryAdvice
	}
	return "the ordered log is stalled: " + order.Stalled
}

// ResumeOrdering lets a replica that has lost part of the ordered log go on without it.
// Call it only if no other member holds that part: otherwise the log forks. It also
// lets a replica vote without the ledger's locks that it is waiting for.
func (n *Node) ResumeOrdering(ctx context.Context) error {
	_, err := ask[pbft.Status](ctx, n, step.PBFT, pbft.Resume{})
	if errors.Is(err, pbft.ErrNothingLost) && n.awaitsLocks() {
		_, err = ask[bool](ctx, n, step.Ledger, ledger.Resume{})
	}
	if errors.Is(err, pbft.ErrNothingLost) {
		return errs.Mark(ErrInvalid, err)
	}
	return err
}

const locksProblem = "this replica certifies no new key or payment until other replicas have handed it the ledger's locks: " +
	"start those of this epoch and the last or, if they are gone for good, run `peerctl replicas resume` here"

// awaitsLocks reports whether this member is a replica that lacks the ledger's locks.
func (n *Node) awaitsLocks() bool {
	return n.lanes[step.Ledger] != nil && inspect[ledger.Status](n, step.Ledger).AwaitsLocks
}
