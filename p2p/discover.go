package p2p

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
)

const (
	maintainEvery = time.Second
	// absenceGrace is how long a member may be out of the overlay before others
	// go looking for it. A joiner's record arrives a moment before its links.
	absenceGrace = 3 * time.Second
	// Each member tries an absent one every searchEvery for each searchShare live
	// members, so the cluster as a whole tries it about twice a second.
	searchEvery = 2 * time.Second
	searchShare = 4
	// searchesPerRound bounds the new dials each maintainEvery.
	searchesPerRound = 4
	// Those absent for longAbsence are tried one at a time, or every member that
	// never returns would add to the dials under way. If they are beyond a
	// partition, finding one finds them all.
	longAbsence = time.Minute
	// silence is how long a link to an absent member may have carried nothing
	// before it is taken for the remnant of a partition, and dialled afresh.
	silence = 5 * time.Second
)

// search is the state of looking for one absent member.
type search struct {
	began, at time.Time
	busy      atomic.Bool
}

// maintain runs until the host closes. libp2p never redials, so this does.
func (h *Host) maintain() {
	searches := map[member.ID]*search{}
	ticker := time.NewTicker(maintainEvery)
	defer ticker.Stop()
	for {
		h.tryContacts()
		h.searchAbsent(searches)
		h.closeIdleLinks()
		h.forgetOld()
		select {
		case <-ticker.C:
		case <-h.ctx.Done():
			return
		}
	}
}

func (h *Host) searchAbsent(searches map[member.ID]*search) {
	view := h.view.Load()
	if view == nil {
		return
	}
	var absent []member.ID
	live := 0
	for i := range view.Members {
		if m := &view.Members[i]; m.Live {
			live++
		} else if !m.Left && !m.Revoked {
			absent = append(absent, m.ID)
			continue
		}
		delete(searches, view.Members[i].ID)
	}
	rand.Shuffle(len(absent), func(i, j int) { absent[i], absent[j] = absent[j], absent[i] })
	now, alone, started := time.Now(), h.Connections() == 0, 0
	every := searchEvery * time.Duration(max(1, live/searchShare))
	old := func(s *search) bool { return s != nil && !alone && now.Sub(s.began) > longAbsence }
	tryingOld := slices.ContainsFunc(absent, func(id member.ID) bool { return old(searches[id]) && searches[id].busy.Load() })
	for _, id := range absent {
		s := searches[id]
		if s == nil {
			s = &search{began: now, at: now.Add(absenceGrace + rand.N(every))}
			searches[id] = s
		}
		if started == searchesPerRound || now.Before(s.at) && !alone || tryingOld && old(s) || s.busy.Swap(true) {
			continue
		}
		started, tryingOld = started+1, tryingOld || old(s)
		s.at = now.Add(every/2 + rand.N(every))
		h.spawn(func() {
			defer s.busy.Store(false)
			h.reach(id)
		})
	}
}

// reach connects to a member and offers it to the overlay. It reports success.
func (h *Host) reach(id member.ID) bool {
	l := h.linkTo(id)
	if l != nil && l.isUp() && since(&l.heard) > silence {
		h.closeLink(l)
		l = h.linkTo(id)
	}
	if l == nil || !l.await() {
		return false
	}
	h.receiver.Event(step.Found{Peer: id})
	return true
}

// Connections is the number of members that this one is connected to.
func (h *Host) Connections() (n int) {
	for _, l := range h.allLinks() {
		if l.isUp() {
			n++
		}
	}
	return n
}

// Unreachable says why the last dial of a member failed, if one lately did.
func (h *Host) Unreachable(id member.ID) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failures[id].err
}
