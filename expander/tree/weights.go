package tree

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

const (
	// reportDelay lets one report cover a burst of changes.
	reportDelay = 10 * time.Millisecond
	// The children are told a new size at once only if it has changed by more than one part in
	// sizeResolution. Smaller changes wait for a heartbeat. So a join into a large tree costs
	// frames only along the path to the root.
	sizeResolution = 32
)

// reportRate keeps a peer that keeps changing its weight from flooding the tree with reports.
var reportRate = ratelimit.Rate{Burst: 32, Tokens: 4, Per: time.Second}

// reports is what the parent and the children were last told.
type reports struct {
	nextReport   timer.Alarm
	reportBudget ratelimit.Limiter
	toldWeight   int
	toldSize     int
	toldPath     []Tag
}

// Weight counts the members of this member's subtree, itself included.
func (t *Tree) Weight() int {
	weight := 1
	for _, c := range t.children {
		weight = min(weight+c.Weight, MaxSize)
	}
	return weight
}

// Size estimates the number of members in the tree.
func (t *Tree) Size() int {
	if t.IsRoot() {
		return t.Weight()
	}
	return min(max(t.size, t.Weight()+t.Depth()), MaxSize)
}

// StateFor is what peer needs to know of this member's place.
func (t *Tree) StateFor(peer member.ID) *treepb.State {
	state := &treepb.State{Rank: t.rank()}
	if c := t.child(peer); c != nil {
		state.Role, state.Size, state.Welcome = treepb.Role_ROLE_CHILD, uint32(t.Size()), c.welcome
		state.Path = slices.Concat(t.path, []Tag{t.tag})
	} else if peer == t.parent {
		state.Role, state.Weight = treepb.Role_ROLE_PARENT, uint32(t.Weight())
	}
	return state
}

// Hear takes in a peer's state. A link that only one end believes in is
// dropped, which is how lost frames and unnoticed restarts are mended.
func (t *Tree) Hear(from member.ID, state *treepb.State) {
	if state.GetRank() == nil {
		return
	}
	switch {
	case from == t.parent:
		t.hearParent(state)
	case t.welcomes(state):
		t.attach(from, state)
	case t.child(from) != nil:
		t.hearChild(from, state)
	}
	if from == t.parent || t.child(from) != nil {
		return
	}
	if state.Role != treepb.Role_ROLE_NONE {
		t.sendState(from)
	}
	if t.outranks(t.rank(), state.Rank) {
		t.invite(from)
	}
}

func (t *Tree) hearParent(state *treepb.State) {
	if state.Role != treepb.Role_ROLE_CHILD || !t.canDescend(state.Path) {
		t.orphan()
		return
	}
	t.path, t.size = state.Path, int(min(state.Size, MaxSize))
	t.changed()
}

// canDescend reports whether this member can have the given ancestors. Finding
// itself among them exposes any cycle that slipped past the tokens.
func (t *Tree) canDescend(path []Tag) bool {
	return len(path) > 0 && len(path) <= MaxDepth && !slices.Contains(path, t.tag)
}

func (t *Tree) hearChild(from member.ID, state *treepb.State) {
	c := t.child(from)
	switch {
	case state.Role == treepb.Role_ROLE_PARENT:
		c.Weight, c.welcome = int(min(max(state.Weight, 1), MaxSize)), 0
		t.changed()
	case c.welcome == 0: // otherwise this state may have crossed the welcome
		t.dropChild(from)
	}
}

// changed schedules a report, if there is anything to tell.
func (t *Tree) changed() {
	if t.newsForParent() || t.newsForChildren() {
		t.nextReport.Set(max(t.host.Now()+reportDelay, t.reportBudget.Next()))
	}
}

func (t *Tree) newsForParent() bool { return !t.parent.IsZero() && t.Weight() != t.toldWeight }

func (t *Tree) newsForChildren() bool {
	size := t.Size()
	return max(size-t.toldSize, t.toldSize-size) > size/sizeResolution || !slices.Equal(t.path, t.toldPath)
}

func (t *Tree) report() {
	t.reportBudget.Take(t.host.Now())
	if t.newsForParent() {
		t.toldWeight = t.Weight()
		t.sendState(t.parent)
	}
	if !t.newsForChildren() {
		return
	}
	oldRoot := t.tag
	if len(t.toldPath) > 0 {
		oldRoot = t.toldPath[0]
	}
	t.toldSize, t.toldPath = t.Size(), t.path
	for _, c := range t.children {
		t.sendState(c.ID)
	}
	if t.Root() != oldRoot {
		// The tree has split or merged: find the other parts before the next heartbeat would.
		for _, neighbor := range t.host.Neighbors() {
			t.Found(neighbor)
		}
	}
}

func (t *Tree) sendState(to member.ID) {
	t.host.Send(to, &treepb.Message{Body: &treepb.Message_State{State: t.StateFor(to)}})
}
