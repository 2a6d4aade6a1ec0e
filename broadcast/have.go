package broadcast

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

const (
	// Changes are gathered for announceAfter, and then told to so many neighbors, in
	// turn. A member that is behind all its neighbors hears from as many, on average.
	announceAfter = time.Second
	toldPerRound  = 2

	headsPerFrame = 4096
	// headCost is what one head in a full list costs the neighbor's budget.
	headCost = 4 << 10
)

// A new neighbor is sent a summary at once, and then after each of these waits. That makes
// up for any announcement that was lost.
var summaryAfter = timer.Backoff{First: 500 * time.Millisecond, Max: 16 * time.Second}

// peer is what a member keeps about one neighbor.
type peer struct {
	id         member.ID
	limiter    ratelimit.Limiter
	mutedUntil time.Duration
	summary    timer.Retry
	// told is the number of the last change that it has been sent.
	told uint64
	// since is when it became a neighbor, and heardAt when it last said what it has.
	since, heardAt time.Duration
	offers         int
	offersBy       map[member.ID]int
	// fetches are under way, and unmet is how many in a row it has not met.
	fetches, unmet int
	size           fetch.Size
	// known says that its streams have been compared with this member's, since its link
	// came up at linkedAt.
	known    bool
	linkedAt time.Duration
	// listed counts the heads of the list that is arriving, as long as none is wanted.
	// settled is the summary of its last list in which none was.
	listed  uint32
	settled uint64
	// following is how far the neighbor has got in each of this member's send queues.
	following [2]struct {
		seq uint64
		at  time.Duration
	}
}

func (m *Machine) setPeers(now time.Duration, overlay step.Neighbors) {
	m.overlay = overlay
	for id, p := range m.peers {
		if !m.router.IsNeighbor(id) {
			delete(m.peers, id)
			m.withdrawOffers(p)
		}
	}
	for _, id := range overlay.IDs {
		if m.peers[id] == nil {
			m.peers[id] = &peer{id: id, limiter: ratelimit.New(serveRate, serveBurst), told: m.changes, since: now, offersBy: map[member.ID]int{}}
			m.greet(now, id)
		}
	}
}

func (m *Machine) greet(now time.Duration, id member.ID) {
	if p := m.peers[id]; p != nil {
		p.summary, p.known, p.linkedAt = timer.Retry{At: now}, false, now
		m.upkeep.Set(now)
	}
}

func (m *Machine) noteChange(now time.Duration, s *stream) {
	if len(m.changed) == 0 {
		m.announceAt = now + announceAfter
		m.upkeep.Set(m.announceAt)
	}
	m.changes++
	m.changed[s.id], s.change = s, m.changes
}

// announce tells the neighbors of recent changes, and sends the summaries due.
func (m *Machine) announce(now time.Duration, out *step.Output) {
	if len(m.changed) > 0 && m.announceAt <= now {
		m.tellNews(out)
		m.announceAt = now + announceAfter
	}
	if len(m.changed) > 0 {
		m.upkeep.Set(m.announceAt)
	}
	for _, id := range m.router.Neighbors() {
		p := m.peers[id]
		if p.summary.Due(now, summaryAfter) {
			out.Send(id, wire.Encode(&broadcastpb.Frame{Have: &broadcastpb.Have{Summary: &m.summary, Settled: p.settled}}))
			// Rounding lets a member at rest wake once for all its neighbors.
			p.summary.At = p.summary.At.Round(p.summary.At - now)
		}
		m.upkeep.Set(p.summary.At)
	}
}

// tellNews serves the neighbors whose turn it is. The source of a changed stream
// never waits for its turn, since it paces itself by what it hears.
func (m *Machine) tellNews(out *step.Output) {
	pacing := map[member.ID]uint64{}
	for _, s := range m.changed {
		pacing[s.source.id] = max(pacing[s.source.id], s.change)
	}
	var peers []*peer
	for _, id := range m.router.Neighbors() {
		peers = append(peers, m.peers[id])
	}
	// Ties are broken by chance, or all members would tell the same neighbors first.
	m.env.Rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	slices.SortStableFunc(peers, func(a, b *peer) int { return cmp.Compare(a.told, b.told) })
	toldToAll := m.changes
	for turn, p := range peers {
		if turn >= toldPerRound && pacing[p.id] <= p.told {
			toldToAll = min(toldToAll, p.told)
			continue
		}
		for _, frame := range m.encodeHeads(m.changed, p.told, false) {
			out.Send(p.id, frame)
		}
		p.told = m.changes
	}
	maps.DeleteFunc(m.changed, func(_ step.Stream, s *stream) bool { return s.change <= toldToAll })
}

// encodeHeads describes the streams that have changed after the given change, or
// with zero all of them.
func (m *Machine) encodeHeads(streams map[step.Stream]*stream, after uint64, isList bool) (frames [][]byte) {
	wanted := slices.DeleteFunc(sortedStreams(streams), func(id step.Stream) bool {
		return after > 0 && streams[id].change <= after || m.withdrawn(streams[id].last)
	})
	for ids := range slices.Chunk(wanted, headsPerFrame) {
		have := &broadcastpb.Have{}
		if isList {
			have.Part = &broadcastpb.ListPart{Summary: m.summary, Offset: uint32(len(frames) * headsPerFrame), Total: uint32(len(wanted))}
		}
		for _, id := range ids {
			s := streams[id]
			tip := s.last
			if e := s.entries[s.tip]; e != nil {
				tip = e.header
			}
			have.Heads = append(have.Heads, &broadcastpb.Head{
				Stream: s.id[:], Seq: s.head, Tip: tip.Seq, TipDigest: shortDigest(tip), Source: s.source.id[:],
			})
		}
		frames = append(frames, wire.Encode(&broadcastpb.Frame{Have: have}))
	}
	return frames
}

func (m *Machine) takeHave(now time.Duration, p *peer, have *broadcastpb.Have, out *step.Output) {
	if len(have.Heads) > headsPerFrame {
		m.reject(now, p.id, out)
		return
	}
	p.heardAt = now
	wanted := false
	for _, head := range have.Heads {
		wanted = m.takeHead(now, p, head, out) || wanted
	}
	if part := have.Part; part != nil {
		p.takeListPart(part, len(have.Heads), wanted)
	}
	if have.Summary != nil && (*have.Summary == m.summary || *have.Summary == p.settled) {
		p.known = true
	}
	// Summaries can differ for good: over a revoked source, or one that equivocated.
	differs := have.Summary != nil && *have.Summary != m.summary && have.Settled != m.summary
	if differs && p.limiter.Allow(now, serveCost+headCost*len(m.streams)) {
		for _, frame := range m.encodeHeads(m.streams, 0, true) {
			out.Send(p.id, frame)
		}
	}
}

// takeHead reports whether p has something in the stream that this member wants.
func (m *Machine) takeHead(now time.Duration, p *peer, head *broadcastpb.Head, out *step.Output) bool {
	if len(head.Stream) != len(step.Stream{}) || head.Seq > slot.MaxSeq {
		return false
	}
	id := step.Stream(head.Stream)
	if s := m.streams[id]; s != nil {
		m.compare(now, p, s, head, out)
	}
	for i, o := range m.sendQueues {
		if o.stream == id && head.Seq != p.following[i].seq {
			p.following[i].seq, p.following[i].at = head.Seq, now
		}
	}
	wanted := m.config.Repair && head.Seq > m.head(id) && !m.refused[id]
	if source, _ := member.IDFrom(head.Source); wanted {
		m.takeOffer(now, p, id, source, head.Seq)
	}
	return wanted
}

func (p *peer) takeListPart(part *broadcastpb.ListPart, heads int, wanted bool) {
	p.known = p.known || part.Offset+uint32(heads) == part.Total
	if part.Offset == 0 {
		p.listed = 0
	}
	if wanted || part.Offset != p.listed {
		p.listed = 0
	} else if p.listed += uint32(heads); p.listed == part.Total {
		p.settled = part.Summary
	}
}
