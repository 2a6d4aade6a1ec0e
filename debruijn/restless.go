package debruijn

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// A member is restless from so many hops on. Its count starts again once it has
	// stayed in one place for calmAfter.
	restlessHops = 6
	calmAfter    = 2 * time.Minute
)

// restless remembers how often each member has turned up in a new place.
//
// When a member leaves a group, another may have to take its place. A liar could use that
// to keep the others moving, by hopping from group to group or by coming and going. So the
// rules stop counting a member that does, as BGP damps a route that flaps. They ignore at
// most f, since it may be this member's own view that flaps.
type restless map[member.ID]*whereabouts

type whereabouts struct {
	place Prefix
	hops  int
	// hoppedAt is the time of the last hop, and absent says that the last chart lacked it.
	hoppedAt time.Duration
	absent   bool
	seen     bool
}

// mark takes note of the seats, and marks the most restless. It returns when
// the first of those will have calmed down, or step.Never.
func (r restless) mark(now time.Duration, seats []seat, limit int, last *Chart) (calmAt time.Duration) {
	var suspects []int
	for i, s := range seats {
		w := r[s.ID]
		if w == nil {
			w = &whereabouts{place: s.place}
			r[s.ID] = w
		}
		if now-w.hoppedAt >= calmAfter {
			w.hops = 0
		}
		// A step that the last chart gave it is no hop.
		if w.absent || s.place != w.place && last.next(s.ID, 0).Prefix != s.place {
			w.hops, w.hoppedAt = w.hops+1, now
		}
		if w.place, w.seen = s.place, true; w.hops >= restlessHops {
			suspects = append(suspects, i)
		}
	}
	maps.DeleteFunc(r, func(_ member.ID, w *whereabouts) bool {
		if !w.seen && !w.absent {
			w.hoppedAt = now
		}
		w.absent, w.seen = !w.seen, false
		return w.absent && now-w.hoppedAt > calmAfter
	})
	slices.SortStableFunc(suspects, func(a, b int) int { return cmp.Compare(r[seats[b].ID].hops, r[seats[a].ID].hops) })
	calmAt = step.Never
	for _, i := range suspects[:min(len(suspects), limit)] {
		seats[i].restless, calmAt = true, min(calmAt, r[seats[i].ID].hoppedAt+calmAfter)
	}
	return calmAt
}
