package ledger

import (
	"fmt"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// This file has the replicas decide a proposal's place, by driving a notary.Proposer.

// stragglerWait is how long an attempt waits for the other replicas once a quorum has answered.
// It grows with each attempt: that quorum may include a liar's refusal, and then the vote of a
// slow honest replica is needed.
var stragglerWait = timer.Backoff{First: 300 * time.Millisecond, Max: 4800 * time.Millisecond}

var errKeysUsedUp = fmt.Errorf("%w: the replicas keep %d of this member's keys already", ErrLimit, notary.MaxKeys)

// verdict is how an attempt to certify a proposal ended. The zero verdict is a failure.
type verdict struct {
	// certified is the proposal with its certificate.
	certified *entry
	// taken says that the place went to another value. rival is that value's entry, or nil if the
	// place is a key, whose value is only an owner.
	taken bool
	rival *entry
	// full says that the replicas have no room for another of the author's keys.
	full bool
}

// attempt is one try of a notary.Proposer.
type attempt struct {
	*notary.Proposer
	proposal *entry
	// entry is the one that the ballot is about, as a lock carries it.
	entry []byte
	done  func(verdict)
}

// decide makes one attempt to have a proposal certified. The proposer must be the one for the
// proposal's claim.
func (b *base) decide(proposer *notary.Proposer, proposal *entry, done func(verdict)) {
	if len(b.replicas.Sets) == 0 {
		done(verdict{})
		return
	}
	epoch := len(b.replicas.Sets) - 1
	prepare := proposer.Begin(uint64(epoch), b.replicas.Sets[epoch])
	a := &attempt{Proposer: proposer, proposal: proposal, entry: prepare.Entry, done: done}
	if prepare.Justification == nil {
		a.entry = proposal.forLock()
	}
	prepare.Request = b.await(a, 2*pollTime)
	b.sendAll(b.replicas.Sets[epoch], &pb.Frame{Kind: &pb.Frame_Prepare{Prepare: prepare}})
}

// await returns a new request number, under which a takes votes for so long.
func (b *base) await(a *attempt, limit time.Duration) uint64 {
	request := b.env.Rand.Uint64()
	b.attempts[request] = a
	b.after(limit, func() { b.abandon(request) })
	return request
}

func (b *base) abandon(request uint64) {
	if a := b.attempts[request]; a != nil {
		delete(b.attempts, request)
		a.done(verdict{full: a.Full()})
	}
}

func (b *base) onVote(from member.ID, vote *pb.Vote) {
	a := b.attempts[vote.Request]
	if a == nil {
		return
	}
	heard := a.Heard()
	switch certificate := a.Take(from, vote, b.validLock); {
	case certificate != nil && a.Phase() == notary.Prepare:
		delete(b.attempts, vote.Request)
		commit := a.Confirm(certificate, a.entry)
		commit.Request = b.await(a, pollTime)
		b.sendAll(b.replicas.Sets[certificate.Ballot.Epoch], &pb.Frame{Kind: &pb.Frame_Commit{Commit: commit}})
	case certificate != nil:
		delete(b.attempts, vote.Request)
		a.done(b.verdictOf(a, certificate))
	case a.Lost():
		b.abandon(vote.Request)
	case a.Heard() && !heard:
		b.after(stragglerWait.Wait(a.Attempts()-1), func() { b.abandon(vote.Request) })
	}
}

func (b *base) verdictOf(a *attempt, certificate *pb.Certificate) verdict {
	c := b.env.Cluster
	if a.Claim().Is(certificate.Ballot) {
		return verdict{certified: a.proposal.withCertificate(c, certificate)}
	}
	v := verdict{taken: true}
	if rival := parseEntry(c, a.entry); rival != nil {
		v.rival = rival.withCertificate(c, certificate)
	}
	return v
}

// validLock reports whether a quorum prepared a lock's ballot, and the lock carries the signed
// proposal that another member would need to finish it.
func (b *base) validLock(lock *pb.Lock) bool {
	ballot := lock.GetPrepared().GetBallot()
	if !notary.Verify(b.env.Cluster, b.replicas.Sets, notary.Prepare, lock.GetPrepared()) {
		return false
	}
	if ballot.Number == 0 { // a key's owner
		return len(lock.Entry) == 0
	}
	e := b.verify(lock.Entry)
	return e != nil && e.claim().Is(ballot) && ballot.Epoch+1 >= e.opening.GetFloor()
}

// weak reports whether a known epoch's replicas tolerated fewer liars than today's do. Today's
// liars may then be enough to forge a certificate of that epoch. For the first epoch, a lying
// founder alone is enough.
func (b *base) weak(epoch uint64) bool {
	sets := b.replicas.Sets
	return epoch < uint64(len(sets)) && member.Tolerated(len(sets[epoch])) < member.Tolerated(len(sets[len(sets)-1]))
}
