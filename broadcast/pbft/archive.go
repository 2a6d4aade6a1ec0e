package pbft

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"sort"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// maxHistoryBlocks and maxHistoryBytes bound one answer to a fetch.
	maxHistoryBlocks = 128
	maxHistoryBytes  = step.MaxFrameBytes - 64<<10
	// A bare answer keeps the bodies of up to maxBareBodyBytes. It stands for up to maxBareReadBytes,
	// which covers any chain.Window blocks, and so reaches a certificate.
	maxBareBodyBytes = 4 << 10
	maxBareReadBytes = chain.Window * (chain.MaxBlockBytes + 2*chain.MaxHeaderBytes)
	// truncateSpans is how many checkpoint intervals one truncation looks at.
	truncateSpans = 8
)

// archive keeps the executed blocks and the checkpoints on disk, and answers fetches from them.
// A block's bodies are in the delivery log, so it lasts as long as retention keeps those.
type archive struct {
	*chain.Context
	config Config
}

// load finds the epochs and the head, at the start.
func (a *archive) load() {
	a.Scan(chain.KeyEpoch, 0, func(key, value []byte) bool {
		last, _ := storedCheckpoint(key, value)
		a.AddEpoch(last)
		return true
	})
	if value, ok := a.Env.Store.Get([]byte{chain.KeyHead}); ok {
		a.Head, a.HeadProof = storedCheckpoint([]byte{chain.KeyHead}, value)
	}
}

func (a *archive) headCheckpoint() *pbftpb.Checkpoint {
	return &pbftpb.Checkpoint{Header: a.Head.Header, Certificate: a.HeadProof.Encode(), State: a.Head.After.Encode()}
}

func storedCheckpoint(key, value []byte) (*chain.Block, *chain.Certificate) {
	var pb pbftpb.Checkpoint
	chain.MustBeIntact(key, wire.Decode(value, &pb))
	b, proof := chain.ParseCheckpoint(&pb)
	chain.MustBeIntact(key, proof != nil)
	return b, proof
}

// checkpoint stores the head, which has just moved on from the given height.
func (a *archive) checkpoint(previous uint64) {
	value := wire.Encode(a.headCheckpoint())
	a.Out.Put([]byte{chain.KeyHead}, value)
	if a.Head.Change != nil {
		a.Out.Put(chain.NumberedKey(chain.KeyEpoch, a.Head.Seq), value)
	}
	if every := a.config.CheckpointEvery; a.Head.Seq/every > previous/every {
		a.Out.Put(chain.NumberedKey(chain.KeyCheckpoint, a.Head.Seq), value)
		a.truncate()
	}
}

// truncate drops the records of blocks that are past retention or Config.History.
func (a *archive) truncate() {
	type pointer struct {
		height uint64
		to     *pbftpb.Archived
	}
	var oldest []pointer
	var first, seen uint64
	a.Scan(chain.KeyArchived, 0, func(key, value []byte) bool {
		first = cmp.Or(first, chain.NumberOf(key))
		var record pbftpb.Archived
		if wire.Decode(value, &record) && record.Block == nil {
			oldest = append(oldest, pointer{chain.NumberOf(key), &record})
		}
		seen++
		return seen < truncateSpans*a.config.CheckpointEvery
	})
	through := a.Head.Seq - min(a.Head.Seq, a.config.History)
	trimmed := func(i int) bool {
		_, held := a.delivered(oldest[i].to.Stream, oldest[i].to.Seq)
		return !held
	}
	if len(oldest) > 0 && trimmed(0) {
		gone := sort.Search(len(oldest), func(i int) bool { return !trimmed(i) })
		through = max(through, oldest[max(gone, 1)-1].height)
	}
	if first > 0 && through >= first {
		a.Out.DeleteRange(chain.NumberedKey(chain.KeyArchived, first), chain.NumberedKey(chain.KeyArchived, through+1))
		a.Out.DeleteRange(chain.NumberedKey(chain.KeyCheckpoint, first-1), chain.NumberedKey(chain.KeyCheckpoint, through))
	}
}

// clear drops all blocks and checkpoints, which do not lead up to a snapshot.
func (a *archive) clear() {
	a.Out.DeleteRange([]byte{chain.KeyArchived}, []byte{chain.KeyArchived + 1})
	a.Out.DeleteRange([]byte{chain.KeyCheckpoint}, []byte{chain.KeyCheckpoint + 1})
}

func (a *archive) delivered(stream []byte, seq uint64) (step.Delivery, bool) {
	if len(stream) != len(step.Stream{}) {
		return step.Delivery{}, false
	}
	d, ok := a.Env.Store.Delivered(step.Stream(stream), seq)
	return d, ok && d.Seq == seq
}

// stored returns an executed block without its bodies, and the delivery that holds it. The
// block is nil if it is past retention.
func (a *archive) stored(seq uint64) (*pbftpb.Block, step.Delivery) {
	var record pbftpb.Archived
	if !a.Load(chain.NumberedKey(chain.KeyArchived, seq), &record) {
		return nil, step.Delivery{}
	}
	first, held := a.delivered(record.Stream, record.Seq)
	if record.Block == nil {
		if record.Block = new(pbftpb.Block); !held || !wire.Decode(first.Proof, record.Block) {
			return nil, first
		}
	}
	return record.Block, first
}

// archived rebuilds an executed block, or returns nil if it is past retention.
func (a *archive) archived(seq uint64) *pbftpb.Block {
	b, first := a.stored(seq)
	if b == nil {
		return nil
	}
	b.Rewind = nil
	_, requests := chain.ParseHeader(b.Header)
	empty := sha256.Sum256(nil)
	for _, signed := range requests {
		var d step.Delivery
		switch t, _ := chain.RequestIDOf(signed); {
		case bytes.Equal(signed.BodyDigest, empty[:]):
		case t.Stream == first.Stream && t.Seq == first.Seq:
			d = first
		default:
			var held bool
			if d, held = a.delivered(t.Stream[:], t.Seq); !held {
				return nil
			}
		}
		b.Bodies = append(b.Bodies, d.Body)
	}
	return b
}

// history answers a fetch: with blocks if the first is retained, and otherwise with a
// checkpoint. If bare, it leaves out the larger bodies. It also returns how much it has read.
func (a *archive) history(from uint64, bare *pbftpb.BareFetch) (answer *pbftpb.Frame, read int) {
	var blocks []*pbftpb.Block
	for seq, size := from, 0; seq <= a.Head.Seq && len(blocks) < maxHistoryBlocks; seq++ {
		b := a.archived(seq)
		read += proto.Size(b)
		for i, body := range b.GetBodies() {
			if bare != nil && len(body) > maxBareBodyBytes {
				b.Bodies[i] = nil
			}
		}
		if size += proto.Size(b); b == nil || size > maxHistoryBytes || read > maxBareReadBytes {
			break
		}
		if blocks = append(blocks, b); bare != nil && b.Certificate != nil && size >= int(bare.Bytes) {
			break
		}
	}
	if len(blocks) == 0 && from <= a.Head.Seq {
		return &pbftpb.Frame{Kind: &pbftpb.Frame_Checkpoint{Checkpoint: a.checkpointFrom(from)}}, read
	}
	return &pbftpb.Frame{Kind: &pbftpb.Frame_History{History: &pbftpb.History{Blocks: blocks}}}, read
}

// checkpointFrom returns the first checkpoint, numbered from or later, that is
// followed by a retained block. It stops at the end of the epoch, because the
// asker can check only the signatures of the replicas that it knows.
func (a *archive) checkpointFrom(from uint64) *pbftpb.Checkpoint {
	// Retention trims the oldest first, so the retained blocks are a suffix.
	gone := sort.Search(int(a.Head.Seq-from), func(i int) bool { return a.archived(from+uint64(i)+1) != nil })
	best, height := a.headCheckpoint(), a.Head.Seq
	consider := func(key, value []byte) bool {
		if chain.NumberOf(key) < height {
			best, height = new(pbftpb.Checkpoint), chain.NumberOf(key)
			chain.MustBeIntact(key, wire.Decode(value, best))
		}
		return false
	}
	a.Scan(chain.KeyCheckpoint, from+uint64(gone), consider)
	a.Scan(chain.KeyEpoch, from, consider)
	return a.rewindTo(from+uint64(gone)+1, best)
}

// Retention can cut the log between any two runs of blocks, and a joiner must get all that comes
// after the cut. That takes the checkpoint at the cut. To store one with every run would repeat
// the table of sources, so each run stores only how to undo it. Say the log is cut after block
// 70, and the next stored checkpoint is at 96. Undoing blocks 96 down to 71 gives the one at 70.

// rewindFor describes the way back from a later state to the head.
func (a *archive) rewindFor(after *chain.State) *pbftpb.Rewind {
	changed, added := after.UndoTo(a.Head.After)
	return &pbftpb.Rewind{Added: added, Before: &pbftpb.Checkpoint{Header: a.Head.Header, Certificate: a.HeadProof.Encode(), State: changed}}
}

// rewindTo undoes the blocks from a later checkpoint down to block first, as far as they are
// stored, and returns the checkpoint that it has reached.
func (a *archive) rewindTo(first uint64, later *pbftpb.Checkpoint) *pbftpb.Checkpoint {
	b, _ := chain.ParseCheckpoint(later)
	draft, earliest := b.After.Draft(), later
	for seq := b.Seq; seq >= first; seq-- {
		stored, _ := a.stored(seq)
		if stored == nil {
			break
		}
		if before := stored.Rewind.GetBefore(); before != nil {
			draft.Rewind(stored.Rewind)
			earliest = &pbftpb.Checkpoint{Header: before.Header, Certificate: before.Certificate, State: draft.Encode()}
		}
	}
	// Blocks that an earlier release stored have no way back, and the digest shows that.
	if b, _ := chain.ParseCheckpoint(earliest); b == nil {
		return later
	}
	return earliest
}

// endOf returns the checkpoint that ended an epoch, or nil.
func (a *archive) endOf(epoch uint64) *pbftpb.Checkpoint {
	end := new(pbftpb.Checkpoint)
	if epoch >= a.Epoch() || !a.Load(chain.NumberedKey(chain.KeyEpoch, a.EpochEnds[epoch]), end) {
		return nil
	}
	return end
}

// lastAnchor is that of the epoch which the log has reached.
func (a *archive) lastAnchor() member.Anchor {
	if b, _ := chain.ParseHeader(a.endOf(a.Epoch() - 1).GetHeader()); b != nil {
		return b.Anchor()
	}
	return member.Anchor{}
}
