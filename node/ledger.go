package node

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon"
)

// MaxValue is the size of the largest record.
const MaxValue = ledger.MaxValueBytes

// Lookup finds the group that covers a key, over separate paths.
func (n *Node) Lookup(ctx context.Context, key string) (Lookup, error) {
	const attempts, wait = 10, 300 * time.Millisecond
	if err := errors.Join(n.needLedger(), errs.Mark(ErrInvalid, ledger.CheckKey(key))); err != nil {
		return Lookup{}, err
	}
	for attempt := 1; ; attempt++ {
		route, err := daemon.Ask[debruijn.Route](ctx, n.daemon.Machines, step.Overlay, debruijn.Lookup{Point: debruijn.PointOf(key)})
		if err == nil {
			return n.describeRoute(key, route), nil
		}
		if attempt == attempts || !errors.Is(err, debruijn.ErrNoAnswer) && !errors.Is(err, debruijn.ErrUnplaced) {
			return Lookup{}, err
		}
		if pause.For(ctx, wait) != nil {
			return Lookup{}, daemon.Ended(ctx)
		}
	}
}

func (n *Node) namesIn(g *debruijn.Group) []string {
	var ids []member.ID
	for _, c := range g.Members {
		ids = append(ids, c.ID)
	}
	return n.cluster.NamesOf(ids)
}

func (n *Node) describeRoute(key string, route debruijn.Route) Lookup {
	lookup := Lookup{Key: key, Group: route.Group.Prefix.String(), Members: n.namesIn(route.Group), Paths: make([][]string, len(route.Paths))}
	for i, path := range route.Paths {
		for _, group := range path {
			lookup.Paths[i] = append(lookup.Paths[i], group.String())
		}
	}
	return lookup
}

// Put writes a record, and returns once a quorum of its holders has it on disk.
// The first member to write a key owns it.
func (n *Node) Put(ctx context.Context, key string, value []byte) (Record, error) {
	return n.record(ctx, ledger.Put{Key: key, Value: append([]byte{}, value...)})
}

// Get reads a record from a quorum of its holders.
func (n *Node) Get(ctx context.Context, key string) (Record, error) {
	return n.record(ctx, ledger.Get{Key: key})
}

func (n *Node) record(ctx context.Context, command any) (Record, error) {
	r, err := askLedger[ledger.Record](ctx, n, command)
	if err != nil {
		return Record{}, err
	}
	record := Record{Key: r.Key, Value: append([]byte{}, r.Value...), Owner: n.cluster.NameOf(r.Owner), Version: r.Version}
	if utf8.Valid(r.Value) {
		record.Text = new(string(r.Value))
	}
	return record, nil
}

// OpenAccount issues credit to a new account. The member's home must hold the
// authority's key. Repeating it is harmless.
func (n *Node) OpenAccount(ctx context.Context, o Opening) (Account, error) {
	if err := n.needLedger(); err != nil {
		return Account{}, err
	}
	authority, err := n.authority()
	owner := n.daemon.Identity.ID()
	if err == nil && o.Owner != "" {
		owner, err = n.cluster.Resolve(o.Owner)
	}
	if err != nil {
		return Account{}, err
	}
	open, err := ledger.NewOpenWithFloor(n.daemon.Identity.Cluster, authority, o.Name, owner, o.Credit, ledger.Floor(n.cluster.View(), n.cluster.Epochs(), owner))
	if err != nil {
		return Account{}, errs.Mark(ErrInvalid, err)
	}
	return n.account(ctx, open)
}

// Account reads an account from a quorum of its holders.
func (n *Node) Account(ctx context.Context, name string) (Account, error) {
	return n.account(ctx, ledger.Balance{Account: name})
}

func (n *Node) account(ctx context.Context, command any) (Account, error) {
	a, err := askLedger[ledger.Account](ctx, n, command)
	if err != nil {
		return Account{}, err
	}
	return Account{Name: a.Name, Owner: n.cluster.NameOf(a.Owner), Balance: a.Balance, Transfers: a.Transfers}, nil
}

// Transfer pays from an account that this member owns, and returns the transfer
// with its number once both balances show it.
func (n *Node) Transfer(ctx context.Context, t Transfer) (Transfer, error) {
	done, err := askLedger[ledger.Transfer](ctx, n, ledger.Transfer(t))
	return Transfer(done), err
}

func (n *Node) needLedger() error {
	if !n.daemon.Machines.Runs(step.Ledger) {
		return errs.Errorf(ErrInvalid, "this needs the de Bruijn overlay: create the cluster with --overlay debruijn, and no fixed topology")
	}
	return nil
}

// askLedger is daemon.Ask, with the ledger's errors sorted into a Node's kinds.
func askLedger[T any](ctx context.Context, n *Node, command any) (result T, err error) {
	if err := n.needLedger(); err != nil {
		return result, err
	}
	result, err = daemon.Ask[T](ctx, n.daemon.Machines, step.Ledger, command)
	if errors.Is(err, ledger.ErrUnavailable) {
		err = n.explainUnavailable(err)
	}
	for cause, kind := range map[error]error{
		ledger.ErrInvalid: ErrInvalid, ledger.ErrNotFound: ErrNotFound, ledger.ErrUnavailable: ErrTimeout,
		ledger.ErrNotOwner: ErrDenied, ledger.ErrConflict: ErrDenied, ledger.ErrOverdraft: ErrDenied, ledger.ErrLimit: ErrDenied,
	} {
		if errors.Is(err, cause) {
			return result, errs.Mark(kind, err)
		}
	}
	return result, err
}

// explainUnavailable adds what this member knows of the cause.
func (n *Node) explainUnavailable(err error) error {
	switch unready, missing := n.daemon.Health.Unjoined(), n.cluster.MissingReplicas(); {
	case unready != "":
		return fmt.Errorf("%w; this member is not ready: %s", err, unready)
	case !errors.Is(err, ledger.ErrNoQuorum):
		return err
	case n.cluster.QuorumProblem() != "" && len(missing) > 0:
		return fmt.Errorf("%w; start the replicas that are down: %s", err, strings.Join(n.cluster.NamesOf(missing), ", "))
	}
	return errs.WithHint(err, "`peerctl status` on each replica says if it cannot vote")
}
