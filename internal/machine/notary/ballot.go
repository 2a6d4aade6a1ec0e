// Package notary lets the replicas decide, once and for all, which value takes a place: who owns a
// key, how an account was opened, or which transfer has a number.
//
// Each place is decided on its own, by the two votes of pBFT, with whoever wants it decided in the
// role of the primary. While at most ⌊(r−1)/3⌋ of each epoch's r replicas lie, no two values get a
// commit certificate for one place, whatever the network does:
//
//  1. A replica prepares at most one value in a round. Once it has, it prepares no other value in
//     an earlier round.
//  2. It commits a value only after storing a prepare certificate for it, which is its lock, and
//     only if it has prepared no other value in a later round.
//  3. While it is locked, it prepares another value only if it is shown a prepare certificate for
//     that value from the lock's round or a later one.
//  4. It votes in an epoch only once it has the locks of all earlier ones (handover.go).
//
// Say that members A and B both want a key, and that there are four replicas, R1 to R4, of which
// any three are a quorum:
//
//   - In round 0, R1 and R2 prepare A, and R3 and R4 prepare B. Neither has a quorum.
//   - In round 1, R1, R2 and R3 prepare A. Their votes are a prepare certificate. A sends it to
//     them, and each stores it as its lock and commits. The key is A's.
//   - B knows nothing of that, and tries round 2. Even if R3 lies and votes for B, as R4 does, R1
//     and R2 refuse by rule 3. So B gets no prepare certificate, in this round or any later one.
//   - The refusals carry the lock. In round 3 B proposes A, with that lock as its justification,
//     and the commit certificate that it gets tells it that the key is taken.
//
// An account's numbers are decided in order, so a replica keeps just one row for each subject.
//
// The package is a part of the ledger's machine, and takes no events of its own. A Proposer is the
// asking side, a Registry the voting side, and a Handover fetches locks from other replicas.
package notary

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// Phase is one of the two votes, by the kind of its signatures.
type Phase string

// The phases.
const (
	Prepare Phase = "ledger prepare"
	Commit  Phase = "ledger commit"
)

// Claim says that Value takes the place of Subject and Number.
type Claim struct {
	Subject [32]byte
	Number  uint64
	Value   [32]byte
}

// ClaimOf returns what a ballot is about. It is false for a malformed one.
func ClaimOf(b *pb.Ballot) (c Claim, ok bool) {
	if len(b.GetSubject()) != len(c.Subject) || len(b.Value) != len(c.Value) {
		return c, false
	}
	return Claim{[32]byte(b.Subject), b.Number, [32]byte(b.Value)}, true
}

// Ballot puts the claim to the vote.
func (c Claim) Ballot(epoch, round uint64) *pb.Ballot {
	return &pb.Ballot{Subject: c.Subject[:], Number: c.Number, Value: c.Value[:], Epoch: epoch, Round: round}
}

// Is reports whether a ballot is about the claim.
func (c Claim) Is(b *pb.Ballot) bool {
	other, ok := ClaimOf(b)
	return ok && other == c
}

// Sign returns a replica's vote.
func Sign(replica *member.Identity, phase Phase, b *pb.Ballot) []byte {
	return replica.Sign(string(phase), statement(b))
}

func statement(b *pb.Ballot) []byte {
	s := slices.Concat(b.Subject, b.Value)
	for _, n := range []uint64{b.Number, b.Epoch, b.Round} {
		s = binary.BigEndian.AppendUint64(s, n)
	}
	return s
}

// compare orders the ballots of one subject. Nil comes first.
func compare(a, b *pb.Ballot) int {
	if a == nil || b == nil {
		return cmp.Compare(len(a.GetSubject()), len(b.GetSubject()))
	}
	return cmp.Or(cmp.Compare(a.Number, b.Number), cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Round, b.Round))
}

func rivals(a, b *pb.Ballot) bool {
	return a != nil && b != nil && a.Number == b.Number && !bytes.Equal(a.Value, b.Value)
}

// Verify reports whether a quorum of its epoch's replicas signed a certificate. sets holds
// the replicas of each epoch that is known.
func Verify(c *member.Cluster, sets [][]member.ID, phase Phase, certificate *pb.Certificate) bool {
	b := certificate.GetBallot()
	if _, ok := ClaimOf(b); !ok || b.Epoch >= uint64(len(sets)) {
		return false
	}
	set, signers, signed := sets[b.Epoch], certificate.Signers, statement(b)
	if len(signers) != member.Quorum(len(set)) || len(certificate.Signatures) != len(signers)*member.SignatureSize {
		return false
	}
	for i, signer := range signers {
		signature := certificate.Signatures[i*member.SignatureSize:][:member.SignatureSize]
		if i > 0 && signer <= signers[i-1] || int(signer) >= len(set) || !c.Verify(set[signer], string(phase), signed, signature) {
			return false
		}
	}
	return true
}
