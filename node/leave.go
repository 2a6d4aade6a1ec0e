package node

import (
	"context"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/machine/directory"
)

// farewell is how long a leaving member stays for its last frames to go out.
const farewell = time.Second

// Leave tells the cluster that this member is going on purpose, and stops it; Err
// is then ErrStopped. Starting it again rejoins. A replica leaves only by force,
// since it goes on counting toward the size of the quorum.
func (n *Node) Leave(ctx context.Context, force bool) error {
	if slices.Contains(n.currentReplicas(), n.identity.ID()) && !force {
		return errs.WithHint(errs.Errorf(ErrDenied, "%s is a replica, and would count as a failed one", n.config.Name),
			"first run `peerctl replicas remove "+n.config.Name+"` where the authority's key is, or leave with --force")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	// Once the others may have heard, there is no going back.
	defer n.stop(ErrStopped)
	if _, err := ask[any](ctx, n, step.Directory, directory.Leave{}); err != nil {
		return err
	}
	n.log.Info("leaving the cluster")
	_ = pause.For(n.ctx, farewell) // stopping sooner is leaving too
	return nil
}
