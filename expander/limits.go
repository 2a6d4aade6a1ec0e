package expander

import (
	"time"

	"github.com/peerd/peerd/expander/internal/quota"
	"github.com/peerd/peerd/expander/tree"
	"github.com/peerd/peerd/internal/core/member"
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
)

var (
	// walkRate and treeRate limit the frames taken from each peer. Their bursts
	// cover a link near the root while a thousand members start at once.
	walkRate = quota.Rate{Burst: 1024, Every: 10 * time.Millisecond}
	treeRate = quota.Rate{Burst: 1024, Every: 5 * time.Millisecond}
	// offerRate limits the dials that other members' walks cause here.
	offerRate = quota.Rate{Burst: 128, Every: 50 * time.Millisecond}
	// edgeRate limits the edges offered to each peer or taken from it, so that
	// one that links and unlinks cannot keep the directory busy.
	edgeRate = quota.Rate{Burst: 8, Every: 10 * time.Second}
	// bypassRate limits the walks sent by way of members that the driver found.
	bypassRate = quota.Rate{Burst: 4, Every: time.Second}
	// mixRate limits how often news of a larger tree is acted on.
	mixRate = quota.Rate{Burst: 6, Every: time.Minute}
)

type limits struct {
	walksFrom, treeFrom, edgesWith       quota.PerPeer
	offerBudget, mixBudget, bypassBudget quota.Bucket
}

func (l *limits) sweep(now time.Duration) {
	l.walksFrom.Sweep(now)
	l.treeFrom.Sweep(now)
	l.edgesWith.Sweep(now)
}

// allow charges peer for one event, and counts a refusal.
func (m *Machine) allow(limit quota.PerPeer, peer member.ID) bool {
	ok := limit.Take(peer, m.now)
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
