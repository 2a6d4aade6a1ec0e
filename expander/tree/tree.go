// Package tree keeps the members in one rooted tree, and tells each the weight
// of its children's subtrees. It follows sections 5.3 and 5.5 of "Distributed
// Construction of a Fault-Tolerant Network from a Tree", and adds what the
// paper leaves out: the root's death, trees that meet, and a limit on children.
//
// A member takes a parent in one way only, whether it is new, orphaned or the
// root of a lesser tree: it sends a token through a candidate, and joins once
// the candidate's root has returned it.
//
// Once crashes and losses stop, members that are connected, or are introduced
// by Found, form one tree with exact weights. That assumes nobody lies: a liar
// can misstate its subtree and mislead its descendants, within the limits here.
//
// A Tree is a part of the expander's machine, and takes no events of its own. That machine
// is its Host, which passes it messages, ticks and lost links, and sends for it.
package tree

import (
	"encoding/binary"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/expander/internal/contact"
	"github.com/peerd/peerd/internal/core/heartbeat"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

const (
	// MaxDepth is the most ancestors that a member has.
	MaxDepth = 128
	// MaxSize caps every weight and size that a peer reports.
	MaxSize = 1 << 20
	// maxInviters is how many peers the rate limits on invitations track.
	maxInviters = 4096
)

// Config is the part of the overlay's settings that the tree uses.
type Config struct {
	// MaxChildren is how many children a member takes before it hands joiners down.
	MaxChildren int
	// Repair is how long a member waits for a token, or for the answer to a join.
	Repair time.Duration
}

// Host is the machine that a Tree is part of, during one of its steps.
type Host interface {
	Now() time.Duration
	// Neighbors lists the expander neighbors, which are an orphan's candidates.
	Neighbors() []member.ID
	// Refuses reports whether id has been revoked or has left.
	Refuses(id member.ID) bool
	Send(to member.ID, message *treepb.Message)
	Meet(id member.ID, addrs []string)
	Log(level slog.Level, message string, fields ...any)
}

// Tag is the start of a member's key, and names it where the whole key would
// make every heartbeat longer.
type Tag = uint64

// TagOf returns id's tag.
func TagOf(id member.ID) Tag { return binary.BigEndian.Uint64(id[:]) }

// Tree is one member's place in the tree. It begins as a root with no children.
type Tree struct {
	env    step.Env
	config Config
	host   Host
	tag    Tag

	parent member.ID
	// path lists the ancestors, root first. An orphan keeps its last one, so
	// that a quick repair goes unnoticed below it.
	path     []Tag
	children []Child
	// size is the tree's, as the parent last told it.
	size int

	search
	reports

	invitesSent, invitesTaken *ratelimit.PerPeer
}

// New returns a tree of one member.
func New(env step.Env, config Config, host Host) *Tree {
	invites := ratelimit.Rate{Burst: 4, Tokens: 1, Per: config.Repair}
	return &Tree{
		env: env, config: config, host: host, tag: TagOf(env.Self),
		search:       search{nonce: newNonce(env), giveUpAt: step.Never, passed: map[Tag]time.Duration{}},
		reports:      reports{reportBudget: reportRate.Limiter()},
		invitesSent:  invites.PerPeer(maxInviters),
		invitesTaken: invites.PerPeer(maxInviters),
	}
}

// Parent is zero at a root and at an orphan.
func (t *Tree) Parent() member.ID { return t.parent }

// Children returns a slice that is valid until the tree next changes.
func (t *Tree) Children() []Child { return t.children }

// IsRoot reports whether this member heads a tree, if only of itself.
func (t *Tree) IsRoot() bool { return len(t.path) == 0 }

// IsOrphan reports whether this member has lost its parent and seeks another.
func (t *Tree) IsOrphan() bool { return t.parent.IsZero() && !t.IsRoot() }

// Depth is the number of ancestors.
func (t *Tree) Depth() int { return len(t.path) }

// Root is the tag of the tree's root.
func (t *Tree) Root() Tag {
	if t.IsRoot() {
		return t.tag
	}
	return t.path[0]
}

// Links lists the children and the parent.
func (t *Tree) Links() []member.ID {
	links := make([]member.ID, 0, len(t.children)+1)
	for _, c := range t.children {
		links = append(links, c.ID)
	}
	if !t.parent.IsZero() {
		links = append(links, t.parent)
	}
	return links
}

// Receive handles a peer's message.
func (t *Tree) Receive(from member.ID, message *treepb.Message) {
	switch body := message.GetBody().(type) {
	case *treepb.Message_State:
		t.Hear(from, body.State)
	case *treepb.Message_Invite:
		t.onInvite(from, body.Invite)
	case *treepb.Message_Token:
		t.onToken(from, body.Token)
	case *treepb.Message_Returned:
		t.onReturned(from, body.Returned)
	case *treepb.Message_Join:
		t.onJoin(from, body.Join)
	}
}

// Lose ends any link to peer, which has crashed, is suspected or is refused.
func (t *Tree) Lose(peer member.ID) {
	t.dropChild(peer)
	if !t.parent.IsZero() && peer == t.parent {
		t.orphan()
	}
}

// Deadline is when the tree next wants a Tick.
func (t *Tree) Deadline() time.Duration { return min(t.giveUpAt, t.nextReport.At()) }

// Tick does what is due.
func (t *Tree) Tick() {
	now := t.host.Now()
	if now >= t.giveUpAt {
		t.becomeRoot()
	}
	if t.nextReport.Rings(now) {
		t.report()
	}
}

// Sweep forgets the seekers whose time is up, and the children that have not confirmed their place
// in time. The host calls it at every heartbeat.
func (t *Tree) Sweep() {
	now := t.host.Now()
	maps.DeleteFunc(t.passed, func(_ Tag, until time.Duration) bool { return until <= now })
	t.children = slices.DeleteFunc(t.children, func(c Child) bool { return c.welcome != 0 && now >= c.confirmBy })
}

// checkContact returns the member that c names, unless c is malformed, or names
// this member or a refused one.
func (t *Tree) checkContact(c *memberpb.Contact) (member.ID, bool) {
	id, ok := contact.Check(c)
	return id, ok && id != t.env.Self && !t.host.Refuses(id)
}

// Detector is the failure detector by which a Host finds the links to Lose.
type Detector = heartbeat.Detector

// NewDetector suspects a peer once limit heartbeats have passed since its last frame.
func NewDetector(limit int) *Detector { return heartbeat.NewDetector(limit) }
