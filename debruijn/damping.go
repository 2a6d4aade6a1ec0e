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
	// A member is damped once it has flapped maxFlaps times. Its count starts again when it has
	// stayed in one place for flapMemory.
	maxFlaps   = 6
	flapMemory = 2 * time.Minute
)

// damping counts each member's flaps: the times that it has come back after an absence, or turned
// up in a place that the chart did not send it to.
//
// When a member leaves a group, another may have to take its place. A liar could use that to keep
// the others moving for ever. So the rules stop counting a member that flaps, as BGP damps a route
// that does. At most f members are damped, since it may be this member's own view that flaps.
type damping map[member.ID]*history

type history struct {
	place Prefix
	flaps int
	// flappedAt is the time of its last flap or disappearance. absent says that the last chart
	// lacked it, and seen that the one being drawn has it.
	flappedAt time.Duration
	absent    bool
	seen      bool
}

// mark counts the flaps since the last chart, and marks as damped the members that flap most, up to
// limit. It returns when the first of those will be released, or step.Never.
func (d damping) mark(now time.Duration, declared []declaration, limit int, last *Chart) (releaseAt time.Duration) {
	var flapping []int
	for i, s := range declared {
		h := d[s.ID]
		if h == nil {
			h = &history{place: s.place}
			d[s.ID] = h
		}
		if now-h.flappedAt >= flapMemory {
			h.flaps = 0
		}
		// A step that the last chart gave it is no flap.
		if h.absent || s.place != h.place && last.next(s.ID, 0).Prefix != s.place {
			h.flaps, h.flappedAt = h.flaps+1, now
		}
		if h.place, h.seen = s.place, true; h.flaps >= maxFlaps {
			flapping = append(flapping, i)
		}
	}
	maps.DeleteFunc(d, func(_ member.ID, h *history) bool {
		if !h.seen && !h.absent {
			h.flappedAt = now
		}
		h.absent, h.seen = !h.seen, false
		return h.absent && now-h.flappedAt > flapMemory
	})
	slices.SortStableFunc(flapping, func(a, b int) int { return cmp.Compare(d[declared[b].ID].flaps, d[declared[a].ID].flaps) })
	releaseAt = step.Never
	for _, i := range flapping[:min(len(flapping), limit)] {
		declared[i].damped, releaseAt = true, min(releaseAt, d[declared[i].ID].flappedAt+flapMemory)
	}
	return releaseAt
}
