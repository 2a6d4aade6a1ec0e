package expander

import (
	"math"
	"time"

	"github.com/peerd/peerd/expander/internal/contact"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

const (
	// blindAfter is how many rounds in a row must bring no edge before half of the walks are blind.
	blindAfter = 3
	// resampleShare is the share of a member's edges that must be out of date before it resamples.
	resampleShare = 0.25
)

// roundBackoff is the time between rounds of walks. It grows while they bring no edge.
var roundBackoff = timer.Backoff{First: 200 * time.Millisecond, Max: 6400 * time.Millisecond}

// sampler decides when to send walks. The paper samples at one rate for ever, but here each changed
// edge makes every member rebuild its routes. So a member samples in three cases only:
//   - it is short of neighbors, and sends rounds of walks until it has enough (sendRound);
//   - the tree has grown since its edges were sampled (planResample);
//   - time has passed, and it takes one sample, ever more rarely (refresh).
type sampler struct {
	// asked holds this member's walks under way, by nonce.
	asked map[uint64]request

	// nextRound is off while the member needs no edge.
	nextRound timer.Alarm
	// failedRounds counts the rounds since an edge was last added.
	failedRounds int
	// onlyOwnWalks says that since the last round no edge has come from another member's walk.
	onlyOwnWalks bool
	// toResample is how many walks are still to be sent because the tree grew.
	toResample int
	// lostAt is when an edge was last lost.
	lostAt time.Duration
	// starvedBeats counts the heartbeats spent with a parent but too few edges.
	starvedBeats int

	// refreshAt is the time of the next periodic sample, and refreshes counts those since the last disturbance.
	refreshAt time.Duration
	refreshes int
}

type request struct {
	until time.Duration
	// toFill marks a walk that was sent for lack of neighbors. Its offer is declined if the member
	// has enough by then.
	toFill bool
}

// newWalk returns a walk on this member's behalf, and expects an offer for it.
func (m *Machine) newWalk(stage expanderpb.Stage, toFill bool) *expanderpb.Walk {
	walk := &expanderpb.Walk{Origin: contact.Own(m.env), Nonce: m.env.Rand.Uint64(), Stage: stage}
	if len(m.asked) < maxAsked {
		m.asked[walk.Nonce] = request{m.now + m.config.Suspect, toFill}
	}
	return walk
}

// shortfall is how many more neighbors the member wants.
func (m *Machine) shortfall() int { return min(m.wantedEdges(m.config.Degree), m.size()-1-m.degree()) }

// planRound schedules the next round of walks if the member needs edges, and cancels it if not.
func (m *Machine) planRound() {
	switch {
	case m.config.Paced || m.shortfall() <= 0 && m.toResample == 0:
		m.nextRound, m.failedRounds, m.onlyOwnWalks = timer.Alarm{}, 0, false
	case m.nextRound.At() == step.Never:
		m.nextRound.Set(m.now + m.jitter(roundBackoff.First/4))
	case m.failedRounds == 0:
		m.nextRound.Set(m.now + 2*roundBackoff.First)
	}
}

// sendRound sends one round of walks.
func (m *Machine) sendRound() {
	m.nextRound.Set(m.now + m.jitter(roundBackoff.Wait(m.failedRounds)))
	if m.tree.IsOrphan() && m.ring == nil {
		return
	}
	for range m.walksToFill() {
		switch {
		case m.sampleDirectly(true):
		case m.failedRounds >= blindAfter && m.env.Rand.IntN(2) == 0:
			m.blindWalk(m.newBlindWalk())
		case m.tree.Size() <= m.config.Degree+1:
			// The paper's caveat: MD-walks need a large expander.
			m.climb(m.newWalk(expanderpb.Stage_STAGE_ROOT_REQUEST, true))
		default:
			m.climb(m.newWalk(expanderpb.Stage_STAGE_REQUEST, true))
		}
	}
	// An MD-walk cannot cross between parts that have no edges between them yet.
	for range min(m.toResample, 2) {
		if m.toResample--; !m.sampleDirectly(false) {
			m.climb(m.newWalk(expanderpb.Stage_STAGE_ROOT_REQUEST, false))
		}
	}
	m.failedRounds, m.onlyOwnWalks = m.failedRounds+1, true
}

// walksToFill is how many walks a round sends. It aims at half of the missing edges, since other
// members' walks should bring the other half, and at one more for each round that has failed. It
// then scales that up, because some walks will end at a member that is a neighbor already.
func (m *Machine) walksToFill() int {
	short, size := m.shortfall(), m.size()
	if short <= 0 {
		return 0
	}
	aim := (short+1)/2 + m.failedRounds
	// The last round brought edges, but nobody else's walks did. The others have enough neighbors,
	// as when this member has restarted, so it must find all of its own.
	if m.onlyOwnWalks && m.failedRounds == 0 {
		aim = short + 1
	}
	return min(aim*size/(size-1-m.degree()), 2*m.config.Degree)
}

// planResample notices that the edges were sampled from a much smaller tree, as after many joins or
// a merge. It plans one walk for each edge that a fresh sample would give to a newcomer.
//
// Say that all ten edges were sampled when the tree had 30 members, and it now has 60. Half of a
// fresh sample would be newcomers, so the member plans five walks.
func (m *Machine) planResample() {
	size, outgrown := m.tree.Size(), 0.0
	for i := range m.edges {
		e := &m.edges[i]
		// Believe a smaller size only if this member has lately lost an edge too. Otherwise the
		// tree is just being repaired, and its return to full size would look like growth.
		if m.now < m.lostAt+2*m.config.Suspect {
			e.treeSize = min(e.treeSize, size)
		}
		outgrown += float64(max(size-e.treeSize, 0)) / float64(size) / float64(len(m.edges))
	}
	if m.config.Paced || outgrown < resampleShare || !m.resampleBudget.Take(m.now) {
		return
	}
	for i := range m.edges {
		m.edges[i].treeSize = size
	}
	m.toResample = int(math.Ceil(outgrown * float64(m.config.Degree)))
	m.restartRefresh()
}

// restartRefresh goes back to the shortest time between periodic samples, after a disturbance.
func (m *Machine) restartRefresh() {
	m.refreshes = 0
	if at := m.now + m.jitter(m.config.Refresh); m.refreshAt == 0 || at < m.refreshAt && !m.config.Paced {
		m.refreshAt = at
	}
}

// refresh takes the paper's periodic sample, which in time replaces any edges
// that were drawn with a bias.
func (m *Machine) refresh() {
	if !m.sampleDirectly(false) {
		m.climb(m.newWalk(expanderpb.Stage_STAGE_REQUEST, false))
	}
	m.refreshes++
	m.refreshAt = m.now + m.jitter(timer.Backoff{First: m.config.Refresh, Max: m.config.Rest}.Wait(m.refreshes))
}
