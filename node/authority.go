package node

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/store"
	"github.com/peerd/peerd/internal/machine/directory"
)

// Genesis is what is fixed when a cluster is founded.
type Genesis struct {
	// Overlay is "expander", the default, or "debruijn".
	Overlay string
	// Faults is how many faulty relays a broadcast's routes should survive.
	Faults int
}

// Init founds a cluster whose first member and only replica lives in c.Home. It
// writes the member's and the authority's keys there, and c as config.toml if
// there is none. It never overwrites a key.
func Init(c config.Config, g Genesis) error {
	if err := c.Validate(); err != nil {
		return errs.Mark(ErrInvalid, err)
	}
	authority, key := member.NewKey(), member.NewKey()
	cluster, err := member.Found(member.Genesis{
		Authority: authority.ID(), Founder: key.ID(), Replicas: []member.ID{key.ID()},
		Overlay: cmp.Or(g.Overlay, member.Expander), Faults: g.Faults,
	})
	if err != nil {
		return errs.Mark(ErrInvalid, err)
	}
	h := home.Home(c.Home)
	unlock, err := h.Lock()
	if err != nil {
		return err
	}
	defer unlock()
	if h.Has(home.MemberFile) || h.Has(home.AuthorityFile) {
		return errs.WithHint(errs.Errorf(ErrDenied, "%s already belongs to a cluster", c.Home), "run `peerd`, or choose an empty home with --home")
	}
	if !h.Has(config.FileName) {
		if err := h.Write(config.FileName, c.Encode()); err != nil {
			return err
		}
	}
	if err := h.SaveAuthority(authority); err != nil {
		return err
	}
	return h.SaveMembership(&home.Membership{Identity: member.Certify(cluster, authority, key), Name: cmp.Or(c.Name, daemon.DefaultName(key.ID()))})
}

// Invite mints a token for a member that is not running. It carries the addresses
// that c would make the member give out.
func Invite(c config.Config, i Invitation) (string, error) {
	m, err := home.Home(c.Home).Membership()
	if err != nil {
		return "", err
	}
	addrs := c.Announce
	if len(addrs) == 0 {
		addrs = address.Reachable(slices.DeleteFunc(address.ParseAll(c.Listen), func(a address.Address) bool { return a.Port == 0 }))
	}
	return mint(home.Home(c.Home), m.Identity, i, addrs)
}

// Invite mints a token. It carries the addresses of this member and of a few
// neighbors, so that joining does not need this one to be up.
func (n *Node) Invite(i Invitation) (string, error) {
	const addrsEach = 2
	neighbors := max(n.daemon.Identity.Cluster.Faults+1, 2) // so that f liars cannot hide the cluster
	addrs := slices.Clone(n.daemon.Host.Addrs())
	ids := n.cluster.Neighbors()
	for _, id := range ids[:min(len(ids), neighbors)] {
		if m := n.cluster.View().Lookup(id); m != nil {
			for _, a := range address.ParseAll(m.Addrs[:min(len(m.Addrs), addrsEach)]) {
				if a.Dialable() {
					addrs = append(addrs, a.String())
				}
			}
		}
	}
	return mint(n.daemon.Home, n.daemon.Identity, i, addrs)
}

func mint(h home.Home, self *member.Identity, i Invitation, addrs []string) (string, error) {
	authority, err := h.Authority(self.Cluster)
	if err != nil {
		return "", errs.Mark(ErrDenied, err)
	}
	if len(i.Join) > 0 {
		if err := address.CheckAll(i.Join, setting.MaxAddrs, true); err != nil {
			return "", errs.Mark(ErrInvalid, err)
		}
		addrs = i.Join
	}
	mark, err := store.ReadMark(h.Marks(), step.PBFT)
	if err != nil {
		return "", err
	}
	token := member.Invite(self.Cluster, authority, i.Reusable, addrs)
	token.Anchor = pbft.LatestAnchor(self, mark)
	return token.Encode(), nil
}

// IsAuthority reports whether the home holds the authority's key.
func (n *Node) IsAuthority() bool { return n.daemon.Home.Has(home.AuthorityFile) }

// authority reads the key for each use, so it can be kept offline in between.
func (n *Node) authority() (member.Key, error) {
	key, err := n.daemon.Home.Authority(n.daemon.Identity.Cluster)
	return key, errs.Mark(ErrDenied, err)
}

// Revoke cuts a member off from the cluster, for good. It returns once this member
// has the revocation on disk; the others learn of it as they connect.
func (n *Node) Revoke(ctx context.Context, r Revocation) error {
	authority, err := n.authority()
	if err != nil {
		return err
	}
	key, err := n.cluster.Resolve(r.Member)
	if err != nil {
		return err
	}
	view := n.cluster.View()
	if r.Token {
		m := view.Lookup(key)
		if m == nil || m.Invitation.IsZero() {
			return errs.Errorf(ErrInvalid, "%s did not join with a reusable token", r.Member)
		}
		key = m.Invitation
	}
	affected := func(id member.ID) bool { m := view.Lookup(id); return id == key || m != nil && m.Invitation == key }
	if affected(n.daemon.Identity.ID()) {
		return errs.Errorf(ErrInvalid, "that would revoke this member itself: copy %s to another member's home, and revoke from there", home.AuthorityFile)
	}
	// Revoked replicas cannot vote, not even on their own removal.
	replicas := n.cluster.Replicas()
	left := slices.DeleteFunc(slices.Clone(replicas), func(id member.ID) bool { return affected(id) || view.IsRevoked(id) })
	if slices.ContainsFunc(replicas, affected) && len(left) < member.Quorum(len(replicas)) {
		return errs.WithHint(errs.Errorf(ErrDenied, "that would leave the replicas without a quorum for good"),
			"first run `peerctl replicas remove` for those concerned")
	}
	_, err = daemon.Ask[any](ctx, n.daemon.Machines, step.Directory, directory.NewRevoke(n.daemon.Identity.Cluster, authority, key))
	return err
}

// AddReplica makes a live member a replica, and returns once that is committed.
func (n *Node) AddReplica(ctx context.Context, name string) error {
	return n.changeReplicas(ctx, name, true)
}

// RemoveReplica makes a replica an ordinary member, and returns once that is committed.
func (n *Node) RemoveReplica(ctx context.Context, name string) error {
	return n.changeReplicas(ctx, name, false)
}

func (n *Node) changeReplicas(ctx context.Context, name string, add bool) error {
	authority, err := n.authority()
	if err != nil {
		return err
	}
	id, err := n.cluster.Resolve(name)
	if err != nil {
		return err
	}
	change := pbft.RemoveReplica
	if add {
		change = pbft.AddReplica
		if m := n.cluster.View().Lookup(id); m == nil || !m.Live {
			return errs.Errorf(ErrDenied, "%s is not within reach, and a replica that cannot vote may cost the quorum: start it first", name)
		}
	}
	epoch := daemon.Inspect[pbft.Status](n.daemon.Machines, step.PBFT).Epoch
	_, err = daemon.Ask[pbft.Status](ctx, n.daemon.Machines, step.PBFT, change(n.daemon.Identity.Cluster, authority, epoch, id))
	switch {
	case errors.Is(err, ErrTimeout):
		return errs.Errorf(err, "timed out: %s; the change may still commit", n.daemon.Health.HoldUp(step.Ordered))
	case errors.Is(err, pbft.ErrAlreadyReplica), errors.Is(err, pbft.ErrNotReplica), errors.Is(err, pbft.ErrLastReplica):
		return errs.Errorf(ErrInvalid, "%s: %w", name, err)
	}
	return err
}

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
