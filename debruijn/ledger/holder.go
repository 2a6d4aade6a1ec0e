package ledger

import (
	"time"

	"github.com/peerd/peerd/internal/member"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
)

const (
	// claimTime is how long a free key is kept for the member that proposed it.
	// A claim must lapse, or a writer that crashed would block the key for good.
	claimTime = 10 * time.Second
	maxClaims = 16384

	// settleWait is how long a payer has to tell the payee's holders itself.
	settleWait   = 10 * time.Second
	maxUnsettled = 4096
)

type claim struct {
	// owner is zero once it has given the claim up.
	owner member.ID
	until time.Duration
}

func (m *Machine) onAsk(from member.ID, ask *pb.Ask) {
	if len(ask.Subject) != len(subject{}) {
		return
	}
	about, reply := subject(ask.Subject), &pb.Reply{Poll: ask.Poll, Full: m.store.counts[from] >= MaxRecords}
	defer m.reply(from, &pb.Frame{Kind: &pb.Frame_Reply{Reply: reply}})
	if m.group == nil || about.within(m.group.Prefix) == 0 {
		return
	}
	var e *entry
	if len(ask.Entry) > 0 {
		if e = verifyEntry(m.env.Cluster, ask.Entry); e == nil || e.subject != about {
			return
		}
	}
	if e != nil && e.certified() {
		if m.keep(e) {
			reply.Votes = about.within(m.group.Prefix)
		}
		return
	}
	reply.Entries = m.store.read(m.store.shelves[about])
	if votes := m.votesOn(about); votes != 0 && (e == nil || m.accept(e)) {
		reply.Votes = votes
	}
}

// accept promises to accept no rival of a proposal, unless it has promised that
// to a rival.
func (m *Machine) accept(e *entry) bool {
	if e.transfer != nil {
		m.store.merge(e, m.out)
		_, locked := m.store.byID[e.id]
		return locked
	}
	if held, ok := m.store.find(e.subject, slotRecord); ok {
		return held.author == e.author
	}
	old, claimed := m.claims[e.subject]
	if claimed && old.owner != e.author && !old.owner.IsZero() || !claimed && len(m.claims) >= maxClaims || !m.store.hasRoom(e.header) {
		return false
	}
	about := e.subject
	m.claims[about] = claim{e.author, m.now + claimTime}
	if !claimed {
		m.expireClaim(about)
	}
	return true
}

func (m *Machine) onRelease(from member.ID, release *pb.Release) {
	if len(release.Subject) == len(subject{}) {
		if about := subject(release.Subject); m.claims[about].owner == from {
			m.claims[about] = claim{}
		}
	}
}

func (m *Machine) expireClaim(about subject) {
	if left := m.claims[about].until - m.now; left > 0 {
		m.after(left, func() { m.expireClaim(about) })
	} else {
		delete(m.claims, about)
	}
}

// keep stores a certified entry, and reports whether it or a later one by the
// same author is now held.
func (m *Machine) keep(e *entry) bool {
	if m.store.merge(e, m.out) && e.transfer != nil && !e.signed.Incoming {
		m.watchSettlement(e)
	}
	held, ok := m.store.find(e.subject, e.slot)
	return ok && (held.id == e.id || held.author == e.author && held.order > e.order)
}

// watchSettlement completes a transfer whose payer stops between the debit and
// the credit.
func (m *Machine) watchSettlement(debit *entry) {
	if len(m.unsettled) >= maxUnsettled {
		return
	}
	id := debit.id
	m.unsettled[id] = debit
	m.after(m.about(settleWait), func() {
		if debit := m.unsettled[id]; debit != nil {
			delete(m.unsettled, id)
			o := &operation{entry: debit}
			o.attempt = func() { m.commit(o, func() { m.finish(o, nil, nil) }) }
			if m.begin(o, 4*Patience) != nil {
				m.watchSettlement(debit)
			}
		}
	})
}

func (m *Machine) onSettled(from member.ID, settled *pb.Settled) {
	if len(settled.Id) == len(entryID{}) {
		if debit := m.unsettled[entryID(settled.Id)]; debit != nil && debit.author == from {
			delete(m.unsettled, debit.id)
		}
	}
}
