package broadcast

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/budget"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/slot"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/broadcastpb"
)

const (
	// Changes are gathered for announceAfter, and then told to so many neighbors, in
	// turn. A member that is behind all its neighbors hears from as many, on average.
	announceAfter = time.Second
	toldPerRound  = 2
	// A new neighbor is sent a summary at once, and then after a wait that doubles
	// up to lastCheck. That mends whatever a lost announcement left.
	firstCheck = 500 * time.Millisecond
	lastCheck  = 16 * time.Second

	headsPerFrame = 4096
	// headCost is what one head in a full list costs the neighbor's budget.
	headCost = 4 << 10
)

// peer is what a member keeps about one neighbor.
type peer struct {
	id            member.ID
	budget        budget.Budget
	mutedUntil    time.Duration
	checkAt, wait time.Duration
	// told is the number of the last change that it has been sent.
	told    uint64
	offers  int
	fetches int
	// following is how far the neighbor has got in each of this member's outlets.
	following [2]struct {
		seq uint64
		at  time.Duration
	}
}

func (m *Machine) setPeers(now time.Duration, ids []member.ID) {
	m.rewiredAt = now
	for id, p := range m.peers {
		if !m.router.IsNeighbor(id) {
			delete(m.peers, id)
			m.withdrawOffers(p)
		}
	}
	for _, id := range ids {
		if m.peers[id] == nil {
			m.peers[id] = &peer{id: id, budget: budget.New(serveRate, serveBurst), told: m.changes}
			m.greet(now, id)
		}
	}
}

func (m *Machine) greet(now time.Duration, id member.ID) {
	if p := m.peers[id]; p != nil {
		p.checkAt, p.wait = now, firstCheck
		m.due(now)
	}
}

func (m *Machine) noteChange(now time.Duration, s *stream) {
	if len(m.changed) == 0 {
		m.announceAt = now + announceAfter
		m.due(m.announceAt)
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
		m.due(m.announceAt)
	}
	for _, id := range m.router.Neighbors() {
		p := m.peers[id]
		if p.checkAt <= now {
			out.Send(id, wire.Encode(&broadcastpb.Frame{Have: &broadcastpb.Have{Summary: &m.summary}}))
			// Rounding lets a member at rest wake once for all its neighbors.
			p.checkAt, p.wait = (now + p.wait).Round(p.wait), min(2*p.wait, lastCheck)
		}
		m.due(p.checkAt)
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
		for _, frame := range encodeHeads(m.changed, p.told) {
			out.Send(p.id, frame)
		}
		p.told = m.changes
	}
	maps.DeleteFunc(m.changed, func(_ step.Stream, s *stream) bool { return s.change <= toldToAll })
}

// encodeHeads describes the streams that have changed after the given change, or
// with zero all of them.
func encodeHeads(streams map[step.Stream]*stream, after uint64) (frames [][]byte) {
	wanted := slices.DeleteFunc(sortedStreams(streams), func(id step.Stream) bool { return after > 0 && streams[id].change <= after })
	for ids := range slices.Chunk(wanted, headsPerFrame) {
		have := &broadcastpb.Have{}
		for _, id := range ids {
			s := streams[id]
			tip := s.last
			if e := s.entries[s.tip]; e != nil {
				tip = e.claim
			}
			have.Heads = append(have.Heads, &broadcastpb.Head{Stream: s.id[:], Seq: s.head, Tip: tip.Seq, TipDigest: shortDigest(tip)})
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
	for _, head := range have.Heads {
		if len(head.Stream) != len(step.Stream{}) || head.Seq > slot.MaxSeq {
			continue
		}
		id := step.Stream(head.Stream)
		if s := m.streams[id]; s != nil {
			m.compare(now, p, s, head, out)
		}
		for i, o := range m.outlets {
			if o.stream == id && head.Seq != p.following[i].seq {
				p.following[i].seq, p.following[i].at = head.Seq, now
			}
		}
		if m.config.Repair && head.Seq > m.head(id) {
			m.takeOffer(now, p, id, head.Seq)
		}
	}
	if have.Summary != nil && *have.Summary != m.summary && p.budget.Allow(now, serveCost+headCost*len(m.streams)) {
		for _, frame := range encodeHeads(m.streams, 0) {
			out.Send(p.id, frame)
		}
	}
}
