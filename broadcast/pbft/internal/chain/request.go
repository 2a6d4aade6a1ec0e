package chain

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// LabelBytes is the length of the random label that a source picks for a stream.
	LabelBytes         = 16
	maxCredentialBytes = 256

	kindRequest = "pbft request"
	// KindPayloadAck is the kind of a replica's signature on an AckStatement.
	KindPayloadAck = "pbft receipt"
)

// RequestID is a request's place in its source's order. It is the client and timestamp of
// Castro and Liskov.
type RequestID struct {
	Source member.ID
	Stream step.Stream
	// since is the height that the source had reached when it chose the stream.
	Since uint64
	Seq   uint64
}

// Request is one signed batch of messages. One without a body only opens its stream.
type Request struct {
	RequestID
	Signed *pbftpb.Request
	Body   []byte
	Count  int
	Large  *payload.Manifest
	// Detached says that members pull the body, so that it need not go along with the request.
	Detached bool
	// Pooled is when a replica took it into its pool.
	Pooled time.Duration
	// Verified says that the signature and the credential have been checked.
	Verified bool
}

// StreamOf names a stream. The name covers since, which must rise from each of a source's
// streams to the next, so not even a liar can open one stream twice.
func StreamOf(source member.ID, label []byte, since uint64) step.Stream {
	return step.StreamOf(source, step.Ordered, Statement(label, since))
}

// RequestIDOf returns false if pb is malformed.
func RequestIDOf(pb *pbftpb.Request) (RequestID, bool) {
	source, ok := member.IDFrom(pb.GetSource())
	if !ok || len(pb.Label) != LabelBytes || len(pb.Credential) > maxCredentialBytes {
		return RequestID{}, false
	}
	return RequestID{source, StreamOf(source, pb.Label, pb.Since), pb.Since, pb.Seq}, true
}

// ParseRequest returns nil unless body is well formed and the one that pb names.
func ParseRequest(pb *pbftpb.Request, body []byte) *Request {
	t, ok := RequestIDOf(pb)
	if sum := sha256.Sum256(body); !ok || !bytes.Equal(sum[:], pb.BodyDigest) {
		return nil
	}
	r := &Request{RequestID: t, Signed: pb, Body: body}
	if len(body) == 0 && r.Seq == 1 {
		return r
	}
	var err error
	if r.Count, r.Large, err = payload.Check(body); err != nil || r.Count == 0 {
		return nil
	}
	return r
}

func requestStatement(stream step.Stream, pb *pbftpb.Request) []byte {
	return Statement(slices.Concat(stream[:], pb.BodyDigest), pb.Seq)
}

// SignRequest fills in the source's signature.
func SignRequest(source *member.Identity, pb *pbftpb.Request) {
	pb.Signature = source.Sign(kindRequest, requestStatement(StreamOf(source.ID(), pb.Label, pb.Since), pb))
}

// Submission is the request with its body.
func (r *Request) Submission() *pbftpb.Submission {
	return &pbftpb.Submission{Request: r.Signed, Body: r.Body}
}

// Routed is the message that asks a replica to order the request.
func (r *Request) Routed() *pbftpb.Routed {
	if r.Detached {
		return &pbftpb.Routed{Kind: &pbftpb.Routed_DetachedSubmission{DetachedSubmission: r.Signed}}
	}
	return &pbftpb.Routed{Kind: &pbftpb.Routed_Submission{Submission: r.Submission()}}
}

// ParseBareRequest returns a request that lacks its body, or nil.
func ParseBareRequest(pb *pbftpb.Request) *Request {
	id, ok := RequestIDOf(pb)
	if !ok || len(pb.BodyDigest) != sha256.Size {
		return nil
	}
	return &Request{RequestID: id, Signed: pb}
}

// BodyName names the request's body.
func (r *Request) BodyName() step.Detached {
	return step.Detached{Stream: r.Stream, Seq: r.Seq, Digest: [sha256.Size]byte(r.Signed.BodyDigest)}
}

// Blob names a large request's payload.
func (r *Request) Blob() step.Blob { return step.BlobOf(r.Stream, r.Seq, r.Body) }

// AckStatement is what a replica signs to say that a large payload is on its disk.
func (x *Context) AckStatement(name step.Blob) []byte { return Statement(name[:], x.Epoch()) }

// Authentic reports whether a member signed r. It ignores revocations, because the replicas
// must all give the same answer, and may not all have heard of one. The credential is checked
// once for each stream, in its first request.
func (x *Context) Authentic(r *Request) bool {
	if r.Verified {
		return true
	}
	if r.Seq == 1 {
		if _, ok := x.Env.Cluster.Admits(r.Source, r.Signed.Credential); !ok {
			return false
		}
	}
	r.Verified = x.Env.Cluster.Verify(r.Source, kindRequest, requestStatement(r.Stream, r.Signed), r.Signed.Signature)
	return r.Verified
}

// Orderable reports whether r is authentic and, if large, held by a quorum.
func (x *Context) Orderable(r *Request) bool {
	if r.Large == nil {
		return r.Signed.PayloadAcks == nil && x.Authentic(r)
	}
	return x.Authentic(r) && x.SignedBy(x.Quorum(), r.Signed.PayloadAcks, KindPayloadAck, x.AckStatement(r.Blob()))
}

// Admitted reports whether r's source is in good standing, as far as this member knows.
func (x *Context) Admitted(r *Request) bool {
	return x.Directory.Admits(x.Env.Cluster, r.Source, r.Signed.Credential)
}
