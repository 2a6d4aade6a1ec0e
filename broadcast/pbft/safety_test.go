package pbft_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// A certificate can come in a routed message of its own, or with a block that is fetched.
func TestOnlyACommitCertificateCommits(t *testing.T) {
	b, keys := validChain(t, 1)[0], startSolo(t)
	commit := voteOn(b, 0, votes.Commit)
	otherEpoch := commit
	otherEpoch.Epoch++
	forged := keys.certificate(commit, 0, 1, 2)
	forged.Votes.Signatures[0]++
	for name, c := range map[string]*pbftpb.Certificate{
		"a commit certificate":  keys.certificate(commit, 0, 1, 2),
		"a prepare certificate": keys.lockOn(b, 0),
		"a vote short":          keys.certificate(commit, 0, 1),
		"a vote twice":          keys.certificate(commit, 0, 1, 1),
		"a forged vote":         forged,
		"another epoch's":       keys.certificate(otherEpoch, 0, 1, 2),
		"another block's":       keys.certificate(voteOn(rivalOf(b), 0, votes.Commit), 0, 1, 2),
	} {
		history := &pbftpb.History{Blocks: []*pbftpb.Block{{Header: b.Header, Bodies: b.Bodies, Certificate: c}}}
		for _, event := range []step.Event{
			step.Routed{From: keys.Members[0].ID, Data: wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_Decided{Decided: c}})},
			step.Frame{From: keys.Members[0].ID, Data: wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_History{History: history}})},
		} {
			s := startSolo(t)
			s.propose(0, b)
			s.replica.Tell(step.PBFT, event)
			if s.sync(); (len(s.replica.Log()) > 0) != (name == "a commit certificate") {
				t.Errorf("%s, in a %T: %d deliveries", name, event, len(s.replica.Log()))
			}
		}
	}
}

func TestAQuorumOfPreparesDeliversNothing(t *testing.T) {
	b, s := validChain(t, 1)[0], startSolo(t)
	s.propose(0, b)
	for want, phase := range []votes.Phase{votes.Prepare, votes.Commit} {
		s.reachQuorum(voteOn(b, 0, phase))
		if s.sync(); len(s.replica.Log()) != want {
			t.Errorf("%d deliveries, want %d", len(s.replica.Log()), want)
		}
	}
}

// A certificate for block 1 in view 1 would outrank the base, block 2 of view 0.
// A later view could then start from it, and drop block 2, which may have committed.
func TestBlocksBelowTheBaseGetNoPrepare(t *testing.T) {
	chain, s := validChain(t, 3), startSolo(t)
	base := s.lockOn(chain[1], 0)
	s.hearNewView(s.newView(1, base, base))
	s.propose(1, chain...)
	s.sync()
	s.wantVotes("with block 2 as the base", votes.Prepare, 2, 3)
}

func TestARivalOfTheBaseGetsNoPrepare(t *testing.T) {
	b, s := validChain(t, 1)[0], startSolo(t)
	base := s.lockOn(b, 0)
	s.hearNewView(s.newView(1, base, base))
	s.wantView(3, 1)
	s.propose(1, rivalOf(b))
	s.sync()
	s.wantVotes("offered a rival", votes.Prepare)
}

// View 1 locked block 1 of a new branch, after view 0 had got to block 2 of another.
// Only the newer branch can have committed, although it is the shorter.
func TestLocksRankByViewBeforeNumber(t *testing.T) {
	chain, s := validChain(t, 2), startSolo(t)
	longer, newer := s.lockOn(chain[1], 0), s.lockOn(rivalOf(chain[0]), 1)
	s.hearNewView(s.newView(2, longer, newer))
	s.wantView(3, 0)
	s.hearNewView(s.newView(2, newer, longer))
	s.wantView(3, 2)
}

func TestANewViewNeedsItsPrimaryAndAnEarlierBase(t *testing.T) {
	b, s := validChain(t, 1)[0], startSolo(t)
	usurped := s.newView(1, nil, nil)
	pbft.Sign(s.Members[2].Identity(), usurped)
	s.hearNewView(usurped)
	s.wantView(3, 0)
	s.hearNewView(s.newView(1, s.lockOn(b, 1), nil))
	s.wantView(3, 0)
	s.hearNewView(s.newView(1, s.lockOn(b, 0), nil))
	s.wantView(3, 1)
}

// Entering a view clears what the replica has prepared, so it must enter each once.
func TestAReplayedNewViewChangesNothing(t *testing.T) {
	b, s := validChain(t, 1)[0], startSolo(t)
	for _, proposal := range []*pbftpb.Block{b, rivalOf(b)} {
		s.hearNewView(s.newView(2, nil, nil))
		s.propose(2, proposal)
		s.sync()
	}
	s.wantVotes("told twice of its view", votes.Prepare, 1)
	s.hearNewView(s.newView(1, nil, nil))
	s.wantView(3, 2)
}

// A view change promises that its sender has cast its last vote in the old view.
func TestAViewThatWasLeftStaysLeftAfterARestart(t *testing.T) {
	b, s := validChain(t, 1)[0], startSolo(t)
	if s.askForViewOne(1, 2); s.viewChange() != nil {
		t.Error("the view change did not wait for the disk")
	}
	if s.reboot(); s.viewChange() == nil {
		t.Fatal("there was no view change")
	}
	s.propose(0, b)
	s.sync()
	s.wantVotes("in the view that it had left", votes.Prepare)
	s.wantView(3, 1)
}

func TestAViewThatWasEnteredOutlivesARestart(t *testing.T) {
	s := startSolo(t)
	s.hearNewView(s.newView(1, nil, nil))
	s.reboot()
	s.wantView(3, 1)
}

func TestOneReplicaCannotEndAView(t *testing.T) {
	s := startSolo(t)
	s.askForViewOne(1)
	s.wantView(3, 0)
	alone := &pbftpb.Signatures{Signers: []byte{1}, Signatures: s.signNumbers(1, "pbft suspicion", 0, 1)}
	s.hear(1, &pbftpb.Routed{Kind: &pbftpb.Routed_ViewChange{ViewChange: &pbftpb.ViewChange{View: 1, Suspicions: alone}}})
	s.wantView(3, 0)
	s.askForViewOne(2)
	s.wantView(3, 1)
}

// Prepares are not stored. Only the disk's word that the replica spoke in a view
// keeps it from preparing a rival after a power cut.
func TestTheFirstPrepareOfEachViewWaitsForTheDisk(t *testing.T) {
	b, s := validChain(t, 1)[0], startSolo(t)
	s.propose(0, b)
	s.wantVotes("in view 0, before the sync", votes.Prepare)
	s.sync()
	s.wantVotes("in view 0, after the sync", votes.Prepare, 1)

	s.cast = nil
	s.hearNewView(s.newView(1, nil, nil))
	s.sync()
	s.propose(1, b)
	s.wantVotes("in view 1, before the sync", votes.Prepare)
	s.sync()
	s.wantVotes("in view 1, after the sync", votes.Prepare, 1)
}

// A restarted replica is silent for 8 blocks past the height on its disk. So it may
// prepare block 9 only once block 1 is there.
func TestNoPrepareLeavesBeyondTheSilenceOfARestart(t *testing.T) {
	chain, s := validChain(t, 9), startSolo(t)
	s.propose(0, chain...)
	s.sync()
	s.wantVotes("at height 0", votes.Prepare, 1, 2, 3, 4, 5, 6, 7, 8)
	s.cast = nil
	s.reachQuorum(voteOn(chain[0], 0, votes.Commit))
	s.wantVotes("before block 1 is durable", votes.Prepare)
	s.sync()
	s.wantVotes("once block 1 is durable", votes.Prepare, 9)
}

func TestARestartSilencesEveryNumberThatMayHaveBeenPrepared(t *testing.T) {
	chain, s := validChain(t, 9), startSolo(t)
	s.propose(0, chain[:8]...)
	s.reboot()
	s.cast = nil
	s.propose(0, chain...)
	for _, b := range chain[:8] {
		s.reachQuorum(voteOn(b, 0, votes.Commit))
		s.sync()
	}
	s.wantVotes("after a restart", votes.Prepare, 9)
}

func TestACommitVoteWaitsForALockThatOutlivesARestart(t *testing.T) {
	chain, s := validChain(t, 2), startSolo(t)
	s.propose(0, chain...)
	s.sync()
	s.reachQuorum(voteOn(chain[1], 0, votes.Prepare))
	s.wantVotes("before the lock is durable", votes.Commit)
	s.reachQuorum(voteOn(chain[0], 0, votes.Prepare)) // late, and must not lower the lock
	s.sync()
	s.replica.Disk().LoseMarks() // a power cut may take the lock's copy there
	s.reboot()
	s.wantVotes("once the lock is durable", votes.Commit, 2, 1)
	s.askForViewOne(1, 2)
	if s.sync(); s.viewChange().GetLock().GetSeq() != 2 {
		t.Errorf("the view change shows a lock on block %d, want 2", s.viewChange().GetLock().GetSeq())
	}
}

func TestOnlyThePrimarysChainIsPrepared(t *testing.T) {
	chain, s := validChain(t, 2), startSolo(t)
	s.hear(1, prePrepareOf(0, chain[0]))
	s.sync()
	s.wantVotes("on a backup's proposal", votes.Prepare)
	s.propose(0, rivalOf(chain[0]), chain[1])
	s.sync()
	s.wantVotes("when block 2 has another parent", votes.Prepare, 1)
}

// The first block opens a stream, and the second has a large request.
func TestAnInvalidBlockGetsNoPrepare(t *testing.T) {
	chain := blocksOf(t, func(c cluster) { c.await(c.Publish(c.Members[4], step.Ordered, 2*payload.ChunkBytes), time.Second) })
	for name, test := range map[string]struct {
		seq      int
		spoil    func(*pbftpb.Header)
		prepared []uint64
	}{
		"no flaw":       {2, func(*pbftpb.Header) {}, []uint64{1, 2}},
		"no credential": {1, func(h *pbftpb.Header) { h.Requests[0].Credential = nil }, nil},
		"a wrong state": {1, func(h *pbftpb.Header) { h.State[0]++ }, nil},
		"an unsigned change": {1, func(h *pbftpb.Header) {
			newcomer := sim.Key(4).ID()
			h.Change = &pbftpb.Change{Member: newcomer[:]}
		}, nil},
		"an acknowledgement short": {2, func(h *pbftpb.Header) {
			r := h.Requests[0].PayloadAcks
			r.Signers, r.Signatures = r.Signers[1:], r.Signatures[64:]
		}, []uint64{1}},
	} {
		s, last := startSolo(t), chain[test.seq-1]
		header := headerOf(last)
		test.spoil(header)
		s.propose(0, chain[:test.seq-1]...)
		s.propose(0, &pbftpb.Block{Header: wire.Encode(header), Bodies: last.Bodies})
		s.sync()
		s.wantVotes(name, votes.Prepare, test.prepared...)
	}
}

func TestASwappedBodyGetsNoPrepare(t *testing.T) {
	chain, s := validChain(t, 2), startSolo(t)
	s.propose(0, &pbftpb.Block{Header: chain[0].Header, Bodies: chain[1].Bodies})
	s.sync()
	s.wantVotes("with another request's body", votes.Prepare)
}

func TestASourceIsAnsweredOnlyOnceItsMessageIsOnItsDisk(t *testing.T) {
	c := startWithSlowDisks(t)
	source := c.Members[4]
	result := c.Order(source, 1)
	for !result.Done && c.Now() < time.Second {
		c.Run(slowSync / 20)
	}
	if !result.Done || len(source.Log()) != 1 {
		t.Errorf("answered: %v, with %d durable deliveries", result.Done, len(source.Log()))
	}
}

func TestAPayloadAckWaitsForTheDisk(t *testing.T) {
	c := startWithSlowDisks(t)
	pulledAt, acks := map[*sim.Member]time.Duration{}, 0
	c.Watch(func(m *sim.Member, _ step.Proto, event step.Event, _ *step.Output) {
		var routed pbftpb.Routed
		switch e := event.(type) {
		case step.Pulled:
			pulledAt[m] = c.Now()
		case step.SendRouted:
			if wire.Decode(e.Data, &routed) && routed.GetPayloadAck() != nil {
				if acks++; c.Now() == pulledAt[m] {
					t.Errorf("%s gave an acknowledgement the instant that it had the payload", m.Name)
				}
			}
		}
	})
	if c.await(c.Publish(c.Members[4], step.Ordered, 2*payload.ChunkBytes), time.Second); acks < 3 {
		t.Errorf("%d acknowledgements were seen", acks)
	}
}

// Every neighbor is past retention, and offers the same forgery.
func TestAForgedCheckpointIsNotInstalled(t *testing.T) {
	for name, forge := range map[string]func(*pbftpb.Checkpoint){
		"none":          func(*pbftpb.Checkpoint) {},
		"another state": func(pb *pbftpb.Checkpoint) { pb.State.Floor++ },
		"another block": func(pb *pbftpb.Checkpoint) { pb.Header = rivalOf(&pbftpb.Block{Header: pb.Header}).Header },
		"a forged vote": func(pb *pbftpb.Checkpoint) { pb.Certificate.Votes.Signatures[0]++ },
	} {
		c := complete(t, 4, 5)
		c.crash(4)
		c.commit(1, 3)
		c.settle(time.Second)
		for _, m := range c.Members {
			m.Disk().Trim(0)
		}
		c.Meddle = func(_ *sim.Member, proto step.Proto, out *step.Output) {
			for i, send := range out.Early.Sends {
				var frame pbftpb.Frame
				if proto == step.PBFT && wire.Decode(send.Data, &frame) && frame.GetCheckpoint() != nil {
					forge(frame.GetCheckpoint())
					out.Early.Sends[i].Data = wire.Encode(&frame)
				}
			}
		}
		c.Members[4].Restart()
		if c.Run(time.Minute); (lost(c.Members[4]) > 0) != (name == "none") {
			t.Errorf("forgery %q: %d messages were skipped", name, lost(c.Members[4]))
		}
	}
}
