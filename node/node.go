// Package node runs one member of a cluster. It is all of peerd but the flags and
// the HTTP API, and what a Go program embeds.
//
// Found a cluster with Init, or put a token in the configuration; then Start.
// docs/embedding.md is the guide.
//
// A Node's methods are safe for concurrent use.
package node

import (
	"context"
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/daemon"
)

// Node is a running member. It is a façade: a method checks its input, hands it to the
// driver or to one of the protocols' machines, and puts the answer into this package's types.
type Node struct {
	logger  *zap.Logger
	daemon  *daemon.Daemon
	cluster *daemon.Cluster
}

// Option changes how a Node starts.
type Option func(*Node)

// WithLogger sends the node's log to logger. Without it, nothing is logged.
func WithLogger(logger *zap.Logger) Option { return func(n *Node) { n.logger = logger } }

// Check reports what would keep Start from using c and the files it refers to. It
// changes nothing, and works while the member runs.
func Check(c config.Config) error { return daemon.Check(c) }

// Start runs a member in c.Home until Close. It returns once the member listens,
// which is before it has joined: see WaitReady.
//
// If the member's data is damaged, and it has ever known another member, Start sets
// the data aside, and the member catches up from its neighbors.
func Start(c config.Config, options ...Option) (*Node, error) {
	n := &Node{logger: zap.NewNop()}
	for _, option := range options {
		option(n)
	}
	d, err := daemon.Start(c, n.logger)
	if errors.Is(err, ErrDamaged) { // a machine's first reads came across the damage
		d, err = daemon.Start(c, n.logger)
	}
	if err != nil {
		return nil, err
	}
	n.daemon, n.cluster = d, d.Cluster
	return n, nil
}

// WaitReady returns once Status would say Ready.
func (n *Node) WaitReady(ctx context.Context) error { return n.daemon.Health.WaitReady(ctx) }

// Unready says why broadcasts under a guarantee cannot reach or leave this member,
// and is empty if they can. It asks no machine, so it answers under any load.
func (n *Node) Unready(g Guarantee) []string { return n.daemon.Health.Unready(g) }

// Status describes the member now.
func (n *Node) Status() Status { return n.daemon.Status() }

// Diagnose explains what keeps this member from joining, or degrades it.
func (n *Node) Diagnose() []Finding { return n.daemon.Diagnose() }

// ClusterID identifies the cluster, in hexadecimal.
func (n *Node) ClusterID() string { return n.daemon.ClusterID() }

// Reload takes up c's tags, handlers and retention limits, and ignores the rest.
// If c does not pass Check, nothing changes.
func (n *Node) Reload(ctx context.Context, c config.Config) error { return n.daemon.Reload(ctx, c) }

// Leave tells the cluster that this member is going on purpose, and stops it; Err
// is then ErrStopped. Starting it again rejoins. A replica leaves only by force,
// since it goes on counting toward the size of the quorum.
func (n *Node) Leave(ctx context.Context, force bool) error {
	if slices.Contains(n.cluster.Replicas(), n.daemon.Identity.ID()) && !force {
		return errs.WithHint(errs.Errorf(ErrDenied, "%s is a replica, and would count as a failed one", n.daemon.Config.Name),
			"first run `peerctl replicas remove "+n.daemon.Config.Name+"` where the authority's key is, or leave with --force")
	}
	return n.daemon.Leave(ctx)
}

// Done is closed when the node stops, by Close or by itself. Close it either way.
func (n *Node) Done() <-chan struct{} { return n.daemon.Done() }

// Err is nil while the node runs. Then it is ErrStopped, or the failure that
// stopped it.
func (n *Node) Err() error { return n.daemon.Err() }

// Close stops the node and releases its home. It may be called more than once.
func (n *Node) Close() error { return n.daemon.Close() }
