package ledger

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
)

// handOffBackoff spaces the rounds of a hand-off while they fail. Its first wait lets the news
// of a split or merge spread.
var handOffBackoff = timer.Backoff{First: 250 * time.Millisecond, Max: 30 * time.Second}

// This file is the hand-off, by which a holder gets rid of entries that are no longer its group's.
// It may have the only copy, as after a partition. So it deletes an entry only when a quorum of
// the new holders have it on disk, and at least 2f+1, of which f+1 are honest.
//
// Two members cannot each delete an entry on the other's word. A member confirms only entries of
// its own group, and counts only confirmations that it asked for since its group last changed.

func (h *holder) restartHandOff() {
	h.failedRounds = 0
	h.nextRound(handOffBackoff.First)
}

func (h *holder) nextRound(wait time.Duration) {
	maps.DeleteFunc(h.sessions, func(key sessionKey, _ *session) bool { return key.handOff })
	h.round++
	h.inRound(wait, h.startRound)
}

// inRound does something later, unless the round has ended by then.
func (h *holder) inRound(wait time.Duration, do func()) {
	round := h.round
	h.after(wait, func() {
		if round == h.round && h.group != nil {
			do()
		}
	})
}

func (h *holder) stray(about subject) bool { return about.within(h.group.Prefix) == 0 }

// startRound serves the holders of one subject, chosen at random so that none holds up the rest.
func (h *holder) startRound() {
	strays, round := h.store.subjects(h.stray), h.round
	if len(strays) == 0 {
		return
	}
	h.findHolders(strays[h.env.Rand.IntN(len(strays))], func(dest *holding) {
		if round == h.round {
			h.handTo(dest, h.store.ids(slices.DeleteFunc(strays, func(s subject) bool { return !dest.holds(s) })))
		}
	})
}

func (h *holder) handTo(dest *holding, ids []entryID) {
	confirmed := map[entryID]int{}
	for _, g := range dest.groups {
		for i := 0; g != nil && i < len(g.Members); i++ {
			if key := (sessionKey{g.Members[i].ID, true}); h.sessions[key] == nil && key.peer != h.env.Self {
				h.openSession(key, &session{number: h.env.Rand.Uint64(), prefix: g.Prefix, ids: ids, kept: func(id entryID) { confirmed[id]++ }})
			}
		}
	}
	needed := max(dest.quorum(), 2*h.env.Cluster.Faults+1)
	var review func()
	review = func() {
		busy := slices.ContainsFunc(dest.holders, func(id member.ID) bool { return h.sessions[sessionKey{id, true}] != nil })
		done := slices.DeleteFunc(slices.Clone(ids), func(id entryID) bool { return confirmed[id] < needed })
		if busy && len(done) < len(ids) {
			h.inRound(handOffBackoff.First, review)
			return
		}
		for _, id := range done {
			h.store.remove(id, h.out)
		}
		if len(done) > 0 {
			h.failedRounds = 0
			h.nextRound(0)
		} else {
			h.failedRounds++
			h.nextRound(handOffBackoff.Wait(h.failedRounds))
		}
	}
	h.inRound(handOffBackoff.First/2, review)
}
