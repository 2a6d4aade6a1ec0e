package broadcast

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/slot"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire/broadcastpb"
)

// stallLimit is how long a batch that neighbors have delivered may wait here for
// an earlier stream that they do not offer, and how long a gap waits for a member
// that is short of neighbors to find more.
const stallLimit = 30 * time.Second

// takeGone notes a neighbor's word that retention removed what was asked for.
func (m *Machine) takeGone(w *want, gone *broadcastpb.Gone) {
	c := slot.Read(gone.Last)
	if c == nil || c.Stream != w.id || m.router.View().Lookup(c.Source) == nil || m.forgotten(c) || !c.Verify(m.env.Cluster) {
		return
	}
	// The source's own signature bounds how much can be missing.
	w.asked.first = min(gone.First, c.Seq+1)
	w.last = c
}

// skipGone gives up on batches that no neighbor would serve, as far as enough of
// them to include an honest one say that they are gone.
func (m *Machine) skipGone(now time.Duration, w *want, out *step.Output) bool {
	gone := slices.DeleteFunc(slices.Clone(w.offers), func(o *offer) bool { return o.first <= m.head(w.id)+1 })
	if len(gone) == 0 || len(gone) < m.witnesses() || m.expectsNeighbors(now) || m.forgotten(w.last) {
		return false
	}
	if len(gone) < len(w.offers) && w.pause < maxPause {
		return false // the others may only be busy
	}
	// Skip no further than the neighbor that keeps the most. Each is believed
	// once, or a liar could lead this member through the gap a batch at a time.
	slices.SortStableFunc(gone, func(a, b *offer) int { return cmp.Compare(a.first, b.first) })
	vouched := len(gone) - m.witnesses()
	i := slices.IndexFunc(gone[:vouched], func(o *offer) bool { return !slices.Contains(w.believed, o.peer.id) })
	if i < 0 {
		i = vouched
	} else {
		w.believed = append(w.believed, gone[i].peer.id)
	}
	m.skip(now, m.stream(now, w.last), gone[i].first, out)
	return true
}

// expectsNeighbors reports whether all of this member's neighbors could be liars
// while the overlay may yet bring more, as just after a start.
func (m *Machine) expectsNeighbors(now time.Duration) bool {
	return len(m.peers) <= m.config.Faults && len(m.router.View().Members) > len(m.peers)+1 && now-m.rewiredAt < stallLimit
}

// reviewBlocked looks at a stream whose next batch is here but has not been
// delivered, although neighbors have delivered it.
func (m *Machine) reviewBlocked(now time.Duration, s *stream, w *want, out *step.Output) {
	e := s.entries[s.head+1]
	after := e.claim.AfterStream
	if now-max(s.moved, e.arrived) < stallLimit || !m.waitsForEarlier(s) || m.head(after) >= e.claim.AfterSeq {
		return
	}
	if earlier := m.streams[after]; earlier != nil && now-earlier.moved < stallLimit {
		return
	}
	silent := 0
	for _, o := range w.offers {
		if m.wants[after].offerOf(o.peer) == nil {
			silent++
		}
	}
	if silent >= m.witnesses() {
		// An honest neighbor is past the earlier stream, yet offers none of it:
		// it has forgotten that stream, as every member does in the end.
		out.Deliver(step.Delivery{
			Source: s.source.id, Guarantee: e.claim.Guarantee, Stream: after,
			Seq: m.head(after) + 1, Lost: e.claim.AfterSeq - m.head(after),
		})
		s.unchained = true
		m.advance(now, s, out)
	}
}
