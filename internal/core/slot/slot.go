// Package slot signs and checks a batch's header, by which a source says what it put at one
// place in one of its streams.
//
// The signature covers the header and the SHA-256 of the body, so it can be checked without
// the body. Broadcast delivers a batch on the strength of it. Two signed headers that differ
// for one place prove that their source equivocated.
package slot

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

const (
	signatureKind  = "batch"
	maxHeaderBytes = 160
	// MaxSeq keeps arithmetic on batch and boot numbers far from overflow.
	MaxSeq = 1 << 62
)

// Header is the parsed form of broadcastpb.Header.
type Header struct {
	Source    member.ID
	Guarantee step.Guarantee
	// Boot and Nonce tell one start of the source from any other. Epoch is that of the replica
	// set which certifies a reliable stream.
	Boot, Nonce, Epoch uint64
	Seq                uint64
	// Plan is the hash of the routes that the batch takes.
	Plan []byte
	// AfterSeq, if not zero, is the batch of AfterStream that comes before this
	// stream's first.
	AfterStream step.Stream
	AfterSeq    uint64
	// Detached says that only the header takes the routes, and that members pull the body.
	Detached bool
}

// Stream is the stream that the header belongs to.
func (h *Header) Stream() step.Stream {
	label := make([]byte, 0, 24)
	for _, n := range []uint64{h.Boot, h.Nonce, h.Epoch} {
		label = binary.BigEndian.AppendUint64(label, n)
	}
	return step.StreamOf(h.Source, h.Guarantee, label)
}

// SignedHeader is a header with its signature. It is not verified until Verify says so.
type SignedHeader struct {
	Header
	Stream     step.Stream
	Encoded    []byte
	Signature  []byte
	BodyDigest [32]byte
	// Digest covers the header and the body. It is what everyone signs.
	Digest [32]byte
}

// Sign signs a header in signer's name.
func Sign(signer *member.Identity, h Header, body []byte) *SignedHeader {
	h.Source = signer.ID()
	pb := &broadcastpb.Header{
		Source: h.Source[:], Guarantee: uint32(h.Guarantee), Boot: h.Boot, Nonce: h.Nonce,
		Epoch: h.Epoch, Seq: h.Seq, Plan: h.Plan, AfterSeq: h.AfterSeq, Detached: h.Detached,
	}
	if h.AfterSeq > 0 {
		pb.AfterStream = h.AfterStream[:]
	}
	s := &SignedHeader{Header: h, Stream: h.Stream(), Encoded: wire.Encode(pb)}
	s.setDigests(sha256.Sum256(body))
	s.SignAs(signer)
	return s
}

// SignAs replaces the signature by signer's. Digest must be set.
func (s *SignedHeader) SignAs(signer *member.Identity) {
	s.Signature = signer.Sign(signatureKind, s.Digest[:])
}

// Parse reads a batch's header, and returns nil if it is malformed. It leaves the
// body unhashed, as most batches that arrive are copies: see Bind.
func Parse(b *broadcastpb.Batch) *SignedHeader {
	var pb broadcastpb.Header
	if b == nil || len(b.Header) > maxHeaderBytes || len(b.Signature) != member.SignatureSize || !wire.Decode(b.Header, &pb) {
		return nil
	}
	source, ok := member.IDFrom(pb.Source)
	if !ok || pb.Seq == 0 || pb.Seq > MaxSeq || pb.AfterSeq > MaxSeq || pb.Boot > MaxSeq ||
		pb.Guarantee != uint32(step.Signed) && pb.Guarantee != uint32(step.Reliable) {
		return nil
	}
	h := Header{
		Source: source, Guarantee: step.Guarantee(pb.Guarantee), Boot: pb.Boot, Nonce: pb.Nonce,
		Epoch: pb.Epoch, Seq: pb.Seq, Plan: pb.Plan, Detached: pb.Detached,
	}
	if pb.Seq == 1 && len(pb.AfterStream) == len(h.AfterStream) {
		h.AfterStream, h.AfterSeq = step.Stream(pb.AfterStream), pb.AfterSeq
	}
	return &SignedHeader{Header: h, Stream: h.Stream(), Encoded: b.Header, Signature: b.Signature}
}

// Bind sets a parsed header's digests from the batch's body, or else from its body digest.
// It reports false if the batch has neither.
func (s *SignedHeader) Bind(b *broadcastpb.Batch) bool {
	switch {
	case len(b.Body) > 0:
		s.setDigests(sha256.Sum256(b.Body))
	case len(b.BodyDigest) == sha256.Size:
		s.setDigests([32]byte(b.BodyDigest))
	default:
		return false
	}
	return true
}

func (s *SignedHeader) setDigests(bodyDigest [32]byte) {
	s.BodyDigest, s.Digest = bodyDigest, sha256.Sum256(slices.Concat(bodyDigest[:], s.Encoded))
}

// Read is Parse and Bind together.
func Read(b *broadcastpb.Batch) *SignedHeader {
	if s := Parse(b); s != nil && s.Bind(b) {
		return s
	}
	return nil
}

// Verify checks the source's signature. Digest must be set, by Sign or Bind.
func (s *SignedHeader) Verify(cluster *member.Cluster) bool {
	return cluster.Verify(s.Source, signatureKind, s.Digest[:], s.Signature)
}

// Body names the batch's body.
func (s *SignedHeader) Body() step.Detached {
	return step.Detached{Stream: s.Stream, Seq: s.Seq, Digest: s.BodyDigest}
}

// Batch returns the header with body, or with the body's digest if body is nil.
func (s *SignedHeader) Batch(body []byte) *broadcastpb.Batch {
	b := &broadcastpb.Batch{Header: s.Encoded, Signature: s.Signature, Body: body}
	if body == nil {
		b.BodyDigest = s.BodyDigest[:]
	}
	return b
}

// Conflict checks a proof of equivocation, and returns the two headers in it. It
// needs nothing but the cluster's genesis record.
func Conflict(cluster *member.Cluster, proof *broadcastpb.Equivocation) (first, second *SignedHeader, err error) {
	first, second = Read(proof.GetFirst()), Read(proof.GetSecond())
	switch {
	case first == nil || second == nil:
		return nil, nil, errors.New("the proof is malformed")
	case first.Source != second.Source || first.Stream != second.Stream || first.Seq != second.Seq:
		return nil, nil, errors.New("the two messages are not for the same place in one stream")
	case first.Digest == second.Digest:
		return nil, nil, errors.New("the two messages are the same")
	case !first.Verify(cluster) || !second.Verify(cluster):
		return nil, nil, errors.New("a signature is not the accused's")
	}
	return first, second, nil
}
