package ledger

import (
	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

func (m *Machine) onAsk(from member.ID, ask *pb.Ask) {
	if len(ask.Subject) != len(subject{}) {
		return
	}
	about, reply := subject(ask.Subject), &pb.Reply{Poll: ask.Poll, Full: m.store.counts[from] >= MaxRecords}
	defer m.reply(from, &pb.Frame{Kind: &pb.Frame_Reply{Reply: reply}})
	var e *entry
	if len(ask.Entry) > 0 {
		if e = m.verify(ask.Entry); e == nil || e.subject != about {
			return
		}
	}
	holds := m.group != nil && !m.stray(about)
	if e != nil && e.certified() {
		if holds && m.keep(e) {
			reply.Votes = about.within(m.group.Prefix)
		}
		return
	}
	// What it is about to hand off is worth showing too, though it casts no vote with it.
	reply.Entries = m.store.read(m.store.shelves[about])
	m.charge(from, entryCost*len(reply.Entries))
	whole := len(reply.Entries) == len(m.store.shelves[about])
	if holds && whole && m.votesOn(about) != 0 && (e == nil || m.reserve(e)) {
		reply.Votes = m.votesOn(about)
	}
}

// keep stores a verified entry, and reports whether it or a later one by the same author
// is now held.
func (m *Machine) keep(e *entry) bool {
	if m.store.merge(e, m.out) {
		m.noteChore(e.header)
	}
	held, ok := m.store.find(e.subject, e.slot)
	return ok && (held.id == e.id || held.author == e.author && held.order > e.order)
}
