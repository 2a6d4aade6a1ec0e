package notary

import (
	"math"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// maxLeap is how many rounds a proposer skips on a replica's word, which may be a lie.
const maxLeap = 1 << 10

// Proposer seeks the decision of one place, in as many attempts as it takes. What is
// decided may be another's value.
type Proposer struct {
	cluster *member.Cluster
	claim   Claim
	entry   []byte
	// nextRound and lock are what the refusals so far have shown.
	nextRound uint64
	lock      *pb.Lock

	// The attempt under way.
	attempts   int
	justified  bool
	ballot     *pb.Ballot
	phase      Phase
	replicas   []member.ID
	answered   []member.ID
	signatures [][]byte
	votes      int
	full       int
}

// NewProposer returns a proposer for a claim, and the signed entry that makes it.
func NewProposer(c *member.Cluster, claim Claim, entry []byte) *Proposer {
	return &Proposer{cluster: c, claim: claim, entry: entry}
}

// Claim is what the proposer was made for.
func (p *Proposer) Claim() Claim { return p.claim }

// Begin starts an attempt, and returns what to send the epoch's replicas. If a refusal has shown a
// lock, the attempt is for the value of the highest lock, since that value may be decided already.
// The replicas may not accept that lock, though, so the attempts then alternate between its value
// and the proposer's own.
func (p *Proposer) Begin(epoch uint64, replicas []member.ID) *pb.Prepare {
	prepare := &pb.Prepare{Ballot: p.claim.Ballot(epoch, p.nextRound), Entry: p.entry}
	p.attempts++
	if p.justified = p.lock != nil && !p.justified; p.justified {
		locked := p.lock.Prepared.Ballot
		prepare.Ballot.Value, prepare.Entry, prepare.Justification = locked.Value, p.lock.Entry, p.lock.Prepared
		if locked.Epoch == epoch {
			prepare.Ballot.Round = max(p.nextRound, after(locked.Round))
		}
	}
	p.ballot, p.replicas, p.nextRound = prepare.Ballot, replicas, after(prepare.Ballot.Round)
	p.enter(Prepare)
	return prepare
}

func after(round uint64) uint64 { return min(round, math.MaxUint64-1) + 1 }

func (p *Proposer) enter(phase Phase) {
	p.phase, p.answered, p.signatures, p.votes, p.full = phase, nil, make([][]byte, len(p.replicas)), 0, 0
}

// Take counts a replica's answer, and returns the certificate once a quorum has voted.
// valid checks a lock that comes with a refusal.
func (p *Proposer) Take(from member.ID, vote *pb.Vote, valid func(*pb.Lock) bool) *pb.Certificate {
	place := slices.Index(p.replicas, from)
	if place < 0 || slices.Contains(p.answered, from) {
		return nil
	}
	p.answered = append(p.answered, from)
	if !p.cluster.Verify(from, string(p.phase), statement(p.ballot), vote.Signature) {
		p.learn(vote, valid)
		return nil
	}
	if p.signatures[place], p.votes = vote.Signature, p.votes+1; p.votes != member.Quorum(len(p.replicas)) {
		return nil
	}
	certificate := &pb.Certificate{Ballot: p.ballot}
	for i, signature := range p.signatures {
		if signature != nil {
			certificate.Signers, certificate.Signatures = append(certificate.Signers, byte(i)), append(certificate.Signatures, signature...)
		}
	}
	return certificate
}

func (p *Proposer) learn(refusal *pb.Vote, valid func(*pb.Lock) bool) {
	if refusal.Full {
		p.full++
	}
	p.nextRound = max(p.nextRound, after(min(refusal.Round, p.ballot.Round+maxLeap)))
	b := refusal.Lock.GetPrepared().GetBallot()
	if c, ok := ClaimOf(b); ok && c.Subject == p.claim.Subject && c.Number == p.claim.Number &&
		compare(b, p.lock.GetPrepared().GetBallot()) > 0 && valid(refusal.Lock) {
		p.lock = refusal.Lock
	}
}

// Confirm goes on from a prepare certificate, and returns what to send the replicas. The
// lock carries entry unless the proposal is a record.
func (p *Proposer) Confirm(prepared *pb.Certificate, entry []byte) *pb.Commit {
	p.lock = &pb.Lock{Prepared: prepared, Entry: entry}
	p.enter(Commit)
	return &pb.Commit{Lock: p.lock}
}

// Attempts counts those that have begun.
func (p *Proposer) Attempts() int { return p.attempts }

// Phase is the vote that the attempt is waiting for.
func (p *Proposer) Phase() Phase { return p.phase }

// Heard reports whether a quorum has answered, for or against.
func (p *Proposer) Heard() bool { return len(p.answered) >= member.Quorum(len(p.replicas)) }

// Lost reports whether too many have refused for the attempt to succeed.
func (p *Proposer) Lost() bool {
	return len(p.answered)-p.votes > len(p.replicas)-member.Quorum(len(p.replicas))
}

// Full reports whether an honest replica has no room for another of the owner's keys.
func (p *Proposer) Full() bool { return p.full > member.Tolerated(len(p.replicas)) }
