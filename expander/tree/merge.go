package tree

import (
	"github.com/peerd/peerd/expander/internal/contact"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

// Found introduces a member that may be in another tree. If it is, the root of
// the lesser tree joins the greater one, and brings its descendants along.
func (t *Tree) Found(peer member.ID) {
	if peer != t.parent && !t.IsChild(peer) {
		t.invite(peer)
	}
}

func (t *Tree) rank() *treepb.Rank {
	return &treepb.Rank{Root: t.Root(), Alone: t.IsRoot() && len(t.children) == 0}
}

// outranks orders trees: the founder's first, then any with children, so that a
// newcomer becomes a leaf, and then by the root's key. Size plays no part, since
// two growing trees could each think the other larger.
func (t *Tree) outranks(a, b *treepb.Rank) bool {
	founder := TagOf(t.env.Cluster.Founder)
	switch {
	case a.Root == b.Root:
		return false
	case a.Root == founder || b.Root == founder:
		return a.Root == founder
	case a.Alone != b.Alone:
		return b.Alone
	}
	return a.Root < b.Root
}

func (t *Tree) invite(peer member.ID) {
	if now := t.host.Now(); !t.IsOrphan() && t.invitesSent.Of(now, peer).Take(now) {
		t.sendInvite(peer, &treepb.Invite{Host: contact.Own(t.env), Rank: t.rank()})
	}
}

// onInvite handles an invitation to join another tree. If that tree ranks higher, the invitation is
// passed up to this tree's root, which sends a token to the host. If it ranks lower, the host is
// invited here instead. The rank may be a lie, which the root finds out when its token returns.
//
// Each link has its own rate limit. So a root hears only a few of the many invitations that a merge
// sets off, and a liar cannot crowd out those from other branches.
func (t *Tree) onInvite(from member.ID, invite *treepb.Invite) {
	host, ok := t.checkContact(invite.GetHost())
	if !ok || invite.Rank == nil || from != host && !t.IsChild(from) {
		return
	}
	if !t.IsOrphan() && !t.outranks(invite.Rank, t.rank()) {
		if from == host && t.outranks(t.rank(), invite.Rank) {
			t.invite(host)
		}
		return
	}
	if now := t.host.Now(); !t.invitesTaken.Of(now, from).Take(now) {
		return
	}
	if !t.parent.IsZero() {
		t.sendInvite(t.parent, invite)
		return
	}
	t.host.Meet(host, invite.Host.Addrs)
	t.seek(host)
}

func (t *Tree) sendInvite(to member.ID, invite *treepb.Invite) {
	t.host.Send(to, &treepb.Message{Body: &treepb.Message_Invite{Invite: invite}})
}
