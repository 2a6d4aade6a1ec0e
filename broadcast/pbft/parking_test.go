package pbft_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// withoutBodies returns b as it travels when its bodies are detached.
func withoutBodies(b *pbftpb.Block, certificate *pbftpb.Certificate) *pbftpb.Block {
	return &pbftpb.Block{Header: b.Header, Bodies: make([][]byte, len(b.Bodies)), Certificate: certificate}
}

// watchPulls records the bodies that the replica asks Transfer for.
func (s *solo) watchPulls() *[]step.Detached {
	var pulls []step.Detached
	s.Meddle = func(_ *sim.Member, _ step.Proto, out *step.Output) {
		for _, note := range slices.Concat(out.Early.Notes, out.Notes) {
			if pull, ok := note.Event.(step.PullBody); ok && !slices.Contains(pulls, pull.Detached) {
				pulls = append(pulls, pull.Detached)
			}
		}
	}
	return &pulls
}

func TestABareBlockIsPreparedOnlyOnceItsBodyIsHere(t *testing.T) {
	s, b := startSolo(t), validChain(t, 1)[0]
	pulls := s.watchPulls()
	if s.hear(1, prePrepareOf(0, withoutBodies(b, nil))); len(*pulls) > 0 {
		t.Fatal("it pulls a body on a backup's word")
	}
	s.propose(0, withoutBodies(b, nil))
	sendBody := func(body []byte) {
		submission := &pbftpb.Submission{Request: headerOf(b).Requests[0], Body: body}
		s.hear(0, &pbftpb.Routed{Kind: &pbftpb.Routed_Submission{Submission: submission}})
		s.sync()
	}
	sendBody(payload.Append(nil, payload.Message{Data: []byte("another")}))
	s.wantVotes("with a wrong body", votes.Prepare)
	sendBody(b.Bodies[0])
	s.wantVotes("with the right one", votes.Prepare, 1)
}

func TestBodiesArePulledOnlyForCertifiedHistory(t *testing.T) {
	s, blocks := startSolo(t), validChain(t, 2)
	pulls, commit := s.watchPulls(), voteOn(blocks[0], 0, votes.Commit)
	hear := func(blocks ...*pbftpb.Block) {
		s.Run(3 * time.Second) // until it will ask that neighbor again
		ahead := &pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: &pbftpb.Progress{Height: 100}}}
		s.replica.Tell(step.PBFT, step.Frame{From: s.Members[0].ID, Data: wire.Encode(ahead)})
		s.Run(0)
		s.replica.Tell(step.PBFT, historyFrom(s.Members[0], blocks...))
		s.sync()
	}
	hear(withoutBodies(blocks[0], nil))
	hear(withoutBodies(blocks[0], s.certificate(commit, 0, 1)))
	hear(withoutBodies(blocks[0], s.lockOn(blocks[0], 0)))
	hear(withoutBodies(rivalOf(blocks[0]), nil), withoutBodies(blocks[1], s.certificate(voteOn(blocks[1], 0, votes.Commit), 0, 1, 2)))
	if len(*pulls) > 0 {
		t.Fatal("it pulls a body that no certificate vouches for")
	}
	if hear(withoutBodies(blocks[0], s.certificate(commit, 0, 1, 2)), withoutBodies(blocks[1], nil)); len(*pulls) != 1 || len(s.replica.Log()) > 0 {
		t.Fatalf("it pulls %d bodies for one certified block, and has delivered %d", len(*pulls), len(s.replica.Log()))
	}
	s.replica.Tell(step.PBFT, step.BodyPulled{Detached: (*pulls)[0], Body: blocks[0].Bodies[0]})
	if s.sync(); len(s.replica.Log()) != 1 {
		t.Errorf("with the body it has delivered %d batches", len(s.replica.Log()))
	}
}
