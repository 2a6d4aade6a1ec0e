package pbft

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Limits on a block. With its certificate, the largest fits a frame and a send.
const (
	maxBlockRequests = 128
	maxHeaderBytes   = 128 << 10
	maxBlockBytes    = 512 << 10 // the bodies together
	// maxUnknownBytes leaves a header room for later fields, but not for padding.
	maxUnknownBytes = 256
)

// block is what one sequence number orders.
type block struct {
	epoch, seq     uint64
	digest, parent digest
	header         []byte
	stateDigest    []byte
	requests       []*request
	// change, if there is one, makes this the last block of its epoch.
	change *pbftpb.Change

	// after is the state that the block leads to, once it has been worked out.
	after *state
	// logged says that the block is in the write-ahead log.
	logged bool
	// apart holds, by request, the keys of the bodies that are logged on their own
	// and not delivered yet.
	apart map[int][]byte
	// proposed is when its pre-prepare was accepted, or zero.
	proposed time.Duration
}

// parseHeader returns a block that lacks its requests, or nil.
func parseHeader(header []byte) (*block, []*pbftpb.Request) {
	var h pbftpb.Header
	if len(header) > maxHeaderBytes || !wire.Decode(header, &h) ||
		len(h.Parent) != sha256.Size || len(h.Requests) > maxBlockRequests || len(header) > proto.Size(&h)+maxUnknownBytes {
		return nil, nil
	}
	return &block{
		epoch: h.Epoch, seq: h.Seq, digest: sha256.Sum256(header), parent: digest(h.Parent),
		header: header, stateDigest: h.State, change: h.Change,
	}, h.Requests
}

// parseBlock returns nil unless pb is well formed. It checks no signature.
func parseBlock(pb *pbftpb.Block) *block {
	b, requests := parseHeader(pb.GetHeader())
	if b == nil || len(requests) != len(pb.Bodies) || len(requests) == 0 && b.change == nil {
		return nil
	}
	size := 0
	for i, signed := range requests {
		r := parseRequest(signed, pb.Bodies[i])
		if size += len(pb.Bodies[i]); r == nil || size > maxBlockBytes {
			return nil
		}
		b.requests = append(b.requests, r)
	}
	return b
}

// newBlock seals the requests that were taken into draft as the child of parent.
func newBlock(epoch uint64, parent *block, draft *state, requests []*request, change *pbftpb.Change) *block {
	draft.height++
	h := &pbftpb.Header{Epoch: epoch, Seq: draft.height, Parent: parent.digest[:], State: draft.digest(), Change: change}
	for _, r := range requests {
		h.Requests = append(h.Requests, r.signed)
	}
	header := wire.Encode(h)
	return &block{
		epoch: epoch, seq: h.Seq, digest: sha256.Sum256(header), parent: parent.digest,
		header: header, stateDigest: h.State, requests: requests, change: change, after: draft,
	}
}

func (b *block) encode() *pbftpb.Block {
	pb := &pbftpb.Block{Header: b.header}
	for _, r := range b.requests {
		pb.Bodies = append(pb.Bodies, r.body)
	}
	return pb
}

// follows reports whether b is a valid child of parent, signatures aside, and if
// so works out b.after.
func (b *block) follows(parent *block) bool {
	if b.parent != parent.digest || b.seq != parent.seq+1 || b.epoch != parent.nextEpoch() {
		return false
	}
	if b.after != nil {
		return true
	}
	draft := parent.after.draft()
	for _, r := range b.requests {
		if draft.turn(r.ticket) != due {
			return false
		}
		draft.take(r)
	}
	if draft.height++; !bytes.Equal(draft.digest(), b.stateDigest) {
		return false
	}
	b.after = draft
	return true
}

// nextEpoch is the epoch of b's children.
func (b *block) nextEpoch() uint64 {
	if b.change != nil {
		return b.epoch + 1
	}
	return b.epoch
}

// block returns the unexecuted block with the given digest, or nil.
func (m *Machine) block(d digest) *block {
	for _, b := range m.blocks {
		if b.digest == d {
			return b
		}
	}
	return nil
}

// hold adds b to the unexecuted blocks, and returns the copy that is held.
func (m *Machine) hold(b *block) *block {
	if held := m.block(b.digest); held != nil {
		return held
	}
	m.blocks = append(m.blocks, b)
	return b
}

// ancestry walks from c's block toward the head. It returns the blocks on the
// way, oldest first, and the digest at which it stopped.
func (m *Machine) ancestry(c *certificate) (chain []*block, end digest) {
	end = c.Digest
	for b := m.block(end); b != nil; b = m.block(end) {
		chain, end = append(chain, b), b.parent
	}
	slices.Reverse(chain)
	return chain, end
}

// chainTo returns the blocks after the head up to c's, or nil if some are
// missing or c lies outside the window.
func (m *Machine) chainTo(c *certificate) []*block {
	if c == nil || !m.within(c.Seq, window) {
		return nil
	}
	chain, _ := m.ancestry(c)
	parent := m.head
	for _, b := range chain {
		if !b.follows(parent) {
			return nil
		}
		parent = b
	}
	return chain
}

// within reports whether seq is one of the next span numbers to be executed.
func (m *Machine) within(seq, span uint64) bool { return seq > m.head.seq && seq-m.head.seq <= span }

// sweep drops the blocks that are executed, or that nothing refers to any more.
func (m *Machine) sweep() {
	keep := map[*block]bool{}
	roots := slices.AppendSeq([]*certificate{m.lock, m.base}, maps.Values(m.decided))
	for _, c := range m.claims {
		roots = append(roots, c.lock)
	}
	for _, c := range roots {
		if c != nil {
			chain, _ := m.ancestry(c)
			for _, b := range chain {
				keep[b] = true
			}
		}
	}
	m.blocks = slices.DeleteFunc(m.blocks, func(b *block) bool {
		drop := b.seq <= m.head.seq || !keep[b] && m.proposals[b.seq] != b
		if drop {
			m.unlog(b)
		}
		return drop
	})
}
