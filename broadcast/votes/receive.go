package votes

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/votespb"
)

const (
	// maxFrameBytes is the largest frame accepted: a full one, and one more entry.
	maxFrameBytes = 2 * fullFrameBytes
	// plainVoteBytes is the length of a replica's index and signature.
	plainVoteBytes = 1 + member.SignatureSize
)

// report is an entry whose lengths and indices have been checked.
type report struct {
	*votespb.Entry
	holds, columns, want set
}

func parseReport(entry *votespb.Entry, e *epoch) (report, bool) {
	holds, okHolds := parseSet(entry.Holds, e.all)
	columns, okColumns := parseSet(entry.Columns, e.all)
	want, okWant := parseSet(entry.Want, e.all)
	packetBytes := columns.size() + member.SignatureSize
	ok := okHolds && okColumns && okWant && len(entry.Votes)%plainVoteBytes == 0 &&
		len(entry.Packets)%packetBytes == 0 && len(entry.Packets)/packetBytes <= len(e.replicas)
	for i := 0; ok && i < len(entry.Votes); i += plainVoteBytes {
		ok = int(entry.Votes[i]) < len(e.replicas)
	}
	return report{entry, holds, columns, want}, ok
}

func parseVote(b []byte) Vote {
	return Vote{Replica: int(b[0]), Signature: [member.SignatureSize]byte(b[1:])}
}

func (m *Machine) receive(f step.Frame) {
	l := m.link(f.From)
	var frame votespb.Frame
	if l == nil || len(f.Data) > maxFrameBytes || !wire.Decode(f.Data, &frame) {
		return
	}
	l.plain, l.direct = frame.Plain, frame.Direct
	for _, entry := range frame.Entries {
		// Giving up at the first lie lets a frame waste one signature check at most.
		if !m.receiveEntry(l, entry) {
			l.plainUntil, l.unreliableUntil = m.now+plainFor, m.now+unreliableFor
			return
		}
	}
}

// receiveEntry reports false if the entry is malformed or has a forged vote.
func (m *Machine) receiveEntry(l *link, entry *votespb.Entry) bool {
	key, ok := l.learned.read(entry)
	if !ok {
		return true // its description was lost, and a poll will repeat it
	}
	g := m.byKey[key]
	e := m.epochOf(key, g != nil && g.opened)
	if e == nil {
		return true
	}
	r, ok := parseReport(entry, e)
	if !ok {
		return false
	}
	if g == nil {
		if g, ok = m.admit(l, key, e, r); g == nil {
			return ok
		}
	}
	p := g.peer(l)
	p.holds, p.heard = r.holds, true
	if !m.receiveVotes(g, p, r.Votes) {
		return false
	}
	m.receivePackets(g, l, r)
	m.receiveRequests(g, l, r)
	return true
}

// admit creates a generation that a neighbor names, if an allowance has room
// for it. Its second result is false for a forged vote.
func (m *Machine) admit(l *link, key Generation, e *epoch, r report) (*generation, bool) {
	if len(r.Votes) == 0 {
		if l.charged >= maxPerLink {
			return nil, true
		}
		g := m.create(key, e)
		g.charge(&l.charged)
		return g, true
	}
	v := parseVote(r.Votes)
	if e.charged[v.Replica] >= maxPerVoter {
		return nil, true
	}
	if !m.verify(key, e, v) {
		return nil, false
	}
	g := m.create(key, e)
	m.accept(g, v)
	g.peer(l).shared++
	return g, true
}

// receiveVotes reports false at a forged vote.
func (m *Machine) receiveVotes(g *generation, p *peer, votes []byte) bool {
	for ; len(votes) > 0 && !g.decided(); votes = votes[plainVoteBytes:] {
		v := parseVote(votes)
		if g.holds.has(v.Replica) || !g.hasRoomFor(v.Replica) {
			continue
		}
		if !m.verify(g.Generation, g.epoch, v) {
			return false
		}
		p.shared++
		m.accept(g, v)
		m.absorb(g, v)
	}
	return true
}
