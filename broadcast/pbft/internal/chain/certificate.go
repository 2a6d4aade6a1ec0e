package chain

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Digest is a block's hash.
type Digest = [sha256.Size]byte

// Statement lays out numbers, and then a tail, for signing or hashing.
func Statement(tail []byte, numbers ...uint64) []byte {
	b := make([]byte, 0, 8*len(numbers)+len(tail))
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, tail...)
}

// Rank orders the certificates of an epoch: by view, and within a view by block number. The
// zero Rank is below them all.
type Rank struct{ View, Seq uint64 }

// Above reports whether r outranks other.
func (r Rank) Above(other Rank) bool {
	return r.View > other.View || r.View == other.View && r.Seq > other.Seq
}

// Certificate is a quorum's votes for a block. Replicas vote to commit only on a prepare
// certificate, so a commit certificate serves wherever a prepare certificate would.
type Certificate struct {
	votes.Generation
	Signatures *pbftpb.Signatures
}

// Rank is the zero Rank for a nil certificate.
func (c *Certificate) Rank() Rank {
	if c == nil {
		return Rank{}
	}
	return Rank{c.View, c.Seq}
}

// Encode returns nil for a nil certificate.
func (c *Certificate) Encode() *pbftpb.Certificate {
	if c == nil {
		return nil
	}
	return &pbftpb.Certificate{
		Epoch: c.Epoch, View: c.View, Seq: c.Seq, Commit: c.Phase == votes.Commit,
		Digest: c.Digest[:], Votes: c.Signatures,
	}
}

// ParseCertificate returns nil for none, or a malformed one. It checks no signature.
func ParseCertificate(pb *pbftpb.Certificate) *Certificate {
	if len(pb.GetDigest()) != sha256.Size {
		return nil
	}
	g := votes.Generation{Epoch: pb.Epoch, View: pb.View, Seq: pb.Seq, Phase: votes.Prepare, Digest: Digest(pb.Digest)}
	if pb.Commit {
		g.Phase = votes.Commit
	}
	return &Certificate{g, pb.Votes}
}

// Certified reports whether a quorum of the current epoch signed c.
func (x *Context) Certified(c *Certificate) bool {
	return x.certifiedIn(x.Epoch(), c)
}

func (x *Context) certifiedIn(epoch uint64, c *Certificate) bool {
	replicas := x.Sets[epoch]
	return c != nil && c.Epoch == epoch && x.signedAmong(replicas, x.QuorumOf(len(replicas)), c.Signatures, votes.SignatureKind, c.Statement())
}

// Commits reports whether c proves that b is committed.
func (x *Context) Commits(c *Certificate, b *Block) bool { return x.CommitsIn(x.Epoch(), c, b) }

// CommitsIn is Commits for a block of an earlier epoch.
func (x *Context) CommitsIn(epoch uint64, c *Certificate, b *Block) bool {
	return c != nil && c.Phase == votes.Commit && c.Seq == b.Seq && c.Digest == b.Digest && x.certifiedIn(epoch, c)
}

// SignedBy reports whether s holds the valid signatures of at least need
// distinct replicas, and nothing else.
func (x *Context) SignedBy(need int, s *pbftpb.Signatures, kind string, message []byte) bool {
	return x.signedAmong(x.Replicas(), need, s, kind, message)
}

func (x *Context) signedAmong(replicas []member.ID, need int, s *pbftpb.Signatures, kind string, message []byte) bool {
	signers := s.GetSigners()
	if len(signers) < need || len(s.GetSignatures()) != len(signers)*member.SignatureSize {
		return false
	}
	for i, signer := range signers {
		if int(signer) >= len(replicas) || i > 0 && signer <= signers[i-1] {
			return false
		}
		if !x.Env.Cluster.Verify(replicas[signer], kind, message, s.Signatures[i*member.SignatureSize:][:member.SignatureSize]) {
			return false
		}
	}
	return true
}

// Gather packs signatures, which are keyed by their signers' indices.
func Gather(signatures map[int][]byte) *pbftpb.Signatures {
	s := &pbftpb.Signatures{Signatures: make([]byte, 0, len(signatures)*member.SignatureSize)}
	for _, signer := range slices.Sorted(maps.Keys(signatures)) {
		s.Signers = append(s.Signers, byte(signer))
		s.Signatures = append(s.Signatures, signatures[signer]...)
	}
	return s
}
