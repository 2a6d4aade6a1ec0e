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
func (h *holder) digest(match func(subject) bool) []byte {
	digest := make([]byte, len(entryID{}))
	for id, held := range h.store.byID {
		if match(held.subject) {
			subtle.XORBytes(digest, digest, id[:])
		}
	}
	return digest
}

// pull asks a member of g for what this member lacks, and returns the session's number.
func (h *holder) pull(from member.ID, g *debruijn.Group) uint64 {
	digest := h.digest(sharedBy(h.group.Prefix, g.Prefix))
	summary := &pb.Summary{Session: h.env.Rand.Uint64(), Prefix: h.group.Prefix.Wire(), YourPrefix: g.Prefix.Wire(), Digest: digest}
	h.reply(from, &pb.Frame{Kind: &pb.Frame_Summary{Summary: summary}})
	return summary.Session
}

func (h *holder) onSummary(from member.ID, summary *pb.Summary) {
	theirs, okTheirs := debruijn.PrefixFrom(summary.Prefix)
	ours, okOurs := debruijn.PrefixFrom(summary.YourPrefix)
	if !okTheirs || !okOurs {
		return
	}
	s := &session{number: summary.Session, prefix: theirs}
	h.charge(from, len(h.store.byID)/2)
	if shared := sharedBy(theirs, ours); !bytes.Equal(h.digest(shared), summary.Digest) {
		s.ids = h.store.ids(h.store.subjects(shared))
	}
	h.openSession(sessionKey{peer: from}, s)
}

func (h *holder) openSession(key sessionKey, s *session) {
	h.sessions[key] = s
	h.offerPage(key, s)
	h.watchSession(key, s)
}

func (h *holder) watchSession(key sessionKey, s *session) {
	switch {
	case h.sessions[key] != s:
	case h.now >= s.deadline:
		delete(h.sessions, key)
	default:
		h.after(s.deadline-h.now, func() { h.watchSession(key, s) })
	}
}

func (s *session) page() []entryID { return s.ids[:min(len(s.ids), pageEntries)] }

func (h *holder) offerPage(key sessionKey, s *session) {
	offer := &pb.Offer{Session: s.number, Prefix: s.prefix.Wire()}
	for _, id := range s.page() {
		offer.Ids = append(offer.Ids, id[:])
	}
	s.pushed, s.deadline = false, h.now+sessionTime
	if len(s.ids) > 0 || !key.handOff {
		h.reply(key.peer, &pb.Frame{Kind: &pb.Frame_Offer{Offer: offer}})
	}
	if len(s.ids) == 0 {
		delete(h.sessions, key)
	}
}

// refuse declines a session unless this member's group covers the session's whole prefix, and
// reports whether it declined.
func (h *holder) refuse(from member.ID, session, wire uint64) bool {
	if prefix, ok := debruijn.PrefixFrom(wire); ok && h.group != nil && h.group.Prefix.Contains(prefix) {
		return false
	}
	h.reply(from, &pb.Frame{Kind: &pb.Frame_Want{Want: &pb.Want{Session: session, Refused: true}}})
	return true
}

func (h *holder) onOffer(from member.ID, offer *pb.Offer) {
	if h.refuse(from, offer.Session, offer.Prefix) || len(offer.Ids) > pageEntries {
		return
	}
	if len(offer.Ids) == 0 {
		h.progressed(offer.Session, true)
		return
	}
	want := &pb.Want{Session: offer.Session}
	for _, id := range offer.Ids {
		if len(id) != len(entryID{}) {
			return
		}
		if _, held := h.store.byID[entryID(id)]; !held {
			want.Ids = append(want.Ids, id)
		}
	}
	h.reply(from, &pb.Frame{Kind: &pb.Frame_Want{Want: want}})
}

func (h *holder) onWant(from member.ID, want *pb.Want) {
	key := sessionKey{peer: from}
	if s := h.sessions[key]; s == nil || s.number != want.Session {
		key.handOff = true
	}
	s := h.sessions[key]
	switch {
	case s == nil || s.number != want.Session || len(want.Ids)+len(want.Unkept) > pageEntries:
	case want.Refused:
		delete(h.sessions, key)
	case len(want.Ids) == 0:
		for _, id := range s.page() {
			if s.kept != nil && !slices.ContainsFunc(want.Unkept, func(unkept []byte) bool { return bytes.Equal(unkept, id[:]) }) {
				s.kept(id)
			}
		}
		s.ids = s.ids[len(s.page()):]
		h.offerPage(key, s)
	case !s.pushed:
		var wanted []header
		for _, id := range want.Ids {
			if len(id) == len(entryID{}) {
				wanted = append(wanted, h.store.byID[entryID(id)])
			}
		}
		s.pushed, s.deadline = true, h.now+sessionTime
		push := &pb.Push{Session: s.number, Prefix: s.prefix.Wire(), Entries: h.store.read(wanted)}
		h.charge(from, entryCost*len(wanted))
		h.reply(from, &pb.Frame{Kind: &pb.Frame_Push{Push: push}})
	}
}

func (h *holder) onPush(from member.ID, push *pb.Push) {
	if h.refuse(from, push.Session, push.Prefix) || len(push.Entries) > pageEntries {
		return
	}
	news, answer := 0, &pb.Want{Session: push.Session}
	for _, encoded := range push.Entries {
		e := h.verify(encoded)
		if e == nil {
			return
		}
		if _, held := h.store.byID[e.id]; !h.stray(e.subject) && e.storable() && h.keep(e) && !held && h.store.byID[e.id].id == e.id {
			news++
		}
		// One that has lost to another for its slot is as good as stored.
		if _, taken := h.store.find(e.subject, e.slot); !taken || h.stray(e.subject) {
			answer.Unkept = append(answer.Unkept, e.id[:])
		}
	}
	if news > 0 {
		h.out.Count("ledger_entries_copied", news)
		h.progressed(push.Session, false)
		h.missedEntries()
	}
	h.reply(from, &pb.Frame{Kind: &pb.Frame_Want{Want: answer}})
}
