package pbft

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"log/slog"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// compareEvery is the least time between two comparisons of logs with one neighbor.
const compareEvery = time.Second

// ErrConflict is the answer to a call at a member whose log has forked.
var ErrConflict = errors.New("the ordered log has forked, so this member has stopped ordering")

func conflictOf(pb *pbftpb.Conflict) *step.Conflict {
	other, _ := parseHeader(pb.GetOther().GetHeader())
	mustBeIntact([]byte{keyConflict}, other != nil)
	return &step.Conflict{Epoch: other.epoch, Height: other.seq, Halts: pb.Halts, Evidence: wire.Encode(pb)}
}

func (m *Machine) halted() bool { return m.conflict != nil && m.conflict.Halts }

// compareLogs shows a neighbor that stands still, on a block that is not in this
// member's log, the block that is.
func (m *Machine) compareLogs(n *neighbor, pb *pbftpb.Progress) {
	height := pb.GetHeight()
	if len(pb.GetDigest()) == 0 || height == 0 || height > m.head.seq || height < m.head.seq && height != n.at.height || m.now < n.compareAt {
		return
	}
	n.compareAt = m.now + compareEvery
	if own := m.rivalOf(pb.Epoch, height); own != nil {
		if sum := sha256.Sum256(own.Header); !bytes.Equal(sum[:], pb.Digest) {
			m.showConflict(n, own)
		}
	}
}

// rivalOf returns the block that this member's log has in place of one with the given
// epoch and number: the end of that epoch if it came sooner. It is nil if unknown.
func (m *Machine) rivalOf(epoch, seq uint64) *pbftpb.Block {
	if end := m.endOf(epoch); end != nil && end.Certificate.GetSeq() <= seq {
		return &pbftpb.Block{Header: end.Header, Certificate: end.Certificate}
	}
	if seq == m.head.seq {
		return m.headBlock()
	}
	if stored, _ := m.stored(seq); stored.GetCertificate() != nil {
		return &pbftpb.Block{Header: stored.Header, Certificate: stored.Certificate}
	}
	return nil
}

func (m *Machine) headBlock() *pbftpb.Block {
	return &pbftpb.Block{Header: m.head.header, Certificate: m.headProof.encode()}
}

// endOf returns the checkpoint that ended an epoch, or nil.
func (m *Machine) endOf(epoch uint64) *pbftpb.Checkpoint {
	end := new(pbftpb.Checkpoint)
	if epoch >= m.epoch() || !m.load(numberedKey(keyEpoch, m.ends[epoch]), end) {
		return nil
	}
	return end
}

func (m *Machine) showConflict(n *neighbor, own *pbftpb.Block) {
	m.out.Early.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Conflict{Conflict: own}}))
}

// onConflict checks a block that n has sent against the log.
func (m *Machine) onConflict(n *neighbor, pb *pbftpb.Block) {
	b, _ := parseHeader(pb.GetHeader())
	if b == nil || b.epoch > m.epoch() || m.head.seq == 0 || m.now < n.conflictAt {
		return
	}
	n.conflictAt = m.now + compareEvery
	own, proof := m.contradicts(b), parseCertificate(pb.Certificate)
	if own == nil || !m.commitsIn(b.epoch, proof, b) {
		return
	}
	m.keepConflict(own, b, proof)
	m.showConflict(n, own)
}

// contradicts returns a block of the log that cannot be in one log with b, or nil.
func (m *Machine) contradicts(b *block) *pbftpb.Block {
	own := m.rivalOf(b.epoch, b.seq)
	switch {
	case own != nil && !bytes.Equal(own.Header, b.header):
		return own
	case b.epoch != m.epoch():
		return nil
	case b.seq == m.head.seq+1 && b.parent != m.head.digest, b.change != nil && b.seq <= m.head.seq:
		return m.headBlock()
	}
	return nil
}

// keepConflict stores the first conflict since the start, or the first that halts the log.
func (m *Machine) keepConflict(own *pbftpb.Block, other *block, proof *certificate) {
	halts := other.epoch == m.epoch() && !m.behindAnchor()
	if m.halted() || m.conflict != nil && !m.conflict.Past && !halts {
		return
	}
	m.conflict = conflictOf(&pbftpb.Conflict{Own: own, Other: &pbftpb.Block{Header: other.header, Certificate: proof.encode()}, Halts: halts})
	m.out.Put([]byte{keyConflict}, m.conflict.Evidence)
	m.out.Tell(step.Everyone, *m.conflict)
	m.out.Log(slog.LevelError, "THE ORDERED LOG HAS FORKED: the replicas of one epoch committed two histories",
		"epoch", other.epoch, "block", other.seq, "stopped", halts)
	if halts {
		m.failCalls(ErrConflict)
	}
}
