package misbehave

import (
	"bytes"
	"crypto/sha256"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
	"github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/core/wire/querypb"
	"github.com/peerd/peerd/internal/core/wire/votespb"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/query"
)

// resign renews those of a message's signatures that the coalition can make, and the
// digests that they cover. The messages inside it have been dealt with.
func (f forger) resign(message proto.Message) {
	switch pb := message.(type) {
	case *broadcastpb.Batch:
		f.resignBatch(pb)
	case *courierpb.Frame:
		var header courierpb.Header
		if wire.Decode(pb.Header, &header) && f.coalition.key(header.Source) != nil {
			courier.Sign(f.coalition.key(header.Source), pb)
		}
	case *votespb.Entry:
		f.resignVotes(pb)
	case *pbftpb.Submission:
		if pb.Request != nil && f.coalition.key(pb.Request.Source) != nil {
			sum := sha256.Sum256(pb.Body)
			pb.Request.BodyDigest = sum[:]
			f.resign(pb.Request)
		}
	case *pbftpb.Request:
		if source := f.coalition.key(pb.Source); source != nil {
			pbft.Sign(source, pb)
		}
	case *pbftpb.Suspicion, *pbftpb.ViewChange, *pbftpb.NewView:
		pbft.Sign(f.env.Identity, pb)
	case *pbftpb.Block:
		f.recertify(pb.Header, pb.Certificate)
	case *pbftpb.Checkpoint:
		f.recertify(pb.Header, pb.Certificate)
	case *pbftpb.Certificate:
		f.resignCertificate(pb)
	case *directorypb.SignedRecord:
		var record directorypb.Record
		if wire.Decode(pb.Record, &record) && f.coalition.key(record.Id) != nil {
			directory.Sign(f.coalition.key(record.Id), pb)
		}
	case *ledgerpb.Entry:
		if about, ok := ledger.Describe(f.env.Cluster, wire.Encode(pb)); ok && f.coalition.key(about.Author[:]) != nil {
			ledger.Sign(f.coalition.key(about.Author[:]), pb)
		}
	case *querypb.SignedAnswer:
		pb.Signature = f.env.Sign(query.AnswerKind, pb.Answer)
	}
}

func (f forger) resignBatch(pb *broadcastpb.Batch) {
	header := slot.Read(pb)
	if header == nil || f.coalition.key(header.Source[:]) == nil {
		return
	}
	source := f.coalition.key(header.Source[:])
	header.SignAs(source)
	if pb.Signature = header.Signature; pb.Certificate != nil {
		broadcast.Seal(source, header, pb.Certificate)
	}
}

// vote returns the signature of one of an epoch's replicas, or nil if it is honest.
func (f forger) vote(replica int, g votes.Generation) []byte {
	if g.Epoch >= uint64(len(f.sets)) || replica >= len(f.sets[g.Epoch]) {
		return nil
	}
	if key := f.coalition.key(f.sets[g.Epoch][replica][:]); key != nil {
		return key.Sign(votes.SignatureKind, g.Statement())
	}
	return nil
}

// resignVotes makes an entry hold the votes of all the coalition for its proposal.
func (f forger) resignVotes(pb *votespb.Entry) {
	p := pb.Proposal
	if len(p.GetDigest()) != sha256.Size {
		return
	}
	g := votes.Generation{Epoch: p.Epoch, View: p.View, Seq: p.Seq, Phase: votes.Prepare + votes.Phase(pb.Name%2), Digest: [32]byte(p.Digest)}
	pb.Name, pb.Votes = votes.NameOf(g), nil
	for replica := range member.MaxReplicas {
		if signature := f.vote(replica, g); signature != nil {
			pb.Votes = append(append(pb.Votes, byte(replica)), signature...)
		}
	}
}

func (f forger) recertify(header []byte, pb *pbftpb.Certificate) {
	if sum := sha256.Sum256(header); pb != nil && !bytes.Equal(pb.Digest, sum[:]) {
		pb.Digest = sum[:]
		f.resignCertificate(pb)
	}
}

func (f forger) resignCertificate(pb *pbftpb.Certificate) {
	if len(pb.Digest) != sha256.Size || len(pb.Votes.GetSignatures()) != len(pb.Votes.GetSigners())*member.SignatureSize {
		return
	}
	g := votes.Generation{Epoch: pb.Epoch, View: pb.View, Seq: pb.Seq, Phase: votes.Prepare, Digest: [32]byte(pb.Digest)}
	if pb.Commit {
		g.Phase = votes.Commit
	}
	for i, replica := range pb.Votes.GetSigners() {
		pb.Votes.Signatures = bytes.Clone(pb.Votes.Signatures)
		copy(pb.Votes.Signatures[i*member.SignatureSize:], f.vote(int(replica), g))
	}
}
