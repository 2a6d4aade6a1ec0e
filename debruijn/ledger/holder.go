package ledger

import (
	"slices"
	"strings"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// holder is the part that stores the entries of this member's group, and answers polls about them.
// catchup.go gets it the entries that it should have, handoff.go rids it of the others, and both
// copy them by the sessions of session.go.
type holder struct {
	*base
	settler *settler
	legacy  *legacy
	store   store
	// group is nil while the member has none.
	group    *debruijn.Group
	catchUp  catchUp
	sessions map[sessionKey]*session
	// round numbers the rounds of the hand-off, and failedRounds counts those in a row that
	// deleted nothing.
	round, failedRounds int
}

// onAsk answers a poll. With a certified entry it is a write, which the holder stores. Otherwise it
// is a read, or a legacy proposal, whose place the holder also reserves.
func (h *holder) onAsk(from member.ID, ask *pb.Ask) {
	if len(ask.Subject) != len(subject{}) {
		return
	}
	about, reply := subject(ask.Subject), &pb.Reply{Poll: ask.Poll, Full: h.store.counts[from] >= MaxRecords}
	defer h.reply(from, &pb.Frame{Kind: &pb.Frame_Reply{Reply: reply}})
	var e *entry
	if len(ask.Entry) > 0 {
		if e = h.verify(ask.Entry); e == nil || e.subject != about {
			return
		}
	}
	holds := h.group != nil && !h.stray(about)
	if e != nil && e.certified() {
		if holds && h.keep(e) {
			reply.Votes = about.within(h.group.Prefix)
		}
		return
	}
	// Entries that it is about to hand off are sent too, since they may be the newest. But the
	// answer then does not count toward the quorum.
	reply.Entries = h.store.read(h.store.bySubject[about])
	h.charge(from, entryCost*len(reply.Entries))
	whole := len(reply.Entries) == len(h.store.bySubject[about])
	if votes := h.votesOn(about); holds && whole && votes != 0 && (e == nil || h.legacy.reserve(e)) {
		reply.Votes = votes
	}
}

// keep stores a verified entry, and reports whether it or a later one by the same author
// is now held.
func (h *holder) keep(e *entry) bool {
	if h.store.merge(e, h.out) {
		h.settler.noteTask(e.header)
	}
	held, ok := h.store.find(e.subject, e.slot)
	return ok && (held.id == e.id || held.author == e.author && held.order > e.order)
}

// outdated reports whether the current replicas should certify an entry anew. Of an account's
// payments only the last needs that, since a lock on its number also rules out all lower ones.
func (h *holder) outdated(hdr header) bool {
	switch {
	case len(h.replicas.Sets) == 0 || !h.certifying() || hdr.slot == slotLock || strings.HasPrefix(hdr.slot, slotReceived):
		return false
	case hdr.grade > 0:
		return hdr.slot == slotRecord && h.weak(hdr.grade-1)
	case hdr.slot == slotRecord:
		return true
	}
	later := func(other header) bool { return strings.HasPrefix(other.slot, slotPaid) && other.order > hdr.order }
	return !slices.ContainsFunc(h.store.bySubject[hdr.subject], later)
}
