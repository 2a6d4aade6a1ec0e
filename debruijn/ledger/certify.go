package ledger

import (
	"fmt"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// This file is the proposer's part: it has the replicas decide a proposal's place.

// stragglerTime is how long an attempt waits for the other replicas once a quorum has answered.
// It doubles with each attempt, since a liar's refusal is an answer too.
const stragglerTime = 300 * time.Millisecond

var errKeysUsedUp = fmt.Errorf("%w: the replicas keep %d of this member's keys already", ErrLimit, notary.MaxKeys)

// verdict is how an attempt to certify a proposal ended. The zero verdict is a failure.
type verdict struct {
	// certified is the proposal with its certificate.
	certified *entry
	// taken says that the place went to another value, and rival is that unless it is a key's.
	taken bool
	rival *entry
	full  bool
}

// attempt is one try of a notary.Proposer.
type attempt struct {
	*notary.Proposer
	proposal *entry
	// entry is the one that the ballot is about, as a lock carries it.
	entry []byte
	done  func(verdict)
}

// decide makes one attempt. The proposer is made for the proposal's claim.
func (m *Machine) decide(proposer *notary.Proposer, proposal *entry, done func(verdict)) {
	if len(m.replicas.Sets) == 0 {
		done(verdict{})
		return
	}
	epoch := len(m.replicas.Sets) - 1
	prepare := proposer.Begin(uint64(epoch), m.replicas.Sets[epoch])
	a := &attempt{Proposer: proposer, proposal: proposal, entry: prepare.Entry, done: done}
	if prepare.Justification == nil {
		a.entry = proposal.forLock()
	}
	prepare.Request = m.await(a, 2*pollTime)
	m.sendAll(m.replicas.Sets[epoch], &pb.Frame{Kind: &pb.Frame_Prepare{Prepare: prepare}})
}

// await returns a new request number, under which a takes votes for so long.
func (m *Machine) await(a *attempt, limit time.Duration) uint64 {
	request := m.env.Rand.Uint64()
	m.attempts[request] = a
	m.after(limit, func() { m.abandon(request) })
	return request
}

func (m *Machine) abandon(request uint64) {
	if a := m.attempts[request]; a != nil {
		delete(m.attempts, request)
		a.done(verdict{full: a.Full()})
	}
}

func (m *Machine) onVote(from member.ID, vote *pb.Vote) {
	a := m.attempts[vote.Request]
	if a == nil {
		return
	}
	heard := a.Heard()
	switch certificate := a.Take(from, vote, m.validLock); {
	case certificate != nil && a.Phase() == notary.Prepare:
		delete(m.attempts, vote.Request)
		commit := a.Confirm(certificate, a.entry)
		commit.Request = m.await(a, pollTime)
		m.sendAll(m.replicas.Sets[certificate.Ballot.Epoch], &pb.Frame{Kind: &pb.Frame_Commit{Commit: commit}})
	case certificate != nil:
		delete(m.attempts, vote.Request)
		a.done(m.verdictOf(a, certificate))
	case a.Lost():
		m.abandon(vote.Request)
	case a.Heard() && !heard:
		m.after(stragglerTime<<min(a.Attempts()-1, 4), func() { m.abandon(vote.Request) })
	}
}

func (m *Machine) verdictOf(a *attempt, certificate *pb.Certificate) verdict {
	c := m.env.Cluster
	if a.Claim().Is(certificate.Ballot) {
		return verdict{certified: a.proposal.withCertificate(c, certificate)}
	}
	v := verdict{taken: true}
	if rival := parseEntry(c, a.entry); rival != nil {
		v.rival = rival.withCertificate(c, certificate)
	}
	return v
}
