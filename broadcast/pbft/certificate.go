package pbft

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// The kinds of statement that are signed here, besides votes.
const (
	kindRequest    = "pbft request"
	kindReceipt    = "pbft receipt"
	kindChange     = "pbft change"
	kindSuspicion  = "pbft suspicion"
	kindViewChange = "pbft view change"
	kindNewView    = "pbft new view"
)

type digest = [sha256.Size]byte

// statement lays out numbers, and then a tail, for signing or hashing.
func statement(tail []byte, numbers ...uint64) []byte {
	b := make([]byte, 0, 8*len(numbers)+len(tail))
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, tail...)
}

// rank orders the certificates of an epoch. The zero rank is below them all.
type rank struct{ view, seq uint64 }

func (r rank) above(other rank) bool {
	return r.view > other.view || r.view == other.view && r.seq > other.seq
}

// certificate is a quorum's votes for a block. A commit certificate proves that
// a prepare certificate of its rank exists, so it serves wherever one would.
type certificate struct {
	votes.Generation
	signatures *pbftpb.Signatures
}

func (c *certificate) rank() rank {
	if c == nil {
		return rank{}
	}
	return rank{c.View, c.Seq}
}

func (c *certificate) encode() *pbftpb.Certificate {
	if c == nil {
		return nil
	}
	return &pbftpb.Certificate{
		Epoch: c.Epoch, View: c.View, Seq: c.Seq, Commit: c.Phase == votes.Commit,
		Digest: c.Digest[:], Votes: c.signatures,
	}
}

// parseCertificate returns nil for none, or a malformed one. It checks no signature.
func parseCertificate(pb *pbftpb.Certificate) *certificate {
	if len(pb.GetDigest()) != sha256.Size {
		return nil
	}
	g := votes.Generation{Epoch: pb.Epoch, View: pb.View, Seq: pb.Seq, Phase: votes.Prepare, Digest: digest(pb.Digest)}
	if pb.Commit {
		g.Phase = votes.Commit
	}
	return &certificate{g, pb.Votes}
}

// certified reports whether a quorum of the current epoch signed c.
func (m *Machine) certified(c *certificate) bool {
	return m.certifiedIn(m.epoch(), c)
}

func (m *Machine) certifiedIn(epoch uint64, c *certificate) bool {
	replicas := m.sets[epoch]
	return c != nil && c.Epoch == epoch && m.signedAmong(replicas, m.quorumOf(len(replicas)), c.signatures, votes.SignatureKind, c.Statement())
}

// commits reports whether c proves that b is committed.
func (m *Machine) commits(c *certificate, b *block) bool { return m.commitsIn(m.epoch(), c, b) }

func (m *Machine) commitsIn(epoch uint64, c *certificate, b *block) bool {
	return c != nil && c.Phase == votes.Commit && c.Seq == b.seq && c.Digest == b.digest && m.certifiedIn(epoch, c)
}

// signedBy reports whether s holds the valid signatures of at least need
// distinct replicas, and nothing else.
func (m *Machine) signedBy(need int, s *pbftpb.Signatures, kind string, message []byte) bool {
	return m.signedAmong(m.replicas(), need, s, kind, message)
}

func (m *Machine) signedAmong(replicas []member.ID, need int, s *pbftpb.Signatures, kind string, message []byte) bool {
	signers := s.GetSigners()
	if len(signers) < need || len(s.GetSignatures()) != len(signers)*member.SignatureSize {
		return false
	}
	for i, signer := range signers {
		if int(signer) >= len(replicas) || i > 0 && signer <= signers[i-1] {
			return false
		}
		if !m.env.Cluster.Verify(replicas[signer], kind, message, s.Signatures[i*member.SignatureSize:][:member.SignatureSize]) {
			return false
		}
	}
	return true
}

// gather packs signatures, which are keyed by their signers' indices.
func gather(signatures map[int][]byte) *pbftpb.Signatures {
	s := &pbftpb.Signatures{Signatures: make([]byte, 0, len(signatures)*member.SignatureSize)}
	for _, signer := range slices.Sorted(maps.Keys(signatures)) {
		s.Signers = append(s.Signers, byte(signer))
		s.Signatures = append(s.Signatures, signatures[signer]...)
	}
	return s
}
