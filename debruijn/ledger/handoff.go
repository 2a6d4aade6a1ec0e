package ledger

import (
	"maps"
	"math/bits"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/member"
)

const (
	// handOffDelay lets the news of a split or merge spread first.
	handOffDelay = 250 * time.Millisecond
	allPoints    = 1<<copies - 1
)

// handOff is how a member gets rid of subjects that are no longer its group's.
// It deletes one only after a quorum in each of its groups has it on disk, since
// after a restart of the whole cluster it may have the only copy.
type handOff struct {
	// handed has a bit for each point at which a subject is known to be safe.
	// It holds only while the member's prefix stays the same: otherwise two
	// members could each rely on the other.
	handed map[subject]uint32
	// round changes whenever what is under way stops counting.
	round int
}

func (m *Machine) restartHandOff() {
	m.handOff.handed = map[subject]uint32{}
	maps.DeleteFunc(m.sessions, func(key sessionKey, _ *session) bool { return key.handOff })
	m.nextRound(handOffDelay)
}

func (m *Machine) nextRound(wait time.Duration) {
	m.handOff.round++
	round := m.handOff.round
	m.after(wait, func() {
		if round == m.handOff.round && m.group != nil {
			m.startRound(round)
		}
	})
}

func (m *Machine) stray(about subject) bool { return about.within(m.group.Prefix) == 0 }

// startRound serves one group, chosen at random so that none holds up the rest.
func (m *Machine) startRound(round int) {
	strays := m.store.subjects(m.stray)
	if len(strays) == 0 {
		return
	}
	about := strays[m.env.Rand.IntN(len(strays))]
	point := about.point(bits.TrailingZeros32(^m.handOff.handed[about]))
	m.locate(point, func(g *debruijn.Group) {
		switch {
		case round != m.handOff.round:
		case g == nil || g.Has(m.env.Self):
			m.nextRound(handOffDelay)
		default:
			m.handTo(g, round)
		}
	})
}

func (m *Machine) handTo(g *debruijn.Group, round int) {
	subjects := m.store.subjects(func(s subject) bool { return m.stray(s) && s.within(g.Prefix)&^m.handOff.handed[s] != 0 })
	ids, missing := m.store.ids(subjects), member.Quorum(len(g.Members))
	done := func() {
		if missing--; missing != 0 || round != m.handOff.round {
			return
		}
		for _, about := range subjects {
			if m.handOff.handed[about] |= about.within(g.Prefix); m.handOff.handed[about] == allPoints {
				delete(m.handOff.handed, about)
				m.store.remove(about, m.out)
			}
		}
		m.nextRound(0)
	}
	for _, c := range g.Members {
		m.out.Meet(c.ID, c.Addrs)
		m.openSession(sessionKey{c.ID, true}, &session{number: m.env.Rand.Uint64(), prefix: g.Prefix, ids: ids, done: done})
	}
	m.watchRound(g, round)
}

// watchRound moves on once the sessions have ended short of a quorum.
func (m *Machine) watchRound(g *debruijn.Group, round int) {
	m.after(handOffDelay, func() {
		if round != m.handOff.round {
			return
		}
		for _, c := range g.Members {
			if m.sessions[sessionKey{c.ID, true}] != nil {
				m.watchRound(g, round)
				return
			}
		}
		m.nextRound(0)
	})
}
