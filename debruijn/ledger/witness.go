package ledger

import (
	"slices"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
)

// maxWitnessing bounds the proposals of one member that another checks at once.
const maxWitnessing = 256

// request is an author's search for witnesses.
type request struct {
	proposal  *entry
	awaited   []member.ID
	witnesses []*pb.Witness
	// done is called once, with the certified entry or nil.
	done func(*entry)
}

// certify asks this member and 2f of the holders to witness a proposal, so that
// f of them may fail.
func (m *Machine) certify(proposal *entry, holders []step.Contact, done func(*entry)) {
	id, r := m.env.Rand.Uint64(), &request{proposal: proposal, done: done}
	m.requests[id] = r
	others := slices.DeleteFunc(slices.Clone(holders), func(c step.Contact) bool { return c.ID == m.env.Self })
	m.env.Rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	if m.env.Self == m.env.Cluster.Founder {
		others = nil
	}
	endorse := &pb.Endorse{Request: id, Entry: proposal.encoded, Credential: m.env.Credential}
	for _, c := range append(others[:min(len(others), 2*m.env.Cluster.Faults)], step.Contact{ID: m.env.Self}) {
		r.awaited = append(r.awaited, c.ID)
		m.send(c, &pb.Frame{Kind: &pb.Frame_Endorse{Endorse: endorse}})
	}
	m.after(pollTime, func() { m.closeRequest(id, nil) })
}

func (m *Machine) closeRequest(id uint64, certified *entry) {
	if r := m.requests[id]; r != nil {
		delete(m.requests, id)
		r.done(certified)
	}
}

func (m *Machine) onEndorsed(from member.ID, endorsed *pb.Endorsed) {
	r, c := m.requests[endorsed.Request], m.env.Cluster
	if r == nil || !slices.Contains(r.awaited, from) {
		return
	}
	r.awaited = slices.DeleteFunc(r.awaited, func(id member.ID) bool { return id == from })
	if w := endorsed.Witness; r.proposal.witnessedBy(c, w) && member.ID(w.Id) == from {
		r.witnesses = append(r.witnesses, w)
	}
	if suffice(c, r.witnesses) {
		m.closeRequest(endorsed.Request, r.proposal.refiled(c, r.witnesses, false))
	} else if len(r.awaited) == 0 {
		m.closeRequest(endorsed.Request, nil)
	}
}

// onEndorse takes nothing on the author's word: it finds the holders itself, has
// them accept the proposal, and checks it against what they hold.
func (m *Machine) onEndorse(from member.ID, endorse *pb.Endorse) {
	if m.witnessing[from] >= maxWitnessing || !m.view.Admits(m.env.Cluster, from, endorse.Credential) {
		return
	}
	e := verifyEntry(m.env.Cluster, endorse.Entry)
	if e == nil || e.author != from || e.certified() {
		return
	}
	m.witnessing[from]++
	endorsed := &pb.Endorsed{Request: endorse.Request}
	answer := func(valid bool) {
		if m.witnessing[from]--; m.witnessing[from] == 0 {
			delete(m.witnessing, from)
		}
		if valid {
			signature := m.env.Sign(kindWitness, e.signed.Body)
			endorsed.Witness = &pb.Witness{Id: m.env.Self[:], Credential: m.env.Credential, Signature: signature}
		}
		m.reply(from, &pb.Frame{Kind: &pb.Frame_Endorsed{Endorsed: endorsed}})
	}
	m.poll(e.subject, e, func(p *poll, accepted bool) {
		valid := accepted && p.book.allows(e)
		if !valid || e.transfer == nil || e.transfer.Total > e.transfer.Amount {
			answer(valid)
			return
		}
		// A first payment needs a slot at the payee. The limit is looser than the
		// payer's own, or a race could leave its number locked for good.
		m.poll(accountSubject(e.transfer.To), nil, func(payee *poll, ok bool) {
			answer(ok && payee.book[slotOpening] != nil && payee.book.totals().payers < MaxCounterparts*3/2)
		})
	})
}
