package ledger

import (
	"bytes"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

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

// replica is the part that checks proposals, and has package notary vote on them. It is idle at
// a member that is not a replica.
type replica struct {
	*base
	registry *notary.Registry
	handover *notary.Handover
	// leases holds the value for which each subject's next place is being kept. See leaseTime.
	leases map[subject]notary.Claim
	// checks counts each member's proposals that are being checked.
	checks tally
}

// Resume is the command to let a replica vote without the locks that it is waiting for.
// The reply says whether it was waiting.
type Resume struct{}

func (r *replica) onPrepare(from member.ID, prepare *pb.Prepare) {
	b := prepare.Ballot
	claim, ok := notary.ClaimOf(b)
	if !ok {
		return
	}
	answer := func(vote *pb.Vote) { r.sendVote(from, prepare.Request, vote) }
	switch lock := (&pb.Lock{Prepared: prepare.Justification, Entry: prepare.Entry}); {
	case !r.handover.Voting(b.Epoch):
		answer(&pb.Vote{})
	case lock.Prepared == nil:
		r.voteOnFresh(from, b, prepare.Entry, answer)
	case !claim.Is(lock.Prepared.Ballot) || !r.validLock(lock):
	case r.weak(lock.Prepared.Ballot.Epoch) && !claim.Is(notary.Locked(r.registry.Row(b.Subject))):
		answer(notary.Refusal(r.registry.Row(b.Subject))) // if it were decided, the handover would have brought it
	default: // an honest replica has checked it before
		answer(r.registry.Prepare(b, lock.Prepared, lock.Entry, r.out))
	}
}

// voteOnFresh votes on a value that no quorum has prepared yet.
func (r *replica) voteOnFresh(from member.ID, b *pb.Ballot, encoded []byte, answer func(*pb.Vote)) {
	e := r.verify(encoded)
	if e == nil || !e.claim().Is(b) || from != e.author && e.transfer != nil && b.Round > maxProxyRound {
		return
	}
	row, proposal := r.registry.Row(b.Subject), e.forLock()
	r.compareTransfers(e, row.Entry)
	objection := func() *pb.Vote {
		if leased, ok := r.leases[e.claim().Subject]; !r.handover.Voting(b.Epoch) || ok && leased.Number == b.Number && leased != e.claim() {
			return notary.Refusal(r.registry.Row(b.Subject))
		}
		return r.registry.Objection(b, nil)
	}
	vote := func(valid bool) {
		switch refusal := objection(); {
		case refusal != nil:
			answer(refusal)
		case !valid:
			answer(&pb.Vote{})
		default:
			r.lease(e.claim())
			answer(r.registry.Prepare(b, nil, proposal, r.out))
		}
	}
	// The holders need not be asked about a value that is refused anyway, or that a quorum has prepared.
	if objection() != nil || e.claim().Is(notary.Locked(row)) {
		vote(true)
	} else {
		r.check(from, e, r.legacyCanCertify(), vote)
	}
}

// lease keeps a place for a claim for leaseTime. Preparing the same claim again does not extend
// that, or two rivals could each hold on to some of the replicas for ever.
func (r *replica) lease(claim notary.Claim) {
	if !claim.Is(r.registry.Row(claim.Subject[:]).Promise) {
		r.leases[claim.Subject] = claim
		r.after(leaseTime, func() {
			if r.leases[claim.Subject] == claim {
				delete(r.leases, claim.Subject)
			}
		})
	}
}

func (r *replica) onCommit(from member.ID, commit *pb.Commit) {
	if !r.validLock(commit.Lock) {
		return
	}
	vote := &pb.Vote{}
	if r.handover.Voting(commit.Lock.Prepared.Ballot.Epoch) {
		vote = r.registry.Commit(commit.Lock, r.out)
	}
	r.sendVote(from, commit.Request, vote)
}

func (r *replica) sendVote(to member.ID, request uint64, vote *pb.Vote) {
	vote.Request = request
	r.reply(to, &pb.Frame{Kind: &pb.Frame_Vote{Vote: vote}})
}

func (r *replica) onFetch(from member.ID, fetch *pb.Fetch) {
	if page := r.handover.Serve(fetch); page != nil {
		r.charge(from, lockCost*len(page.Locks))
		r.reply(from, &pb.Frame{Kind: &pb.Frame_Locks{Locks: page}})
	}
}

// check finds out whether a proposal fits what its holders have. It takes nothing on the
// proposer's word. If reserve is set, the holders must also promise to accept no rival.
//
// Entries prove themselves, so holders that lie or are out of date cannot make an overdraft
// pass. They can only hide a rival, and the replicas' own locks stop that.
func (r *replica) check(from member.ID, e *entry, reserve bool, then func(valid bool)) {
	if r.checks[from] >= maxChecks {
		return
	}
	r.checks[from]++
	r.charge(from, pollCost)
	done := func(valid bool) {
		r.checks.decrement(from)
		then(valid)
	}
	var reserved *entry
	if reserve && !e.certified() && e.slot != slotOpening {
		reserved = e
	}
	r.poll(e.subject, reserved, func(p *poll, ok bool) {
		switch {
		case ok && e.certified() && e.transfer != nil: // an earlier release's, to be certified anew
			done(p.book[e.slot] != nil && p.book[e.slot].id == e.id)
		case !ok || !p.book.allows(e):
			done(false)
		case e.transfer == nil:
			done(true)
		default:
			r.replicate(p, p.book.entries(), func(ok bool) { r.checkPayee(e.transfer, ok, done) })
		}
	})
}

// checkPayee checks that the payee of a first payment exists, and has room for another payer. Its
// limit is looser than the one that the payer checks before it signs. Otherwise two payers could
// race for the last slot, and the loser's number could never be certified.
func (r *replica) checkPayee(t *pb.Transfer, valid bool, then func(valid bool)) {
	if !valid || t.Total > t.Amount {
		then(valid)
		return
	}
	r.poll(accountSubject(t.To), nil, func(payee *poll, ok bool) {
		then(ok && payee.book[slotOpening] != nil && payee.book.totals().payers < MaxCounterparts*3/2)
	})
}

// compareTransfers files the evidence if a payer has signed e and an earlier proposal for one number.
func (r *replica) compareTransfers(e *entry, earlier []byte) {
	if proposal := e.forLock(); e.transfer != nil && !bytes.Equal(proposal, earlier) {
		if _, _, err := DoubleSpend(r.env.Cluster, earlier, proposal); err == nil {
			r.out.Tell(step.Evidence, step.Equivocation{Proof: &broadcastpb.Equivocation{Transfers: [][]byte{earlier, proposal}}})
		}
	}
}
