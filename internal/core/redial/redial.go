// Package redial decides whom a member dials, and when, to find its cluster again:
// the members that its directory shows as absent, and its join addresses. The daemon
// and the simulator both follow it. Nothing here locks, dials or reads a clock.
package redial

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// Round is how often a driver asks what is due.
	Round = time.Second
	// DialTimeout is how long a dial that gets no answer takes.
	DialTimeout = 8 * time.Second
	// Silence is how long a link to an absent member may have carried nothing
	// before it is taken for the remnant of a partition, and dialled afresh.
	Silence = 5 * time.Second
	// IdleTimeout closes the connections that walks and old links leave behind.
	IdleTimeout = 15 * time.Second

	// absenceGrace is how long a member may be out of the overlay before others
	// go looking for it. A joiner's record arrives a moment before its links.
	absenceGrace = 3 * time.Second
	// Each member tries an absent one about once in searchEvery × (live members / searchShare). So
	// the cluster as a whole tries it about twice a second, whatever its size.
	searchEvery = 2 * time.Second
	searchShare = 4
	// searchesPerRound bounds the new dials each Round.
	searchesPerRound = 4
	// Those absent for longAbsence are tried one at a time, or every member that
	// never returns would add to the dials under way. If they are beyond a
	// partition, finding one finds them all.
	longAbsence = time.Minute
	// A member that has neighbors tries a failing join address only this often.
	settledJoinEvery = 15 * time.Second
)

// Searches is the state of looking for the absent members.
type Searches struct {
	rand     *rand.Rand
	byMember map[member.ID]*search
}

type search struct {
	began, at time.Duration
	busy      bool
}

// NewSearches returns the state of a member that has looked for nobody.
func NewSearches(r *rand.Rand) *Searches { return &Searches{r, map[member.ID]*search{}} }

// Due returns the members to dial in this round. The driver calls Done for each when
// its dial ends. A member that is alone, with no connection at all, does not wait.
func (s *Searches) Due(now time.Duration, view *step.View, alone bool) (due []member.ID) {
	absent, live := s.listAbsent(view)
	s.rand.Shuffle(len(absent), func(i, j int) { absent[i], absent[j] = absent[j], absent[i] })
	every := searchEvery * time.Duration(max(1, live/searchShare))
	jitter := func() time.Duration { return time.Duration(s.rand.Int64N(int64(every))) }
	old := func(x *search) bool { return x != nil && !alone && now-x.began > longAbsence }
	tryingOld := slices.ContainsFunc(absent, func(id member.ID) bool { return old(s.byMember[id]) && s.byMember[id].busy })
	for _, id := range absent {
		x := s.byMember[id]
		if x == nil {
			x = &search{began: now, at: now + absenceGrace + jitter()}
			s.byMember[id] = x
		}
		if len(due) == searchesPerRound || now < x.at && !alone || tryingOld && old(x) || x.busy {
			continue
		}
		due, tryingOld = append(due, id), tryingOld || old(x)
		x.at, x.busy = now+every/2+jitter(), true
	}
	return due
}

// listAbsent returns the members that are absent, and counts the live ones. It ends the searches
// for those that are back, or gone for good.
func (s *Searches) listAbsent(view *step.View) (absent []member.ID, live int) {
	for i := 0; view != nil && i < len(view.Members); i++ {
		m := &view.Members[i]
		if m.Live {
			live++
		} else if m.Present() {
			absent = append(absent, m.ID)
			continue
		}
		delete(s.byMember, m.ID)
	}
	return absent, live
}

// Done says that the dial of id has ended, whether or not it succeeded.
func (s *Searches) Done(id member.ID) {
	if x := s.byMember[id]; x != nil {
		x.busy = false
	}
}

// Contact is the state of one join address.
type Contact struct {
	// ID is who last answered there.
	ID member.ID
	// Busy says that a dial is under way. Tried is when the last one ended.
	Busy  bool
	Tried time.Duration
	// Failed says that the last dial failed, and Own that this member itself answered.
	Failed, Own bool
}

// Due reports whether to dial the address now: its member is not in this one's overlay.
func (c *Contact) Due(now time.Duration, view *step.View, hasNeighbors bool) bool {
	known, settled := view.Lookup(c.ID), hasNeighbors && c.Failed || c.Own
	return !c.Busy && (known == nil || !known.Live) && (!settled || now-c.Tried >= settledJoinEvery)
}
