package pbft

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestTheLargestMessagesFit(t *testing.T) {
	most := ^uint64(0)
	proof := &chain.Certificate{
		Generation: votes.Generation{Epoch: most, View: most, Seq: most},
		Signatures: &pbftpb.Signatures{
			Signers: make([]byte, member.MaxReplicas), Signatures: make([]byte, member.MaxReplicas*member.SignatureSize),
		},
	}
	b := &pbftpb.Block{Header: make([]byte, chain.MaxHeaderBytes), Certificate: proof.Encode()}
	for range chain.MaxBlockRequests {
		b.Bodies = append(b.Bodies, make([]byte, chain.MaxBlockBytes/chain.MaxBlockRequests))
	}
	source := &pbftpb.Source{Id: bytes.Repeat([]byte{1}, len(member.ID{})), Stream: make([]byte, len(step.Stream{})), Seq: most, Opened: most, Used: most}
	s := chain.ParseState(&pbftpb.State{Sources: slices.Repeat([]*pbftpb.Source{source}, chain.MaxSources)}, 1)
	checkpoint := &pbftpb.Checkpoint{Header: b.Header, Certificate: b.Certificate, State: s.Encode()}
	if size := max(proto.Size(b), proto.Size(checkpoint)) + 64; size > min(step.MaxRoutedBytes, maxHistoryBytes) {
		t.Errorf("a message of %d bytes cannot be sent", size)
	}
}

func TestAChangeCannotExceedMaxReplicas(t *testing.T) {
	w := sim.New(sim.Config{Replicas: member.MaxReplicas})
	m := New(step.Env{Identity: member.Certify(w.Cluster, w.Authority, sim.Key(0))}, Config{})
	change := AddReplica(w.Cluster, w.Authority, 0, sim.Key(member.MaxReplicas).ID())
	if err := checkChange(m.ctx, change.signed); !errors.Is(err, ErrTooManyReplicas) {
		t.Errorf("got %v", err)
	}
}
