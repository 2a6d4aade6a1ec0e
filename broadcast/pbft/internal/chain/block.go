package chain

import (
	"bytes"
	"crypto/sha256"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Limits on a block. With its certificate, the largest fits in a frame and in a routed message.
const (
	MaxBlockRequests = 128
	MaxHeaderBytes   = 128 << 10
	MaxBlockBytes    = 512 << 10 // the bodies together
	// maxUnknownBytes leaves a header room for later fields, but not for padding.
	maxUnknownBytes = 256
)

// Window is how far past its last executed block a replica votes. So among any Window
// committed blocks in a row, at least one has a commit certificate of its own.
const Window = 8

// Block is what one sequence number orders. Its Digest is the hash of its Header, which names
// its Parent, its Requests and the state after them.
type Block struct {
	Epoch, Seq     uint64
	Digest, Parent Digest
	Header         []byte
	StateDigest    []byte
	Requests       []*Request
	// change, if there is one, makes this the last block of its epoch.
	Change *pbftpb.Change

	// after is the state that the block leads to, once it has been worked out.
	After *State
	// logged says that the block is in the write-ahead log.
	Logged bool
	// apart holds, by request, the keys of the bodies that are logged on their own
	// and not delivered yet.
	Apart map[int][]byte
	// proposed is when its pre-prepare was accepted, or zero.
	Proposed time.Duration
}

// ParseHeader returns a block that lacks its requests, or nil.
func ParseHeader(header []byte) (*Block, []*pbftpb.Request) {
	var h pbftpb.Header
	if len(header) > MaxHeaderBytes || !wire.Decode(header, &h) ||
		len(h.Parent) != sha256.Size || len(h.Requests) > MaxBlockRequests || len(header) > proto.Size(&h)+maxUnknownBytes {
		return nil, nil
	}
	return &Block{
		Epoch: h.Epoch, Seq: h.Seq, Digest: sha256.Sum256(header), Parent: Digest(h.Parent),
		Header: header, StateDigest: h.State, Change: h.Change,
	}, h.Requests
}

// ParseBlock returns nil unless pb is well formed. It checks no signature.
func ParseBlock(pb *pbftpb.Block) *Block {
	b, requests := ParseHeader(pb.GetHeader())
	if b == nil || len(requests) != len(pb.Bodies) || len(requests) == 0 && b.Change == nil {
		return nil
	}
	size := 0
	for i, signed := range requests {
		r := ParseRequest(signed, pb.Bodies[i])
		if size += len(pb.Bodies[i]); r == nil || size > MaxBlockBytes {
			return nil
		}
		b.Requests = append(b.Requests, r)
	}
	return b
}

// NewBlock seals the requests that were taken into draft as the child of parent.
func NewBlock(epoch uint64, parent *Block, draft *State, requests []*Request, change *pbftpb.Change) *Block {
	draft.height++
	h := &pbftpb.Header{Epoch: epoch, Seq: draft.height, Parent: parent.Digest[:], State: draft.digest(), Change: change}
	for _, r := range requests {
		h.Requests = append(h.Requests, r.Signed)
	}
	header := wire.Encode(h)
	return &Block{
		Epoch: epoch, Seq: h.Seq, Digest: sha256.Sum256(header), Parent: parent.Digest,
		Header: header, StateDigest: h.State, Requests: requests, Change: change, After: draft,
	}
}

// Encode returns the block with its requests' bodies, and without a certificate.
func (b *Block) Encode() *pbftpb.Block {
	pb := &pbftpb.Block{Header: b.Header}
	for _, r := range b.Requests {
		pb.Bodies = append(pb.Bodies, r.Body)
	}
	return pb
}

// Follows reports whether b is a valid child of parent, signatures aside, and if
// so works out b.after.
func (b *Block) Follows(parent *Block) bool {
	if b.Parent != parent.Digest || b.Seq != parent.Seq+1 || b.Epoch != parent.NextEpoch() {
		return false
	}
	if b.After != nil {
		return true
	}
	draft := parent.After.Draft()
	for _, r := range b.Requests {
		if draft.Readiness(r.RequestID) != Ready {
			return false
		}
		draft.Take(r)
	}
	if draft.height++; !bytes.Equal(draft.digest(), b.StateDigest) {
		return false
	}
	b.After = draft
	return true
}

// NextEpoch is the epoch of b's children.
func (b *Block) NextEpoch() uint64 {
	if b.Change != nil {
		return b.Epoch + 1
	}
	return b.Epoch
}

// Anchor names the epoch that begins after b, which must hold a change.
func (b *Block) Anchor() member.Anchor {
	return member.Anchor{Epoch: b.Epoch + 1, Height: b.Seq, Digest: b.Digest}
}

// ParseCheckpoint returns a block with its state but not its requests, or nil.
// It does not check the certificate.
func ParseCheckpoint(pb *pbftpb.Checkpoint) (*Block, *Certificate) {
	b, _ := ParseHeader(pb.GetHeader())
	if b == nil {
		return nil, nil
	}
	if b.After = ParseState(pb.State, b.Seq); b.After == nil || !bytes.Equal(b.After.digest(), b.StateDigest) {
		return nil, nil
	}
	return b, ParseCertificate(pb.Certificate)
}
