package broadcast

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/slot"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire/broadcastpb"
)

// stallLimit is how long a batch that neighbors have delivered may wait here for
// an earlier stream that none of them offers.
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
	var firsts []uint64
	for _, o := range w.offers {
		if o.first > m.head(w.id)+1 {
			firsts = append(firsts, o.first)
		}
	}
	if len(firsts) == 0 || len(firsts) < m.witnesses() || m.forgotten(w.last) {
		return false
	}
	if len(firsts) < len(w.offers) && w.pause < maxPause {
		return false // the others may only be busy
	}
	// Skip no further than the neighbor that keeps the most.
	m.skip(now, m.stream(now, w.last), slices.Min(firsts), out)
	return true
}

// reviewBlocked looks at a stream whose next batch is here but has not been
// delivered, although neighbors have delivered it.
func (m *Machine) reviewBlocked(now time.Duration, s *stream, w *want, out *step.Output) {
	e := s.entries[s.head+1]
	if now-max(s.moved, e.arrived) < stallLimit || len(w.offers) < m.witnesses() {
		return
	}
	after := e.claim.AfterStream
	if m.waitsForEarlier(s) && m.wants[after] == nil {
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
