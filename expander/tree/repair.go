package tree

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/expander/internal/contact"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

// maxPassed is how many seekers a member remembers. It passes no token for more.
const maxPassed = 4096

// search is the state of the paper's figure 3.
type search struct {
	// nonce marks the tokens and joins of the present search.
	nonce uint64
	// giveUpAt is when an orphan makes itself a root.
	giveUpAt time.Duration
	// joinedAt is when the search last sent a join, or zero if it has sent none.
	joinedAt time.Duration
	// passed is the paper's list: the seekers whose tokens came through here,
	// and until when each may yet attach below this member.
	passed map[Tag]time.Duration
}

func newNonce(env step.Env) uint64 { return env.Rand.Uint64() | 1 }

// orphan gives up the parent and sends a token through every neighbor. The old
// parent gets one too, as it may have been suspected wrongly.
func (t *Tree) orphan() {
	old := t.parent
	t.parent, t.nonce = member.ID{}, newNonce(t.env)
	t.giveUpAt = t.host.Now() + t.config.Repair
	t.host.Log(slog.LevelDebug, "lost the parent", "parent", old)
	neighbors := t.host.Neighbors()
	for _, neighbor := range neighbors {
		t.seek(neighbor)
	}
	if !slices.Contains(neighbors, old) {
		t.seek(old)
	}
}

// becomeRoot ends a search that found no way to the root, perhaps because it is
// dead. The subtree is now a tree, and merges with any other that it meets.
func (t *Tree) becomeRoot() {
	t.path, t.giveUpAt = nil, step.Never
	t.host.Log(slog.LevelInfo, "found no way to the tree's root, and became a root", "members", t.Weight())
	t.changed()
}

// seek sends a token through a candidate parent.
func (t *Tree) seek(candidate member.ID) {
	if t.host.Refuses(candidate) {
		return
	}
	token := &treepb.Token{Seeker: contact.Own(t.env), Nonce: t.nonce, Candidate: candidate[:]}
	if t.IsRoot() {
		token.Rank = t.rank()
	}
	t.host.Send(candidate, &treepb.Message{Body: &treepb.Message_Token{Token: token}})
}

// onToken passes a token toward the root, which returns it to its seeker. A token that reaches its
// own seeker, or any orphan, is dropped: its candidate has no way to the root.
func (t *Tree) onToken(from member.ID, token *treepb.Token) {
	seeker, ok := t.checkContact(token.GetSeeker())
	if !ok || from != seeker && !t.IsChild(from) || t.IsOrphan() {
		return
	}
	if len(token.Path) >= MaxDepth || len(token.Candidate) != len(seeker) || len(t.passed) >= maxPassed {
		return
	}
	if t.IsRoot() && token.Rank != nil && !t.outranks(t.rank(), token.Rank) {
		return
	}
	t.passed[TagOf(seeker)] = t.host.Now() + t.config.Repair
	token.Path = append(token.Path, t.tag)
	if !t.IsRoot() {
		t.host.Send(t.parent, &treepb.Message{Body: &treepb.Message_Token{Token: token}})
		return
	}
	token.Rank = t.rank()
	t.host.Meet(seeker, token.Seeker.Addrs)
	t.host.Send(seeker, &treepb.Message{Body: &treepb.Message_Returned{Returned: token}})
}

// onReturned joins through the first candidate whose token comes back. If this member is a root, it
// joins only a tree that ranks higher. It takes that tree's root to be the token's sender, which
// the connection proves, and not whomever the token names.
func (t *Tree) onReturned(root member.ID, token *treepb.Token) {
	now := t.host.Now()
	candidate, ok := member.IDFrom(token.GetCandidate())
	if !ok || !t.parent.IsZero() || token.Nonce != t.nonce || candidate == t.env.Self || t.host.Refuses(candidate) {
		return
	}
	if t.joinedAt != 0 && now < t.joinedAt+t.config.Repair/2 || t.mayJoinBelow(token.Path) {
		return
	}
	if t.IsRoot() && !t.outranks(&treepb.Rank{Root: TagOf(root), Alone: token.Rank.GetAlone()}, t.rank()) {
		return
	}
	t.joinedAt = max(now, 1)
	t.sendJoin(candidate, &treepb.Join{Seeker: contact.Own(t.env), Nonce: t.nonce})
}

// mayJoinBelow reports whether a member on path may be about to attach within
// this member's subtree. Attaching below it in turn would close a cycle.
func (t *Tree) mayJoinBelow(path []Tag) bool {
	now := t.host.Now()
	return slices.ContainsFunc(path, func(tag Tag) bool { return now < t.passed[tag] })
}
