package pbft

import (
	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Sign fills in the signature of a request, a suspicion, a view change or a new view,
// and leaves any other message as it is.
func Sign(signer *member.Identity, message proto.Message) {
	switch pb := message.(type) {
	case *pbftpb.Request:
		pb.Signature = signer.Sign(kindRequest, requestStatement(streamOf(signer.ID(), pb.Label, pb.Since), pb))
	case *pbftpb.Suspicion:
		pb.Signature = signer.Sign(kindSuspicion, statement(nil, pb.Epoch, pb.View))
	case *pbftpb.ViewChange:
		pb.Signature = signer.Sign(kindViewChange, claimStatement(pb.Epoch, pb.View, parseCertificate(pb.Lock).rank()))
	case *pbftpb.NewView:
		pb.Signature = signer.Sign(kindNewView, newViewStatement(pb))
	}
}
