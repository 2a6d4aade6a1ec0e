package expander

import (
	"time"

	"github.com/peerd/peerd/expander/tree"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
)

const (
	// maxFrameBytes holds the largest contact and the longest path.
	maxFrameBytes = 4 << 10
	// maxHops ends a walk that circles. It allows for a climb, an MD-walk, a
	// second climb and a descent.
	maxHops = 4 * tree.MaxDepth
	// maxOffers is how many offers may await an answer.
	maxOffers = 256
	// maxAsked is how many of its own walks a member waits for.
	maxAsked = 1024
	// maxLimited is how many peers a rate limit tracks. Beyond that it refuses the others.
	maxLimited = 4096
)

var (
	// walkRate and treeRate limit the frames taken from each peer. Their bursts are enough for a
	// link near the root while a thousand members start at once.
	walkRate = ratelimit.Rate{Burst: 1024, Tokens: 100, Per: time.Second}
	treeRate = ratelimit.Rate{Burst: 1024, Tokens: 200, Per: time.Second}
	// offerRate limits the dials that other members' walks cause here.
	offerRate = ratelimit.Rate{Burst: 128, Tokens: 20, Per: time.Second}
	// edgeRate limits the edges offered to each peer or taken from it, so that
	// one that links and unlinks cannot keep the directory busy.
	edgeRate = ratelimit.Rate{Burst: 8, Tokens: 1, Per: 10 * time.Second}
	// bypassRate limits the walks sent by way of members that the driver found.
	bypassRate = ratelimit.Rate{Burst: 4, Tokens: 1, Per: time.Second}
	// resampleRate limits how often a member replaces edges because the tree has grown.
	resampleRate = ratelimit.Rate{Burst: 6, Tokens: 1, Per: time.Minute}
)

type limits struct {
	walksFrom, treeFrom, edgesWith            *ratelimit.PerPeer
	offerBudget, resampleBudget, bypassBudget ratelimit.Limiter
}

// allow charges peer for one event, and counts a refusal.
func (m *Machine) allow(limit *ratelimit.PerPeer, peer member.ID) bool {
	ok := limit.Of(m.now, peer).Take(m.now)
	if !ok {
		m.out.Count("overlay_rate_limited", 1)
	}
	return ok
}

// refuses reports whether id may have no link to this member.
func (m *Machine) refuses(id member.ID) bool {
	return id.IsZero() || id == m.env.Self || m.view.Excludes(id)
}

func (m *Machine) dropRefused() {
	for _, peer := range m.links() {
		if m.refuses(peer) {
			m.lose(peer)
		}
	}
}
