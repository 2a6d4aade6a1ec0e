package votes

import (
	"time"

	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/votespb"
)

const (
	// linger is how long an entry that nobody waits for may wait for a frame that
	// is going the same way.
	linger = 20 * time.Millisecond
	// fullFrameBytes is the size at which a frame takes no further entry.
	fullFrameBytes = 48 << 10
	// entryOverheadBytes bounds an entry's length beside its votes and packets.
	entryOverheadBytes = 160
	// lengthPrefixBytes is what the driver adds to a frame.
	lengthPrefixBytes = 4
)

// schedule has the generation considered for the link's next frame, which
// leaves within wait. Entries are composed only then, so one frame answers a
// whole batch of events, and leaves out what the batch made needless.
func (m *Machine) schedule(l *link, g *generation, wait time.Duration) {
	if p := g.peer(l); !p.queued {
		p.queued = true
		l.queue = append(l.queue, g)
	}
	l.send.Set(m.now + wait)
	m.flushes.Set(l.send.At())
}

// flush sends the frames that are due.
func (m *Machine) flush() {
	var finished []*generation
	m.flushes = timer.Alarm{}
	// The first link that can serve a request gets it, so none is always first.
	start := m.rand.IntN(max(len(m.links), 1))
	for i := range m.links {
		l := m.links[(start+i)%len(m.links)]
		if !l.send.Rings(m.now) {
			m.flushes.Set(l.send.At())
			continue
		}
		m.flushLink(l)
		for _, g := range l.queue {
			if g.decoder != nil && g.decided() {
				finished = append(finished, g)
			}
		}
		clear(l.queue)
		l.queue = l.queue[:0]
	}
	for _, g := range finished {
		m.dropDecoder(g)
	}
}

func (m *Machine) flushLink(l *link) {
	var entries []*votespb.Entry
	size := 0
	for _, g := range l.queue {
		entry := m.compose(g, l)
		if entry == nil {
			continue
		}
		entries = append(entries, entry)
		if size += entryOverheadBytes + len(entry.Votes) + len(entry.Packets); size >= fullFrameBytes {
			m.send(l, entries)
			entries, size = nil, 0
		}
	}
	if len(entries) > 0 {
		m.send(l, entries)
	}
}

func (m *Machine) send(l *link, entries []*votespb.Entry) {
	data := wire.Encode(&votespb.Frame{Entries: entries, Plain: m.now < l.plainUntil, Direct: m.direct})
	m.out.Send(l.id, data)
	m.out.Count(CountBytes, len(data)+lengthPrefixBytes)
}

// compose returns what the neighbor should hear of a generation, or nil.
func (m *Machine) compose(g *generation, l *link) *votespb.Entry {
	p := g.peer(l)
	poll, answer, describe := p.poll, p.answer, p.describe
	p.queued, p.poll, p.answer, p.describe = false, false, false, false
	if g.forgotten {
		return nil
	}
	votes := m.serve(g, p)
	var columns set
	var packets []byte
	if !g.stopped(p) {
		votes = votes.union(g.own.minus(p.known()))
		switch {
		case poll: // it will ask for what it lacks
		case l.direct && !g.stalled: // it hears the voters itself
		case m.mode == Forward || g.plain || l.plain:
			votes = votes.union(g.unsent(p, votes))
		default:
			columns, packets = m.recode(g, l, votes)
		}
	}
	want := m.request(g, l)
	news := p.told < len(g.votes) && p.told < g.epoch.quorum && (g.decided() || g.stalled && !g.stopped(p))
	if votes.empty() && len(packets) == 0 && want.empty() && !poll && !answer && !news {
		return nil
	}
	p.shared += votes.minus(p.known()).size()
	p.sent, p.told = p.sent.union(votes), len(g.votes)
	entry := &votespb.Entry{
		Name: NameOf(g.Generation), Holds: g.holds.bitmap(), Votes: g.encode(votes),
		Packets: packets, Poll: poll, Answer: answer,
	}
	if poll && !m.wanted(g) {
		entry.Hops = g.hops
	}
	if poll {
		p.polledAt = m.now
	}
	if len(packets) > 0 {
		entry.Columns = columns.bitmap()
	}
	if !want.empty() {
		entry.Want = want.bitmap()
	}
	if l.described.define(g.Generation) || describe {
		entry.Proposal = proposalOf(g.Generation)
	}
	return entry
}

// known is the votes that the neighbor has, or will have if no frame is lost.
func (p *peer) known() set { return p.holds.union(p.sent) }

// unsent is store-and-forward: the votes that the neighbor lacks, beside those
// already chosen, up to its quorum.
func (g *generation) unsent(p *peer, chosen set) set {
	known := p.known().union(chosen)
	return g.holds.minus(known).first(g.epoch.quorum - known.size())
}

func (g *generation) encode(chosen set) []byte {
	b := make([]byte, 0, chosen.size()*plainVoteBytes)
	for i := range g.votes {
		if v := &g.votes[i]; chosen.has(v.Replica) {
			b = appendVote(b, v)
		}
	}
	return b
}

// FrameOf returns a frame that carries one vote and depends on no earlier frame.
// It is for tests and deliberate faults.
func FrameOf(key Generation, v Vote) []byte {
	entry := &votespb.Entry{Name: NameOf(key), Proposal: proposalOf(key), Votes: appendVote(nil, &v)}
	return wire.Encode(&votespb.Frame{Entries: []*votespb.Entry{entry}})
}

func appendVote(b []byte, v *Vote) []byte {
	return append(append(b, byte(v.Replica)), v.Signature[:]...)
}

func proposalOf(key Generation) *votespb.Proposal {
	return &votespb.Proposal{Epoch: key.Epoch, View: key.View, Seq: key.Seq, Digest: key.Digest[:]}
}
