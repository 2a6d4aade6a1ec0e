package pbft

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"log/slog"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// compareEvery is the least time between two comparisons of logs with one neighbor.
const compareEvery = time.Second

// ErrConflict is the answer to a call at a member whose log has forked.
var ErrConflict = errors.New("the ordered log has forked, so this member has stopped ordering")

// forks looks for proof that the replicas of an epoch have committed two histories, which takes
// more liars than they tolerate. Neighbors whose logs stand still compare their last blocks.
type forks struct {
	*chain.Context
	archive   *archive
	failCalls func(error)
	// conflict is the evidence, or nil.
	conflict *step.Conflict
}

// load finds the evidence again, at the start.
func (f *forks) load() {
	if pb := new(pbftpb.Conflict); f.Load([]byte{chain.KeyConflict}, pb) {
		f.conflict, f.Halted = conflictOf(pb), pb.Halts
		f.conflict.Past = !pb.Halts
		f.Out.Early.Tell(step.Everyone, *f.conflict)
	}
}

func conflictOf(pb *pbftpb.Conflict) *step.Conflict {
	other, _ := chain.ParseHeader(pb.GetOther().GetHeader())
	chain.MustBeIntact([]byte{chain.KeyConflict}, other != nil)
	return &step.Conflict{Epoch: other.Epoch, Height: other.Seq, Halts: pb.Halts, Evidence: wire.Encode(pb)}
}

// compareLogs looks at a neighbor whose log stands still. If its last block is not the one that
// this member has at that height, it is shown this member's.
func (f *forks) compareLogs(n *neighbor, pb *pbftpb.Progress) {
	height := pb.GetHeight()
	if len(pb.GetDigest()) == 0 || height == 0 || height > f.Head.Seq || height < f.Head.Seq && height != n.at.height || f.Now < n.compareAt {
		return
	}
	n.compareAt = f.Now + compareEvery
	if own := f.rivalOf(pb.Epoch, height); own != nil {
		if sum := sha256.Sum256(own.Header); !bytes.Equal(sum[:], pb.Digest) {
			f.showConflict(n, own)
		}
	}
}

// rivalOf returns the block that this member's log has in place of one with the given
// epoch and number: the end of that epoch if it came sooner. It is nil if unknown.
func (f *forks) rivalOf(epoch, seq uint64) *pbftpb.Block {
	if end := f.archive.endOf(epoch); end != nil && end.Certificate.GetSeq() <= seq {
		return &pbftpb.Block{Header: end.Header, Certificate: end.Certificate}
	}
	if seq == f.Head.Seq {
		return f.headBlock()
	}
	if stored, _ := f.archive.stored(seq); stored.GetCertificate() != nil {
		return &pbftpb.Block{Header: stored.Header, Certificate: stored.Certificate}
	}
	return nil
}

func (f *forks) headBlock() *pbftpb.Block {
	return &pbftpb.Block{Header: f.Head.Header, Certificate: f.HeadProof.Encode()}
}

func (f *forks) showConflict(n *neighbor, own *pbftpb.Block) {
	f.SendFrame(n.id, &pbftpb.Frame{Kind: &pbftpb.Frame_Conflict{Conflict: own}})
}

// onConflict checks a block that n has sent against the log.
func (f *forks) onConflict(n *neighbor, pb *pbftpb.Block) {
	b, _ := chain.ParseHeader(pb.GetHeader())
	if b == nil || b.Epoch > f.Epoch() || f.Head.Seq == 0 || f.Now < n.conflictAt {
		return
	}
	n.conflictAt = f.Now + compareEvery
	own, proof := f.contradicts(b), chain.ParseCertificate(pb.Certificate)
	if own == nil || !f.CommitsIn(b.Epoch, proof, b) {
		return
	}
	f.keepConflict(own, b, proof)
	f.showConflict(n, own)
}

// contradicts returns a block of the log that cannot be in one log with b, or nil.
func (f *forks) contradicts(b *chain.Block) *pbftpb.Block {
	own := f.rivalOf(b.Epoch, b.Seq)
	switch {
	case own != nil && !bytes.Equal(own.Header, b.Header):
		return own
	case b.Epoch != f.Epoch():
		return nil
	case b.Seq == f.Head.Seq+1 && b.Parent != f.Head.Digest, b.Change != nil && b.Seq <= f.Head.Seq:
		return f.headBlock()
	}
	return nil
}

// keepConflict stores the first conflict since the start, or the first that halts the log.
func (f *forks) keepConflict(own *pbftpb.Block, other *chain.Block, proof *chain.Certificate) {
	halts := other.Epoch == f.Epoch() && !f.BehindAnchor()
	if f.Halted || f.conflict != nil && !f.conflict.Past && !halts {
		return
	}
	f.conflict = conflictOf(&pbftpb.Conflict{Own: own, Other: &pbftpb.Block{Header: other.Header, Certificate: proof.Encode()}, Halts: halts})
	f.Halted = halts
	f.Out.Put([]byte{chain.KeyConflict}, f.conflict.Evidence)
	f.Out.Tell(step.Everyone, *f.conflict)
	f.Out.Log(slog.LevelError, "THE ORDERED LOG HAS FORKED: the replicas of one epoch committed two histories",
		"epoch", other.Epoch, "block", other.Seq, "stopped", halts)
	if halts {
		f.failCalls(ErrConflict)
	}
}
