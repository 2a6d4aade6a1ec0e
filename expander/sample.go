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
	// blindAfter is how many such rounds it takes to resort to blind walks.
	blindAfter = 3
	// mixShare is the share of its edges that a member lets the tree outgrow.
	mixShare = 0.25
)

// roundBackoff is the time between rounds of walks. It grows while they bring no edge.
var roundBackoff = timer.Backoff{First: 200 * time.Millisecond, Max: 6400 * time.Millisecond}

// sampler decides when to send walks. The paper samples at one rate for ever.
// Here a member hurries while it is short of neighbors, mixes when the tree has
// grown, and otherwise refreshes ever more slowly.
type sampler struct {
	// asked holds this member's walks under way, by nonce.
	asked map[uint64]request

	nextRound timer.Alarm
	// fruitless counts the rounds since an edge was last added.
	fruitless int
	// unaided says that no other member's walk has brought an edge since the last round.
	unaided bool
	// toMix is how many walks are still to be sent because the tree grew.
	toMix int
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
	// toFill marks a walk sent for want of neighbors, and unwanted once there are enough.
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

// planHurry keeps a round on the timer for as long as there is a need.
func (m *Machine) planHurry() {
	switch {
	case m.config.Paced || m.shortfall() <= 0 && m.toMix == 0:
		m.nextRound, m.fruitless, m.unaided = timer.Alarm{}, 0, false
	case m.nextRound.At() == step.Never:
		m.nextRound.Set(m.now + m.jitter(roundBackoff.First/4))
	case m.fruitless == 0:
		m.nextRound.Set(m.now + 2*roundBackoff.First)
	}
}

// hurry sends one round of walks.
func (m *Machine) hurry() {
	m.nextRound.Set(m.now + m.jitter(roundBackoff.Wait(m.fruitless)))
	if m.tree.IsOrphan() && m.ring == nil {
		return
	}
	for range m.walksToFill() {
		switch {
		case m.sampleDirectly(true):
		case m.fruitless >= blindAfter && m.env.Rand.IntN(2) == 0:
			m.blindWalk(m.newBlindWalk())
		case m.tree.Size() <= m.config.Degree+1:
			// The paper's caveat: MD-walks need a large expander.
			m.climb(m.newWalk(expanderpb.Stage_STAGE_ROOT_REQUEST, true))
		default:
			m.climb(m.newWalk(expanderpb.Stage_STAGE_REQUEST, true))
		}
	}
	// An MD-walk cannot cross between parts that have no edges between them yet.
	for range min(m.toMix, 2) {
		if m.toMix--; !m.sampleDirectly(false) {
			m.climb(m.newWalk(expanderpb.Stage_STAGE_ROOT_REQUEST, false))
		}
	}
	m.fruitless, m.unaided = m.fruitless+1, true
}

// walksToFill aims at half the shortfall, since other members' walks bring
// edges too, and allows for the walks that will end at a neighbor. Each round
// that brings nothing aims higher, so bad luck does not last.
func (m *Machine) walksToFill() int {
	short, size := m.shortfall(), m.size()
	if short <= 0 {
		return 0
	}
	aim := (short+1)/2 + m.fruitless
	// Among members that have settled, as after a restart, nobody brings the other half.
	if m.unaided && m.fruitless == 0 {
		aim = short + 1
	}
	return min(aim*size/(size-1-m.degree()), 2*m.config.Degree)
}

// planMix notices that the edges were drawn from a much smaller tree than
// today's, as after growth or a merge, and plans a walk for each edge that
// should by now lead to a newcomer.
func (m *Machine) planMix() {
	size, outgrown := m.tree.Size(), 0.0
	for i := range m.edges {
		e := &m.edges[i]
		// A tree that shrinks while the edges hold is only being repaired.
		if m.now < m.lostAt+2*m.config.Suspect {
			e.among = min(e.among, size)
		}
		outgrown += float64(max(size-e.among, 0)) / float64(size) / float64(len(m.edges))
	}
	if m.config.Paced || outgrown < mixShare || !m.mixBudget.Take(m.now) {
		return
	}
	for i := range m.edges {
		m.edges[i].among = size
	}
	m.toMix = int(math.Ceil(outgrown * float64(m.config.Degree)))
	m.wake()
}

// wake restarts the refreshes at their quickest.
func (m *Machine) wake() {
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
