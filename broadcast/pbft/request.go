package pbft

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	labelBytes         = 16
	maxCredentialBytes = 256
)

// ticket is a request's place in its source's order.
type ticket struct {
	source member.ID
	stream step.Stream
	// since is the height that the source had reached when it chose the stream.
	since uint64
	seq   uint64
}

// request is one signed batch. One with no body only opens its stream.
type request struct {
	ticket
	signed *pbftpb.Request
	body   []byte
	count  int
	large  *payload.Manifest
	// verified says that the signature and the credential have been checked.
	verified bool
}

// streamOf covers since, which must rise from one of a source's streams to the
// next, so not even a liar can use a stream twice.
func streamOf(source member.ID, label []byte, since uint64) step.Stream {
	return step.StreamOf(source, step.Ordered, statement(label, since))
}

// ticketOf returns false if pb is malformed.
func ticketOf(pb *pbftpb.Request) (ticket, bool) {
	source, ok := member.IDFrom(pb.GetSource())
	if !ok || len(pb.Label) != labelBytes || len(pb.Credential) > maxCredentialBytes {
		return ticket{}, false
	}
	return ticket{source, streamOf(source, pb.Label, pb.Since), pb.Since, pb.Seq}, true
}

// parseRequest returns nil unless body is well formed and the one that pb names.
func parseRequest(pb *pbftpb.Request, body []byte) *request {
	t, ok := ticketOf(pb)
	if sum := sha256.Sum256(body); !ok || !bytes.Equal(sum[:], pb.BodyDigest) {
		return nil
	}
	r := &request{ticket: t, signed: pb, body: body}
	if len(body) == 0 && r.seq == 1 {
		return r
	}
	var err error
	if r.count, r.large, err = payload.Check(body); err != nil || r.count == 0 {
		return nil
	}
	return r
}

func requestStatement(stream step.Stream, pb *pbftpb.Request) []byte {
	return statement(slices.Concat(stream[:], pb.BodyDigest), pb.Seq)
}

func (r *request) submission() *pbftpb.Submission {
	return &pbftpb.Submission{Request: r.signed, Body: r.body}
}

func (r *request) routed() *pbftpb.Routed {
	return &pbftpb.Routed{Kind: &pbftpb.Routed_Submission{Submission: r.submission()}}
}

// blob names a large request's payload.
func (r *request) blob() step.Blob { return step.BlobOf(r.stream, r.seq, r.body) }

// authentic reports whether a member signed r. It ignores revocations, on which
// replicas may differ. A stream's first request answers for the credential.
func (m *Machine) authentic(r *request) bool {
	if r.verified {
		return true
	}
	if r.seq == 1 {
		if _, ok := m.env.Cluster.Admits(r.source, r.signed.Credential); !ok {
			return false
		}
	}
	r.verified = m.env.Cluster.Verify(r.source, kindRequest, requestStatement(r.stream, r.signed), r.signed.Signature)
	return r.verified
}

// orderable reports whether r is authentic and, if large, held by a quorum.
func (m *Machine) orderable(r *request) bool {
	if r.large == nil {
		return r.signed.Receipts == nil && m.authentic(r)
	}
	return m.authentic(r) && m.signedBy(m.quorum(), r.signed.Receipts, kindReceipt, m.receiptFor(r.blob()))
}

// admitted reports whether r's source is in good standing, as far as we know.
func (m *Machine) admitted(r *request) bool {
	return m.directory.Admits(m.env.Cluster, r.source, r.signed.Credential)
}
