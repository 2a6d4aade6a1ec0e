package node

import (
	"context"
	"errors"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon"
)

// ResumeOrdering lets a replica that has lost part of the ordered log go on without it.
// Call it only if no other member holds that part: otherwise the log forks. It also
// lets a replica vote without the ledger's locks that it is waiting for.
func (n *Node) ResumeOrdering(ctx context.Context) error {
	_, err := daemon.Ask[pbft.Status](ctx, n.daemon.Machines, step.PBFT, pbft.Resume{})
	if errors.Is(err, pbft.ErrNothingLost) && n.daemon.Health.AwaitsLocks() {
		_, err = daemon.Ask[bool](ctx, n.daemon.Machines, step.Ledger, ledger.Resume{})
	}
	if errors.Is(err, pbft.ErrNothingLost) {
		return errs.Mark(ErrInvalid, err)
	}
	return err
}
