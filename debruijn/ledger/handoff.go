package ledger

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

const (
	// handOffDelay lets the news of a split or merge spread first. It doubles up to
	// maxHandOffDelay while rounds fail.
	handOffDelay    = 250 * time.Millisecond
	maxHandOffDelay = 30 * time.Second
)

// handOff is how a member gets rid of entries that are no longer its group's. It may have the
// only copy, as after a partition. So it deletes one only when a quorum of its holders have it
// on disk, and at least 2f+1, of which f+1 are honest.
//
// Two members cannot each delete on the other's word. A member confirms only entries of its
// own group, and counts only confirmations that it asked for since its group last changed.
type handOff struct {
	// round changes whenever what is under way stops counting.
	round int
	wait  time.Duration
}

func (m *Machine) restartHandOff() {
	m.handOff.wait = handOffDelay
	m.nextRound(handOffDelay)
}

func (m *Machine) nextRound(wait time.Duration) {
	maps.DeleteFunc(m.sessions, func(key sessionKey, _ *session) bool { return key.handOff })
	m.handOff.round++
	m.inRound(wait, m.startRound)
}

// inRound does something later, unless the round has ended by then.
func (m *Machine) inRound(wait time.Duration, do func()) {
	round := m.handOff.round
	m.after(wait, func() {
		if round == m.handOff.round && m.group != nil {
			do()
		}
	})
}

func (m *Machine) stray(about subject) bool { return about.within(m.group.Prefix) == 0 }

// startRound serves the holders of one subject, chosen at random so that none holds up the rest.
func (m *Machine) startRound() {
	strays, round := m.store.subjects(m.stray), m.handOff.round
	if len(strays) == 0 {
		return
	}
	m.findHolders(strays[m.env.Rand.IntN(len(strays))], func(h *holding) {
		if round == m.handOff.round {
			m.handTo(h, m.store.ids(slices.DeleteFunc(strays, func(s subject) bool { return !h.holds(s) })))
		}
	})
}

func (m *Machine) handTo(h *holding, ids []entryID) {
	confirmed := map[entryID]int{}
	for _, g := range h.groups {
		for i := 0; g != nil && i < len(g.Members); i++ {
			if key := (sessionKey{g.Members[i].ID, true}); m.sessions[key] == nil && key.peer != m.env.Self {
				m.openSession(key, &session{number: m.env.Rand.Uint64(), prefix: g.Prefix, ids: ids, kept: func(id entryID) { confirmed[id]++ }})
			}
		}
	}
	needed := max(h.quorum(), 2*m.env.Cluster.Faults+1)
	var review func()
	review = func() {
		safe := func(id entryID) bool { return confirmed[id] >= needed }
		busy := slices.ContainsFunc(h.holders, func(id member.ID) bool { return m.sessions[sessionKey{id, true}] != nil })
		left := slices.DeleteFunc(slices.Clone(ids), safe)
		if busy && len(left) > 0 {
			m.inRound(handOffDelay, review)
			return
		}
		for _, id := range ids {
			if safe(id) {
				m.store.remove(id, m.out)
			}
		}
		if len(left) < len(ids) {
			m.handOff.wait = handOffDelay
			m.nextRound(0)
		} else {
			m.handOff.wait = min(2*m.handOff.wait, maxHandOffDelay)
			m.nextRound(m.handOff.wait)
		}
	}
	m.inRound(handOffDelay/2, review)
}
