package pbft_test

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

// slowSync is the longest that a write takes on the slow disks of these tests. None
// is instant, so whatever leaves a member at once has not waited for its disk.
const slowSync = 20 * time.Millisecond

func startWithSlowDisks(t testing.TB) cluster {
	return start(t, scenario.Options{Sim: sim.Config{Replicas: 4, SyncDelay: slowSync}, Links: graph.Complete(5)})
}

// solo is the last of four replicas, with every other member down. The test holds
// their keys and speaks for them, so it can put the replica in any situation.
type solo struct {
	cluster
	replica *sim.Member
	// cast and sent hold the votes and routed messages that have left the replica.
	cast []votes.Generation
	sent []*pbftpb.Routed
}

func startSolo(t testing.TB) *solo {
	c := startWithSlowDisks(t)
	s := &solo{cluster: c, replica: c.Members[3]}
	c.crash(0, 1, 2, 4)
	c.Distrust(s.replica) // the cluster's checks do not know the messages that it is given
	c.Watch(func(_ *sim.Member, _ step.Proto, event step.Event, _ *step.Output) {
		switch e := event.(type) {
		case votes.Cast:
			s.cast = append(s.cast, e.Generation)
		case step.SendRouted:
			if routed := new(pbftpb.Routed); wire.Decode(e.Data, routed) {
				s.sent = append(s.sent, routed)
			}
		}
	})
	s.sync()
	return s
}

// blocksOf returns the blocks that another cluster with the same keys proposes
// during play. They are valid for a solo replica too.
func blocksOf(t testing.TB, play func(cluster)) (blocks []*pbftpb.Block) {
	c := complete(t, 4, 5)
	c.rewriteRouted(func(_ *sim.Member, _ *step.SendRouted, routed *pbftpb.Routed) bool {
		if b := routed.GetPrePrepare().GetBlock(); b != nil {
			blocks = append(blocks, b)
		}
		return true
	})
	play(c)
	return blocks
}

// validChain returns the first n blocks of a log.
func validChain(t testing.TB, n int) []*pbftpb.Block {
	return blocksOf(t, func(c cluster) { c.commit(4, n) })
}

// rivalOf returns a block that differs from b by an unknown field. It is as valid
// as b, and has another digest.
func rivalOf(b *pbftpb.Block) *pbftpb.Block {
	return &pbftpb.Block{Header: slices.Concat(b.Header, []byte{15 << 3, 1}), Bodies: b.Bodies}
}

func headerOf(b *pbftpb.Block) *pbftpb.Header {
	var header pbftpb.Header
	wire.Decode(b.Header, &header)
	return &header
}

func voteOn(b *pbftpb.Block, view uint64, phase votes.Phase) votes.Generation {
	return votes.Generation{View: view, Seq: headerOf(b).Seq, Phase: phase, Digest: sha256.Sum256(b.Header)}
}

// sync lets the replica's writes finish, and what waited for them leave.
func (s *solo) sync() { s.Run(3 * slowSync) }

// reboot cuts the power once all that the replica has written is durable.
func (s *solo) reboot() {
	s.sync()
	s.replica.Restart()
	s.sync()
}

func (s *solo) hear(from int, routed *pbftpb.Routed) {
	s.replica.Tell(step.PBFT, step.Routed{From: s.Members[from].ID, Data: wire.Encode(routed)})
	s.Run(0)
}

func prePrepareOf(view uint64, b *pbftpb.Block) *pbftpb.Routed {
	return &pbftpb.Routed{Kind: &pbftpb.Routed_PrePrepare{PrePrepare: &pbftpb.PrePrepare{View: view, Block: b}}}
}

// propose speaks for the primary of a view.
func (s *solo) propose(view uint64, blocks ...*pbftpb.Block) {
	for _, b := range blocks {
		s.hear(int(view%4), prePrepareOf(view, b))
	}
}

func (s *solo) signVote(replica int, g votes.Generation) []byte {
	return s.Members[replica].Identity().Sign(votes.SignatureKind, g.Statement())
}

// reachQuorum tells the replica that the other three have voted for g.
func (s *solo) reachQuorum(g votes.Generation) {
	q := votes.Quorum{Generation: g}
	for i := range 3 {
		q.Votes = append(q.Votes, votes.Vote{Replica: i, Signature: [member.SignatureSize]byte(s.signVote(i, g))})
	}
	s.replica.Tell(step.PBFT, q)
	s.Run(0)
}

// certificate holds the given replicas' votes for g.
func (s *solo) certificate(g votes.Generation, signers ...byte) *pbftpb.Certificate {
	signatures := &pbftpb.Signatures{Signers: signers}
	for _, i := range signers {
		signatures.Signatures = append(signatures.Signatures, s.signVote(int(i), g)...)
	}
	return &pbftpb.Certificate{
		Epoch: g.Epoch, View: g.View, Seq: g.Seq, Commit: g.Phase == votes.Commit, Digest: g.Digest[:], Votes: signatures,
	}
}

// lockOn is a prepare certificate for b.
func (s *solo) lockOn(b *pbftpb.Block, view uint64) *pbftpb.Certificate {
	return s.certificate(voteOn(b, view, votes.Prepare), 0, 1, 2)
}

func (s *solo) signNumbers(replica int, kind string, numbers ...uint64) []byte {
	var statement []byte
	for _, n := range numbers {
		statement = binary.BigEndian.AppendUint64(statement, n)
	}
	return s.Members[replica].Identity().Sign(kind, statement)
}

// newView starts a view from base. The other three replicas all report the given lock.
func (s *solo) newView(view uint64, base, lock *pbftpb.Certificate) *pbftpb.NewView {
	pb := &pbftpb.NewView{View: view, Base: base}
	for i := range 3 {
		pb.Locks = append(pb.Locks, &pbftpb.ReportedLock{
			Replica: uint32(i), LockView: lock.GetView(), LockSeq: lock.GetSeq(),
			Signature: s.signNumbers(i, "pbft view change", 0, view, lock.GetView(), lock.GetSeq()),
		})
	}
	pbft.Sign(s.Members[view%4].Identity(), pb)
	return pb
}

func (s *solo) hearNewView(pb *pbftpb.NewView) {
	s.hear(0, &pbftpb.Routed{Kind: &pbftpb.Routed_NewView{NewView: pb}})
}

// askForViewOne has the given replicas suspect the first primary.
func (s *solo) askForViewOne(replicas ...int) {
	for _, i := range replicas {
		pb := &pbftpb.Suspicion{View: 1, Signature: s.signNumbers(i, "pbft suspicion", 0, 1)}
		s.hear(i, &pbftpb.Routed{Kind: &pbftpb.Routed_Suspicion{Suspicion: pb}})
	}
}

// viewChange returns the last view change that has left the replica, or nil.
func (s *solo) viewChange() *pbftpb.ViewChange {
	for _, routed := range slices.Backward(s.sent) {
		if pb := routed.GetViewChange(); pb != nil {
			return pb
		}
	}
	return nil
}

// wantVotes demands that the votes of one phase so far are for these block numbers.
func (s *solo) wantVotes(when string, phase votes.Phase, want ...uint64) {
	s.t.Helper()
	var got []uint64
	for _, g := range s.cast {
		if g.Phase == phase {
			got = append(got, g.Seq)
		}
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("%s: voted for the blocks %v, want %v", when, got, want)
	}
}
