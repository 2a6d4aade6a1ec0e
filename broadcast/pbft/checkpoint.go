package pbft

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"log/slog"
	"sort"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// maxHistoryBlocks and maxHistoryBytes bound one answer to a fetch.
	maxHistoryBlocks = 128
	maxHistoryBytes  = step.MaxFrameBytes - 64<<10
	// truncateSpans is how many checkpoint intervals one truncation looks at.
	truncateSpans = 8
)

func (m *Machine) headCheckpoint() *pbftpb.Checkpoint {
	return &pbftpb.Checkpoint{Header: m.head.header, Certificate: m.headProof.encode(), State: m.head.after.encode()}
}

// parseCheckpoint returns a block with its state but not its requests, or nil.
// It does not check the certificate.
func parseCheckpoint(pb *pbftpb.Checkpoint) (*block, *certificate) {
	b, _ := parseHeader(pb.GetHeader())
	if b == nil {
		return nil, nil
	}
	if b.after = parseState(pb.State, b.seq); b.after == nil || !bytes.Equal(b.after.digest(), b.stateDigest) {
		return nil, nil
	}
	return b, parseCertificate(pb.Certificate)
}

func storedCheckpoint(key, value []byte) (*block, *certificate) {
	var pb pbftpb.Checkpoint
	mustBeIntact(key, wire.Decode(value, &pb))
	b, proof := parseCheckpoint(&pb)
	mustBeIntact(key, proof != nil)
	return b, proof
}

// checkpoint stores the head, which has just moved on from the given height.
func (m *Machine) checkpoint(previous uint64) {
	value := wire.Encode(m.headCheckpoint())
	m.out.Put([]byte{keyHead}, value)
	if m.head.change != nil {
		m.out.Put(numberedKey(keyEpoch, m.head.seq), value)
	}
	if every := m.config.CheckpointEvery; m.head.seq/every > previous/every {
		m.out.Put(numberedKey(keyCheckpoint, m.head.seq), value)
		m.truncate()
	}
}

// truncate drops the records of blocks that are past retention or Config.History.
func (m *Machine) truncate() {
	type pointer struct {
		height uint64
		to     *pbftpb.Archived
	}
	var oldest []pointer
	var first, seen uint64
	m.scan(keyArchived, 0, func(key, value []byte) bool {
		first = cmp.Or(first, numberOf(key))
		var a pbftpb.Archived
		if wire.Decode(value, &a) && a.Block == nil {
			oldest = append(oldest, pointer{numberOf(key), &a})
		}
		seen++
		return seen < truncateSpans*m.config.CheckpointEvery
	})
	through := m.head.seq - min(m.head.seq, m.config.History)
	trimmed := func(i int) bool {
		_, held := m.delivered(oldest[i].to.Stream, oldest[i].to.Seq)
		return !held
	}
	if len(oldest) > 0 && trimmed(0) {
		gone := sort.Search(len(oldest), func(i int) bool { return !trimmed(i) })
		through = max(through, oldest[max(gone, 1)-1].height)
	}
	if first > 0 && through >= first {
		m.out.DeleteRange(numberedKey(keyArchived, first), numberedKey(keyArchived, through+1))
		m.out.DeleteRange(numberedKey(keyCheckpoint, first-1), numberedKey(keyCheckpoint, through))
	}
}

func (m *Machine) delivered(stream []byte, seq uint64) (step.Delivery, bool) {
	if len(stream) != len(step.Stream{}) {
		return step.Delivery{}, false
	}
	d, ok := m.env.Store.Delivered(step.Stream(stream), seq)
	return d, ok && d.Seq == seq
}

// stored returns an executed block without its bodies, and the delivery that it rides
// on. The block is nil if it is past retention.
func (m *Machine) stored(seq uint64) (*pbftpb.Block, step.Delivery) {
	var a pbftpb.Archived
	if !m.load(numberedKey(keyArchived, seq), &a) {
		return nil, step.Delivery{}
	}
	first, held := m.delivered(a.Stream, a.Seq)
	if a.Block == nil {
		if a.Block = new(pbftpb.Block); !held || !wire.Decode(first.Proof, a.Block) {
			return nil, first
		}
	}
	return a.Block, first
}

// archived rebuilds an executed block, or returns nil if it is past retention.
func (m *Machine) archived(seq uint64) *pbftpb.Block {
	b, first := m.stored(seq)
	if b == nil {
		return nil
	}
	b.Rewind = nil
	_, requests := parseHeader(b.Header)
	empty := sha256.Sum256(nil)
	for _, signed := range requests {
		var d step.Delivery
		switch t, _ := ticketOf(signed); {
		case bytes.Equal(signed.BodyDigest, empty[:]):
		case t.stream == first.Stream && t.seq == first.Seq:
			d = first
		default:
			var held bool
			if d, held = m.delivered(t.stream[:], t.seq); !held {
				return nil
			}
		}
		b.Bodies = append(b.Bodies, d.Body)
	}
	return b
}

// history answers a fetch: with blocks if the first is retained, and otherwise
// with a checkpoint.
func (m *Machine) history(from uint64) *pbftpb.Frame {
	var blocks []*pbftpb.Block
	for seq, size := from, 0; seq <= m.head.seq && len(blocks) < maxHistoryBlocks; seq++ {
		b := m.archived(seq)
		if size += proto.Size(b); b == nil || size > maxHistoryBytes {
			break
		}
		blocks = append(blocks, b)
	}
	if len(blocks) == 0 && from <= m.head.seq {
		return &pbftpb.Frame{Kind: &pbftpb.Frame_Checkpoint{Checkpoint: m.checkpointFrom(from)}}
	}
	return &pbftpb.Frame{Kind: &pbftpb.Frame_History{History: &pbftpb.History{Blocks: blocks}}}
}

// checkpointFrom returns the first checkpoint, numbered from or later, that is
// followed by a retained block. It stops at the end of the epoch, because the
// asker can check only the signatures of the replicas that it knows.
func (m *Machine) checkpointFrom(from uint64) *pbftpb.Checkpoint {
	// Retention trims the oldest first, so the retained blocks are a suffix.
	gone := sort.Search(int(m.head.seq-from), func(i int) bool { return m.archived(from+uint64(i)+1) != nil })
	best, height := m.headCheckpoint(), m.head.seq
	consider := func(key, value []byte) bool {
		if numberOf(key) < height {
			best, height = new(pbftpb.Checkpoint), numberOf(key)
			mustBeIntact(key, wire.Decode(value, best))
		}
		return false
	}
	m.scan(keyCheckpoint, from+uint64(gone), consider)
	m.scan(keyEpoch, from, consider)
	return m.rewindTo(from+uint64(gone)+1, best)
}

// jump makes a certified checkpoint the head, and reports the gap to readers.
func (m *Machine) jump(to *block, proof *certificate) {
	previous := m.head
	m.out.Log(slog.LevelWarn, "no neighbor retains the next ordered messages: skipping to a checkpoint",
		"from", previous.after.position, "to", to.after.position)
	if lost := to.after.position - previous.after.position; lost > 0 {
		m.out.Deliver(step.Delivery{Guarantee: step.Ordered, Position: previous.after.position + 1, Lost: lost})
	}
	m.head = to
	m.out.DeleteRange([]byte{keyArchived}, []byte{keyArchived + 1})
	m.out.DeleteRange([]byte{keyCheckpoint}, []byte{keyCheckpoint + 1})
	m.abandonSkipped()
	m.catchUp.progressed(true)
	m.moved(previous, proof)
	m.advance()
}
