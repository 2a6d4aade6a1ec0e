package ledger

import (
	"bytes"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// This file is a replica's part: it checks proposals, and has package notary vote on them.

const (
	// leaseTime is how long a replica keeps a place for the first value that it prepared.
	// Otherwise a lying replica, which sees every proposal, could overtake each with its own.
	leaseTime = time.Second
	// maxProxyRound is the last round in which a member may propose another's entry, unless
	// that is locked. So nobody else can use up the rounds of a payer's number.
	maxProxyRound = 1 << 16
	// maxChecks bounds the proposals from one member that another checks at once.
	maxChecks = 256
)

// Resume is the command to let a replica vote without the locks that it is waiting for.
// The reply says whether it was waiting.
type Resume struct{}

// validLock reports whether a quorum prepared a lock, and it has the proposal that it needs.
func (m *Machine) validLock(lock *pb.Lock) bool {
	b := lock.GetPrepared().GetBallot()
	if !notary.Verify(m.env.Cluster, m.replicas.Sets, notary.Prepare, lock.GetPrepared()) {
		return false
	}
	if b.Number == 0 { // a key's owner
		return len(lock.Entry) == 0
	}
	e := m.verify(lock.Entry)
	return e != nil && e.claim().Is(b) && b.Epoch+1 >= e.opening.GetFloor()
}

// weak reports whether a known epoch's replicas tolerated fewer liars than today's do. Today's
// liars may then be enough to sign in its name, as the founder alone is for the first.
func (m *Machine) weak(epoch uint64) bool {
	sets := m.replicas.Sets
	return epoch < uint64(len(sets)) && member.Tolerated(len(sets[epoch])) < member.Tolerated(len(sets[len(sets)-1]))
}

func (m *Machine) onPrepare(from member.ID, prepare *pb.Prepare) {
	b := prepare.Ballot
	claim, ok := notary.ClaimOf(b)
	if !ok {
		return
	}
	answer := func(vote *pb.Vote) {
		vote.Request = prepare.Request
		m.reply(from, &pb.Frame{Kind: &pb.Frame_Vote{Vote: vote}})
	}
	switch lock := (&pb.Lock{Prepared: prepare.Justification, Entry: prepare.Entry}); {
	case !m.handover.Voting(b.Epoch):
		answer(&pb.Vote{})
	case lock.Prepared == nil:
		m.weigh(from, b, prepare.Entry, answer)
	case !claim.Is(lock.Prepared.Ballot) || !m.validLock(lock):
	case m.weak(lock.Prepared.Ballot.Epoch) && !claim.Is(notary.Locked(m.registry.Row(b.Subject))):
		answer(notary.Refusal(m.registry.Row(b.Subject))) // if it were decided, the handover would have brought it
	default: // an honest replica has checked it before
		answer(m.registry.Prepare(b, lock.Prepared, lock.Entry, m.out))
	}
}

// weigh votes on a value that no quorum has prepared yet.
func (m *Machine) weigh(from member.ID, b *pb.Ballot, encoded []byte, answer func(*pb.Vote)) {
	e := m.verify(encoded)
	if e == nil || !e.claim().Is(b) || from != e.author && e.transfer != nil && b.Round > maxProxyRound {
		return
	}
	row, proposal := m.registry.Row(b.Subject), e.forLock()
	m.compareTransfers(e, row.Entry)
	objection := func() *pb.Vote {
		if leased, ok := m.leases[e.claim().Subject]; !m.handover.Voting(b.Epoch) || ok && leased.Number == b.Number && leased != e.claim() {
			return notary.Refusal(m.registry.Row(b.Subject))
		}
		return m.registry.Objection(b, nil)
	}
	if refusal := objection(); refusal != nil {
		answer(refusal)
		return
	}
	vote := func(valid bool) {
		switch refusal := objection(); {
		case refusal != nil:
			answer(refusal)
		case !valid:
			answer(&pb.Vote{})
		default:
			m.lease(e.claim())
			answer(m.registry.Prepare(b, nil, proposal, m.out))
		}
	}
	if e.claim().Is(notary.Locked(row)) {
		vote(true)
	} else {
		m.check(from, e, m.legacyCanCertify(), vote)
	}
}

// lease does not renew a lease, or two rivals could each keep a part of the replicas.
func (m *Machine) lease(claim notary.Claim) {
	if !claim.Is(m.registry.Row(claim.Subject[:]).Promise) {
		m.leases[claim.Subject] = claim
		m.after(leaseTime, func() {
			if m.leases[claim.Subject] == claim {
				delete(m.leases, claim.Subject)
			}
		})
	}
}

func (m *Machine) onCommit(from member.ID, commit *pb.Commit) {
	if !m.validLock(commit.Lock) {
		return
	}
	vote := &pb.Vote{}
	if m.handover.Voting(commit.Lock.Prepared.Ballot.Epoch) {
		vote = m.registry.Commit(commit.Lock, m.out)
	}
	vote.Request = commit.Request
	m.reply(from, &pb.Frame{Kind: &pb.Frame_Vote{Vote: vote}})
}

func (m *Machine) onFetch(from member.ID, fetch *pb.Fetch) {
	if page := m.handover.Serve(fetch); page != nil {
		m.charge(from, lockCost*len(page.Locks))
		m.reply(from, &pb.Frame{Kind: &pb.Frame_Locks{Locks: page}})
	}
}

// check finds out whether a proposal fits what its holders have. It takes nothing on the
// proposer's word. If reserve is set, the holders must also promise to accept no rival.
//
// Entries prove themselves, so holders that lie or are out of date cannot make an overdraft
// pass. They can only hide a rival, and the replicas' own locks stop that.
func (m *Machine) check(from member.ID, e *entry, reserve bool, then func(valid bool)) {
	if m.checks[from] >= maxChecks {
		return
	}
	m.checks[from]++
	m.charge(from, pollCost)
	done := func(valid bool) {
		if m.checks[from]--; m.checks[from] == 0 {
			delete(m.checks, from)
		}
		then(valid)
	}
	var reserved *entry
	if reserve && !e.certified() && e.slot != slotOpening {
		reserved = e
	}
	m.poll(e.subject, reserved, func(p *poll, ok bool) {
		switch {
		case ok && e.certified() && e.transfer != nil: // an earlier release's, to be certified anew
			done(p.book[e.slot] != nil && p.book[e.slot].id == e.id)
		case !ok || !p.book.allows(e):
			done(false)
		case e.transfer == nil:
			done(true)
		default:
			m.secure(p, p.book.entries(), func(ok bool) { m.checkPayee(e.transfer, ok, done) })
		}
	})
}

// secure sees to it that an honest holder has each entry that a transfer builds on. A liar
// could otherwise show its last payment to the replicas alone, and the account would never
// add up for anybody else.
func (m *Machine) secure(p *poll, entries []*entry, then func(ok bool)) {
	i := slices.IndexFunc(entries, func(e *entry) bool { return e.certified() && len(p.reporters[e.id]) < p.least })
	if i < 0 {
		then(true)
		return
	}
	m.poll(p.subject, entries[i], func(_ *poll, ok bool) {
		if ok {
			m.secure(p, entries[i+1:], then)
		} else {
			then(false)
		}
	})
}

// checkPayee demands that a first payment finds a slot at the payee. The limit is looser than
// the payer's own, or a race could leave its number locked for good.
func (m *Machine) checkPayee(t *pb.Transfer, valid bool, then func(valid bool)) {
	if !valid || t.Total > t.Amount {
		then(valid)
		return
	}
	m.poll(accountSubject(t.To), nil, func(payee *poll, ok bool) {
		then(ok && payee.book[slotOpening] != nil && payee.book.totals().payers < MaxCounterparts*3/2)
	})
}

// compareTransfers files the evidence if a payer has signed e and an earlier proposal for one number.
func (m *Machine) compareTransfers(e *entry, earlier []byte) {
	if proposal := e.forLock(); e.transfer != nil && !bytes.Equal(proposal, earlier) {
		if _, _, err := DoubleSpend(m.env.Cluster, earlier, proposal); err == nil {
			m.out.Tell(step.Evidence, step.Equivocation{Proof: &broadcastpb.Equivocation{Transfers: [][]byte{earlier, proposal}}})
		}
	}
}
