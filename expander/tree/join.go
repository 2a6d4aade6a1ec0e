package tree

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

// confirmRepairs is how long a place is held for a joiner, in Repair timeouts.
const confirmRepairs = 5

// Child is a member directly below this one.
type Child struct {
	ID member.ID
	// Weight counts its subtree. It is zero until the child confirms its place.
	Weight int

	// welcome is the nonce of its join, which is sent back to it until it confirms. It loses the
	// place if it has not confirmed by confirmBy.
	welcome   uint64
	confirmBy time.Duration
}

// IsChild reports whether id is a child of this member.
func (t *Tree) IsChild(id member.ID) bool { return t.child(id) != nil }

func (t *Tree) child(id member.ID) *Child {
	for i := range t.children {
		if t.children[i].ID == id {
			return &t.children[i]
		}
	}
	return nil
}

func (t *Tree) dropChild(id member.ID) {
	t.children = slices.DeleteFunc(t.children, func(c Child) bool { return c.ID == id })
	t.changed()
}

// onJoin takes a member that seeks a parent as a child or, if there is no room, passes the join on
// to a child. A join must come from the seeker itself or from this member's parent, so nobody else
// can fill the places with made-up members.
func (t *Tree) onJoin(from member.ID, join *treepb.Join) {
	seeker, ok := t.checkContact(join.GetSeeker())
	if !ok || from != seeker && from != t.parent || join.Nonce == 0 || join.Hops >= MaxDepth {
		return
	}
	if t.IsOrphan() || t.Depth() >= MaxDepth || seeker == t.parent || slices.Contains(t.path, TagOf(seeker)) {
		return
	}
	t.dropChild(seeker)
	if len(t.children) >= t.config.MaxChildren {
		// A random child, because the weights lag in a burst of joins, and may be lies.
		join.Hops++
		t.sendJoin(t.children[t.env.Rand.IntN(len(t.children))].ID, join)
		return
	}
	confirmBy := t.host.Now() + confirmRepairs*t.config.Repair
	t.children = append(t.children, Child{ID: seeker, welcome: join.Nonce, confirmBy: confirmBy})
	t.host.Meet(seeker, join.Seeker.Addrs)
	t.sendState(seeker)
}

func (t *Tree) sendJoin(to member.ID, join *treepb.Join) {
	t.host.Send(to, &treepb.Message{Body: &treepb.Message_Join{Join: join}})
}

// welcomes reports whether state answers this member's join with a place that
// it can take.
func (t *Tree) welcomes(state *treepb.State) bool {
	return t.parent.IsZero() && t.joinedAt != 0 && state.Welcome == t.nonce &&
		state.Role == treepb.Role_ROLE_CHILD && t.canDescend(state.Path) && !t.mayJoinBelow(state.Path)
}

func (t *Tree) attach(parent member.ID, state *treepb.State) {
	t.dropChild(parent)
	t.parent, t.giveUpAt, t.joinedAt = parent, step.Never, 0
	t.toldWeight = t.Weight()
	t.hearParent(state)
	t.sendState(parent)
	t.host.Log(slog.LevelDebug, "attached to the tree", "parent", parent, "depth", t.Depth())
}
