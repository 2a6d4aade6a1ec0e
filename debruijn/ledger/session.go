package ledger

import (
	"bytes"
	"crypto/subtle"
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// A session copies entries to another member, a page at a time: it offers their
// ids, and pushes those that are wanted. The receiver keeps no state.

const (
	// pageEntries of the largest size fit in a frame.
	pageEntries = 64
	// sessionTime is how long a session waits for each answer.
	sessionTime = 2 * time.Second
)

// sessionKey allows two sessions with a peer: one that it asked for, and one
// that hands entries off to it.
type sessionKey struct {
	peer    member.ID
	handOff bool
}

type session struct {
	number uint64
	// prefix is what the receiver must be holding.
	prefix debruijn.Prefix
	// ids starts with the page on offer.
	ids      []entryID
	pushed   bool
	deadline time.Duration
	// kept, if set, is called for each entry that the receiver has on disk.
	kept func(entryID)
}

func sharedBy(a, b debruijn.Prefix) func(subject) bool {
	return func(s subject) bool { return s.within(a) != 0 && s.within(b) != 0 }
}

// digest sums up the ids of the entries here whose subjects match.
func (m *Machine) digest(match func(subject) bool) []byte {
	digest := make([]byte, len(entryID{}))
	for id, h := range m.store.byID {
		if match(h.subject) {
			subtle.XORBytes(digest, digest, id[:])
		}
	}
	return digest
}

// pull asks a member of g for what this member lacks, and returns the session's number.
func (m *Machine) pull(from member.ID, g *debruijn.Group) uint64 {
	digest := m.digest(sharedBy(m.group.Prefix, g.Prefix))
	summary := &pb.Summary{Session: m.env.Rand.Uint64(), Prefix: m.group.Prefix.Wire(), YourPrefix: g.Prefix.Wire(), Digest: digest}
	m.reply(from, &pb.Frame{Kind: &pb.Frame_Summary{Summary: summary}})
	return summary.Session
}

func (m *Machine) onSummary(from member.ID, summary *pb.Summary) {
	theirs, okTheirs := debruijn.PrefixFrom(summary.Prefix)
	ours, okOurs := debruijn.PrefixFrom(summary.YourPrefix)
	if !okTheirs || !okOurs {
		return
	}
	s := &session{number: summary.Session, prefix: theirs}
	m.charge(from, len(m.store.byID)/2)
	if shared := sharedBy(theirs, ours); !bytes.Equal(m.digest(shared), summary.Digest) {
		s.ids = m.store.ids(m.store.subjects(shared))
	}
	m.openSession(sessionKey{peer: from}, s)
}

func (m *Machine) openSession(key sessionKey, s *session) {
	m.sessions[key] = s
	m.offerPage(key, s)
	m.watchSession(key, s)
}

func (m *Machine) watchSession(key sessionKey, s *session) {
	switch {
	case m.sessions[key] != s:
	case m.now >= s.deadline:
		delete(m.sessions, key)
	default:
		m.after(s.deadline-m.now, func() { m.watchSession(key, s) })
	}
}

func (s *session) page() []entryID { return s.ids[:min(len(s.ids), pageEntries)] }

func (m *Machine) offerPage(key sessionKey, s *session) {
	offer := &pb.Offer{Session: s.number, Prefix: s.prefix.Wire()}
	for _, id := range s.page() {
		offer.Ids = append(offer.Ids, id[:])
	}
	s.pushed, s.deadline = false, m.now+sessionTime
	if len(s.ids) > 0 || !key.handOff {
		m.reply(key.peer, &pb.Frame{Kind: &pb.Frame_Offer{Offer: offer}})
	}
	if len(s.ids) == 0 {
		delete(m.sessions, key)
	}
}

// refuse ends a session unless all of its prefix is this member's to hold, and
// reports whether it did.
func (m *Machine) refuse(from member.ID, session, wire uint64) bool {
	if prefix, ok := debruijn.PrefixFrom(wire); ok && m.group != nil && m.group.Prefix.Contains(prefix) {
		return false
	}
	m.reply(from, &pb.Frame{Kind: &pb.Frame_Want{Want: &pb.Want{Session: session, Refused: true}}})
	return true
}

func (m *Machine) onOffer(from member.ID, offer *pb.Offer) {
	if m.refuse(from, offer.Session, offer.Prefix) || len(offer.Ids) > pageEntries {
		return
	}
	if len(offer.Ids) == 0 {
		m.progressed(offer.Session, true)
		return
	}
	want := &pb.Want{Session: offer.Session}
	for _, id := range offer.Ids {
		if len(id) != len(entryID{}) {
			return
		}
		if _, held := m.store.byID[entryID(id)]; !held {
			want.Ids = append(want.Ids, id)
		}
	}
	m.reply(from, &pb.Frame{Kind: &pb.Frame_Want{Want: want}})
}

func (m *Machine) onWant(from member.ID, want *pb.Want) {
	key := sessionKey{peer: from}
	if s := m.sessions[key]; s == nil || s.number != want.Session {
		key.handOff = true
	}
	s := m.sessions[key]
	switch {
	case s == nil || s.number != want.Session || len(want.Ids)+len(want.Unkept) > pageEntries:
	case want.Refused:
		delete(m.sessions, key)
	case len(want.Ids) == 0:
		for _, id := range s.page() {
			if s.kept != nil && !slices.ContainsFunc(want.Unkept, func(unkept []byte) bool { return bytes.Equal(unkept, id[:]) }) {
				s.kept(id)
			}
		}
		s.ids = s.ids[len(s.page()):]
		m.offerPage(key, s)
	case !s.pushed:
		var wanted []header
		for _, id := range want.Ids {
			if len(id) == len(entryID{}) {
				wanted = append(wanted, m.store.byID[entryID(id)])
			}
		}
		s.pushed, s.deadline = true, m.now+sessionTime
		push := &pb.Push{Session: s.number, Prefix: s.prefix.Wire(), Entries: m.store.read(wanted)}
		m.charge(from, entryCost*len(wanted))
		m.reply(from, &pb.Frame{Kind: &pb.Frame_Push{Push: push}})
	}
}

func (m *Machine) onPush(from member.ID, push *pb.Push) {
	if m.refuse(from, push.Session, push.Prefix) || len(push.Entries) > pageEntries {
		return
	}
	news, answer := 0, &pb.Want{Session: push.Session}
	for _, encoded := range push.Entries {
		e := m.verify(encoded)
		if e == nil {
			return
		}
		if _, held := m.store.byID[e.id]; !m.stray(e.subject) && e.storable() && m.keep(e) && !held && m.store.byID[e.id].id == e.id {
			news++
		}
		// One that has lost to another for its slot is as good as stored.
		if _, taken := m.store.find(e.subject, e.slot); !taken || m.stray(e.subject) {
			answer.Unkept = append(answer.Unkept, e.id[:])
		}
	}
	if news > 0 {
		m.out.Count("ledger_entries_copied", news)
		m.progressed(push.Session, false)
		m.missedEntries()
	}
	m.reply(from, &pb.Frame{Kind: &pb.Frame_Want{Want: answer}})
}
