package broadcast

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// A gap is this member's record that it will never get some batches, because retention has
// removed them everywhere. It cannot be undone, so it takes the word of a weak quorum: f+1
// neighbors, with the cluster's f. (confirmed lists the few cases in which less will do.)
//
// Say f is 1, and this member has delivered a stream up to batch 10. Neighbor A answers a
// fetch of batch 11 with "gone, I start at 50", and B with "gone, I start at 30".
//
//   - A alone could be lying. A and B are a weak quorum: one of them is honest (confirmed).
//   - Neighbor C has offered the stream and not answered yet. It may still have batch 11,
//     so the member waits until C has had a fair chance (awaitsNeighbor).
//   - It then skips only to 30, since B can serve the rest, and its log shows that batches
//     11 to 29 are lost (skipGone).
//   - With a third answer, from a liar that says "I start at 12", it would skip to 12 first.
//     The liar could then say 13, and 14, until retention had outrun the member. So as long
//     as a weak quorum answers besides it, a neighbor is believed only once about one gap.

// stallLimit is how long a batch that neighbors have delivered may wait here for an
// earlier stream, and a gap for more members to confirm it.
const stallLimit = 30 * time.Second

// listTimeout is how long a gap waits for a new neighbor to say what it has.
const listTimeout = 20 * time.Second

// inquiry is what a want has learnt about a gap, since its last batch was served.
type inquiry struct {
	// begun is when a neighbor first spoke of the gap, or zero.
	begun time.Duration
	// failed lists who has offered the batches and left too many fetches unmet.
	failed []member.ID
	// believed lists who has had the gap cut short.
	believed []member.ID
}

// noteFailed remembers the offers that are about to be dropped, since they may come again.
func (w *want) noteFailed() {
	for _, o := range w.offers {
		if o.unmet >= maxUnmet && !slices.Contains(w.failed, o.peer.id) {
			w.failed = append(w.failed, o.peer.id)
		}
	}
}

// mayServe reports whether o's neighbor has yet to have a fair chance to serve the batch
// after head. One that fails whatever it is asked for is not worth waiting for.
func (w *want) mayServe(o *offer, head uint64) bool {
	return o.head > head && !o.saysGone(head) && !slices.Contains(w.failed, o.peer.id) && o.peer.unmet < 2*maxUnmet
}

// awaitsNeighbor reports whether a neighbor may still turn out to retain the next batch.
func (m *Machine) awaitsNeighbor(now time.Duration, w *want) bool {
	for _, p := range m.peers {
		switch o := w.offerOf(p); {
		case o == nil && !p.known && now-min(p.linkedAt, w.begun) < listTimeout:
			return true
		case o != nil && !o.saysGone(m.head(w.id)) && (w.pause() < repairPause.Max || w.mayServe(o, m.head(w.id))):
			return true
		}
	}
	return false
}

// takeGone notes a neighbor's word that retention removed what was asked for.
func (m *Machine) takeGone(now time.Duration, w *want, o *offer, gone *broadcastpb.Gone) {
	c := slot.Read(gone.Last)
	if c == nil || c.Stream != w.id || m.router.View().Lookup(c.Source) == nil || !c.Verify(m.env.Cluster) {
		return
	}
	// The source's own signature bounds how much can be missing.
	o.first, w.begun = min(gone.First, c.Seq+1), cmp.Or(w.begun, now)
	if w.last == nil || c.Seq > w.last.Seq {
		w.last = c
	}
	if link := slot.Read(gone.Link); w.link == nil && link != nil && link.Stream == w.id && link.AfterSeq > 0 && link.Verify(m.env.Cluster) {
		w.link = link
	}
}

// skipGone gives up on batches that no neighbor would serve, as far as enough of
// them to include an honest one say that they are gone.
func (m *Machine) skipGone(now time.Duration, w *want, out *step.Output) bool {
	gone := slices.DeleteFunc(slices.Clone(w.offers), func(o *offer) bool { return !o.saysGone(m.head(w.id)) })
	if len(gone) == 0 || m.refuses(w.last) || !m.confirmed(now, w, w.last, gone) || m.awaitsNeighbor(now, w) {
		return false
	}
	if m.head(w.id) == 0 && w.link != nil {
		if !m.follows(w.link) && !m.giveUpEarlier(now, w, w.link, w.since, out) {
			if source := m.source(w.link.Source); !w.linked {
				w.linked, source.linked = true, append(source.linked, w)
			}
			return false
		}
		keepLink(w.link, out)
	}
	w.linked = false
	// Skip no further than the neighbor that keeps the most. One that has been
	// believed is passed over, if a weak quorum remains without it.
	slices.SortStableFunc(gone, func(a, b *offer) int { return cmp.Compare(a.first, b.first) })
	vouched := max(len(gone)-m.weakQuorum(), 0)
	i := slices.IndexFunc(gone[:vouched], func(o *offer) bool { return !slices.Contains(w.believed, o.peer.id) })
	if i < 0 {
		i = vouched
	} else {
		w.believed = append(w.believed, gone[i].peer.id)
	}
	s := m.stream(now, w.last)
	if s.last.Seq < w.last.Seq {
		s.last = w.last // to show the next member that asks how far the stream went
	}
	m.skip(now, s, gone[i].first, out)
	return true
}

// weakQuorum is how many neighbors it takes to include an honest one.
func (m *Machine) weakQuorum() int { return m.router.View().WeakQuorum(m.config.Faults, m.overlay) }

// confirmed reports whether the word of some of w's offers is enough to record a gap
// in the messages of c's source. Besides a weak quorum, these will do: more replicas than
// may lie; the source of a signed stream; and all who offer, if unopposed for stallLimit.
func (m *Machine) confirmed(now time.Duration, w *want, c *slot.SignedHeader, saying []*offer) bool {
	var ids []member.ID
	saidAt := now
	for _, o := range saying {
		ids = append(ids, o.peer.id)
		saidAt = min(saidAt, o.goneSince)
	}
	// Under signed, a source that lies gains nothing by disowning its own messages.
	if len(ids) >= m.weakQuorum() || m.replicas.Vouch(ids) || c.Guarantee == step.Signed && slices.Contains(ids, c.Source) {
		return true
	}
	// A batch that is here may be waiting for its certificate everywhere. Only its source can tell.
	if s := m.streams[w.id]; s != nil && s.entries[s.head+1] != nil && !s.entries[s.head+1].complete() && !slices.Contains(ids, c.Source) {
		return false
	}
	// Too few may be able to speak, as when several members join at once. If everybody is
	// live and enough neighbors are heard, one that had the batches would offer them.
	heard := 0
	for _, p := range m.peers {
		if now-p.heardAt < summaryAfter.Max*3/2 && now-p.since >= stallLimit {
			heard++
		}
	}
	return len(ids) == len(w.offers) && now-max(saidAt, w.since, m.someoneAwayAt) >= stallLimit && m.router.View().AllLive() && heard >= m.weakQuorum()
}

// wakeLinked looks again at the gaps that waited for s.
func (m *Machine) wakeLinked(now time.Duration, s *stream) {
	s.source.linked = slices.DeleteFunc(s.source.linked, func(w *want) bool {
		ready := w.link.AfterStream == s.id && m.follows(w.link)
		if ready && w.line.InFlight() == 0 {
			w.at = now
			m.upkeep.Set(now)
		}
		return ready
	})
}

// reviewBlocked looks at a stream whose next batch is here but has not been
// delivered, although neighbors have delivered it.
func (m *Machine) reviewBlocked(now time.Duration, s *stream, w *want, out *step.Output) {
	if e := s.entries[s.head+1]; m.waitsForEarlier(s) && m.giveUpEarlier(now, w, e.header, max(s.moved, e.arrived), out) {
		s.unchained = true
		m.advance(now, s, out)
	}
}

// giveUpEarlier records a gap for the stream that a first batch names, if it has waited
// for that long enough, and the neighbors have forgotten it, as all do in the end.
func (m *Machine) giveUpEarlier(now time.Duration, w *want, first *slot.SignedHeader, since time.Duration, out *step.Output) bool {
	after := first.AfterStream
	if earlier := m.streams[after]; earlier != nil && earlier.head > 0 {
		since = max(since, earlier.moved)
	}
	// If the head is there, a liar has named a stream of another source or guarantee.
	if now-since < stallLimit || m.head(after) >= first.AfterSeq {
		return false
	}
	// Whoever is past the earlier stream has it, or has forgotten it. A fetch shows which.
	var forgot []*offer
	for _, o := range w.offers {
		if earlier := m.wants[after].offerOf(o.peer); m.refused[after] || earlier != nil && earlier.forgotten {
			forgot = append(forgot, o)
		} else {
			m.takeOffer(now, o.peer, after, first.Source, first.AfterSeq)
		}
		if earlier := m.wants[after].offerOf(o.peer); earlier != nil {
			earlier.implied = true
		}
	}
	if len(forgot) == 0 || !m.confirmed(now, w, first, forgot) {
		return false
	}
	out.Deliver(step.Delivery{
		Source: first.Source, Guarantee: first.Guarantee, Stream: after, Seq: m.head(after) + 1, Lost: first.AfterSeq - m.head(after),
	})
	return true
}
