package pbft_test

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestCommitsResumeAfterThePrimaryDies(t *testing.T) {
	for _, dead := range [][]int{{0}, {0, 1}} {
		c := start(t, scenario.Options{Sim: sim.Config{Replicas: 7}, Links: scenario.Ring(10)})
		c.load(100*time.Millisecond, 5*time.Millisecond, 4, 8)
		c.crash(dead...)
		t.Log(len(dead), "dead:", c.await(c.Order(c.Members[8], 1), 5*time.Second))
		c.settle(time.Second)
		c.wantView(8, uint64(len(dead)))
	}
}

func TestTheDirectorySpeedsPastDeadPrimaries(t *testing.T) {
	c := complete(t, 10, 10)
	c.commit(9, 1)
	c.crash(0, 1, 2)
	view := *c.Members[9].View
	view.Members = slices.Clone(view.Members)
	for _, m := range c.Members {
		view.Lookup(m.ID).Live = m.Up()
		m.Tell(step.Everyone, &view)
	}
	t.Log(c.await(c.Order(c.Members[9], 1), 2500*time.Millisecond))
}

func TestAllReplicasLosePowerAtOnce(t *testing.T) {
	for _, replicas := range []int{1, 4} {
		c := complete(t, replicas, 4)
		var worst time.Duration
		for round := range 20 {
			c.load(time.Duration(20+round)*time.Millisecond, 3*time.Millisecond, 1, 2)
			c.crash(0, 1, 2, 3)
			for _, m := range c.Members {
				m.Restart()
			}
			worst = max(worst, c.await(c.Order(c.Members[3], 1), 5*time.Second))
		}
		t.Log(replicas, "replicas:", worst)
		c.settle(time.Second)
	}
}

func TestCommitsResumeAfterALongOutage(t *testing.T) {
	outage := 30 * time.Minute
	if testing.Short() {
		outage = time.Minute
	}
	for _, dead := range [][]int{{0, 1}, {1, 0}, {2, 3}, {1, 2, 0}} {
		c := complete(t, 4, 5)
		c.commit(4, 1)
		c.crash(dead...)
		result := c.Order(c.Members[4], 1)
		c.Run(outage)
		if reason := c.Status(c.Members[4]).Stalled; result.Done || !strings.Contains(reason, "quorum") {
			t.Fatalf("done: %v, stalled: %q", result.Done, reason)
		}
		for _, i := range dead[1:] {
			c.Run(time.Minute)
			c.Members[i].Restart()
		}
		t.Log(dead, c.await(result, 10*time.Second))
	}
}

func TestALoneSuspectKeepsVoting(t *testing.T) {
	c := complete(t, 4, 4)
	c.commit(1, 1)
	c.Partition(c.Members[3:])
	result := c.Order(c.Members[3], 1)
	c.Run(time.Minute)
	c.Heal()
	c.await(result, 5*time.Second)
	c.crash(2)
	c.commit(1, 20)
	c.wantView(3, 0)
	c.Members[2].Restart()
	c.crash(0)
	c.commit(1, 1)
}

func TestACensoringPrimaryIsReplaced(t *testing.T) {
	c := complete(t, 4, 5)
	c.rewriteRouted(func(_ *sim.Member, outgoing *step.SendRouted, routed *pbftpb.Routed) bool {
		if s := routed.GetSubmission(); s != nil && member.ID(s.Request.Source) == c.Members[4].ID {
			outgoing.To = slices.DeleteFunc(slices.Clone(outgoing.To), func(id member.ID) bool { return id == c.Members[0].ID })
		}
		return true
	})
	censored := c.Order(c.Members[4], 1)
	c.load(7*time.Second, 200*time.Millisecond, 1)
	if !censored.Done {
		t.Fatal(c.Describe())
	}
	t.Log(censored.Returned)
	c.wantView(1, 1)
}

func TestASourceCannotFrameThePrimary(t *testing.T) {
	c := complete(t, 4, 5)
	c.rewriteRouted(func(from *sim.Member, outgoing *step.SendRouted, _ *pbftpb.Routed) bool {
		if from.Index == 4 {
			outgoing.To = []member.ID{c.Members[1].ID, c.Members[2].ID, c.Members[3].ID}
		}
		return true
	})
	c.commit(4, 3)
	c.wantView(1, 0)
}

func TestASlowClusterKeepsItsPrimary(t *testing.T) {
	if testing.Short() {
		t.Skip("32 replicas")
	}
	c := start(t, scenario.Options{
		Sim:   sim.Config{Replicas: 32, MinDelay: 50 * time.Millisecond, MaxDelay: 200 * time.Millisecond},
		Links: graph.RandomRegular(rand.New(rand.NewPCG(1, 1)), 32, 10),
	})
	t.Log("one commit:", c.await(c.Order(c.Members[7], 1), 5*time.Second))
	c.load(8*time.Second, 400*time.Millisecond, 3, 11, 19, 27)
	c.settle(10 * time.Second)
	c.wantView(3, 0)
	c.crash(0)
	c.await(c.Order(c.Members[7], 1), 20*time.Second)
	c.wantView(3, 1)
}

func TestCommitsGoOnUnderAnEquivocatingPrimary(t *testing.T) {
	for _, replicas := range []int{4, 5, 7} {
		c := start(t, scenario.Options{
			Sim: sim.Config{Replicas: replicas}, Links: graph.Complete(replicas + 1),
			Liars: map[int]misbehave.Mode{0: misbehave.Equivocate},
		})
		c.load(400*time.Millisecond, 20*time.Millisecond, 1, 2, replicas)
		c.settle(10 * time.Second)
	}
}

func TestAForgedRequestGetsNoVote(t *testing.T) {
	c := complete(t, 4, 4)
	c.Distrust(c.Members[0])
	c.rewriteRouted(func(from *sim.Member, _ *step.SendRouted, routed *pbftpb.Routed) bool {
		var header pbftpb.Header
		if block := routed.GetPrePrepare().GetBlock(); from.Index == 0 && block != nil && wire.Decode(block.Header, &header) {
			header.Requests[0].Signature[0]++
			block.Header = wire.Encode(&header)
		}
		return true
	})
	c.commit(2, 1)
	c.wantView(2, 1)
}

// The follower learns of a later view's block, but not of the view. The cluster's
// check fails the test if it then blames the old primary.
func TestAnOvertakenPrimaryIsNotBlamed(t *testing.T) {
	c := complete(t, 4, 5)
	var last []byte
	c.rewriteRouted(func(from *sim.Member, outgoing *step.SendRouted, routed *pbftpb.Routed) bool {
		if from.Index == 0 && routed.GetPrePrepare() != nil {
			last = outgoing.Data
		}
		return true
	})
	c.Partition(c.Members[:1])
	c.load(20*time.Millisecond, 10*time.Millisecond, 0)
	c.Filter = func(_, to *sim.Member, proto step.Proto, data []byte) bool {
		var frame pbftpb.Frame
		return to.Index != 4 || proto == step.PBFT && wire.Decode(data, &frame) && frame.GetNewView() == nil
	}
	c.commit(1, 1)
	c.Run(time.Second)
	c.Members[4].Tell(step.PBFT, step.Routed{From: c.Members[0].ID, Data: last})
	if s := c.Status(c.Members[4]); s.Height != 1 || s.View != 0 {
		t.Fatal(c.Describe())
	}
}

func TestAForgedNewViewIsRefused(t *testing.T) {
	for name, forge := range map[string]func(*pbftpb.NewView){
		"none":         func(*pbftpb.NewView) {},
		"no base":      func(pb *pbftpb.NewView) { pb.Base = nil },
		"another base": func(pb *pbftpb.NewView) { pb.Base.Digest[0]++ },
		"a vote short": func(pb *pbftpb.NewView) {
			v := pb.Base.Votes
			v.Signers, v.Signatures = v.Signers[1:], v.Signatures[64:]
		},
		"a vote twice": func(pb *pbftpb.NewView) {
			v := pb.Base.Votes
			v.Signers[1] = v.Signers[0]
			copy(v.Signatures[64:128], v.Signatures)
		},
		"a lock short":      func(pb *pbftpb.NewView) { pb.Locks = pb.Locks[1:] },
		"a lock twice":      func(pb *pbftpb.NewView) { pb.Locks[1] = pb.Locks[0] },
		"an unknown signer": func(pb *pbftpb.NewView) { pb.Locks[2].Replica = 4 },
		"lowered locks": func(pb *pbftpb.NewView) {
			pb.Base = nil
			for _, lock := range pb.Locks {
				lock.LockSeq = 0
			}
		},
	} {
		c := complete(t, 4, 5)
		c.commit(4, 1)
		c.crash(0)
		var sent *pbftpb.NewView
		c.rewriteRouted(func(_ *sim.Member, _ *step.SendRouted, routed *pbftpb.Routed) bool {
			sent = cmp.Or(sent, routed.GetNewView())
			return true
		})
		c.commit(4, 1)
		forge(sent)
		pbft.Sign(c.Members[1].Identity(), sent)
		c.Partition(c.Members[:1])
		c.Members[0].Restart()
		routed := wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_NewView{NewView: sent}})
		c.Members[0].Tell(step.PBFT, step.Routed{From: c.Members[1].ID, Data: routed})
		if entered := c.Status(c.Members[0]).View == 1; entered != (name == "none") {
			t.Errorf("forgery %q: entered the view: %v", name, entered)
		}
	}
}

// The block commits at one member alone, which is then cut off. The others lose
// power, and the next primary has never seen the block.
func TestANewViewKeepsWhatOneMemberCommitted(t *testing.T) {
	c := complete(t, 4, 5)
	c.Partition(c.Members[1:2])
	c.CommitOnlyAt(c.Members[4])
	c.commit(4, 1)
	c.crash(0, 2, 3, 4)
	c.Heal()
	c.Meddle = nil
	c.Members[2].Restart()
	c.Members[3].Restart()
	c.commit(1, 1)
	c.wantView(1, 1)
	if committed := c.Status(c.Members[1]).Committed; committed != 2 {
		t.Errorf("%d messages are committed, want 2", committed)
	}
}

// Prepares are not logged, so a restarted replica cannot know what it prepared.
func TestARestartedReplicaDoesNotPrepareAgain(t *testing.T) {
	c := complete(t, 4, 4)
	c.commit(1, 1)
	var proposals [][]byte
	c.rewriteRouted(func(_ *sim.Member, outgoing *step.SendRouted, routed *pbftpb.Routed) bool {
		if routed.GetSubmission() != nil && len(outgoing.To) > 1 {
			return false // or the backups would remind the primary of the first request
		}
		if routed.GetPrePrepare() != nil {
			proposals = append(proposals, outgoing.Data)
		}
		return routed.GetPrePrepare() == nil
	})
	c.settle(time.Second)
	c.Order(c.Members[1], 1)
	c.Run(50 * time.Millisecond)
	c.Members[1].Crash()
	// The primary forgets its proposal, and that it ever made one.
	c.Rewind(c.Members[0], nil)
	c.Run(time.Second)
	c.Order(c.Members[2], 1)
	c.Run(50 * time.Millisecond)
	if len(proposals) != 2 || bytes.Equal(proposals[0], proposals[1]) {
		t.Fatalf("want two rival proposals, got %d", len(proposals))
	}
	c.Partition(c.Members[3:])
	for _, proposal := range proposals {
		c.Members[3].Tell(step.PBFT, step.Routed{From: c.Members[0].ID, Data: proposal})
		c.Run(50 * time.Millisecond)
		c.Members[3].Restart()
	}
}

// The new primary proves its view, and then proposes a rival of the base.
func TestAProposalThatDropsTheBaseGetsNoVote(t *testing.T) {
	c := complete(t, 4, 5)
	c.CommitOnlyAt(c.Members[4])
	c.commit(4, 1)
	c.crash(0, 4)
	c.Distrust(c.Members[1])
	rivals := 0
	c.rewriteRouted(func(from *sim.Member, _ *step.SendRouted, routed *pbftpb.Routed) bool {
		if block := routed.GetPrePrepare().GetBlock(); from.Index == 1 && block != nil {
			block.Header = append(block.Header, 15<<3, 1) // an unknown field: valid, with another digest
			rivals++
		}
		return true
	})
	// A replica that holds the base would not even look at a rival.
	c.Rewind(c.Members[0], nil)
	var base [32]byte
	c.Watch(func(m *sim.Member, _ step.Proto, event step.Event, _ *step.Output) {
		if cast, ok := event.(votes.Cast); ok && cast.Generation.Seq == 1 && cast.Generation.View == 1 {
			if base = cmp.Or(base, cast.Generation.Digest); cast.Generation.Digest != base {
				t.Errorf("%s voted for a rival of the base", m.Name)
			}
		}
	})
	c.Filter = func(_, _ *sim.Member, proto step.Proto, _ []byte) bool { return proto != step.Votes }
	c.Order(c.Members[2], 1)
	if c.Run(3 * time.Second); rivals == 0 || base == [32]byte{} {
		t.Fatalf("the rival was not put to the test:\n%s", c.Describe())
	}
}

func TestAReplicaThatLeftAViewDoesNotCommitInIt(t *testing.T) {
	c := complete(t, 4, 4)
	var late []votes.Quorum
	c.crash(1)
	c.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
			effects.Notes = slices.DeleteFunc(effects.Notes, func(n step.Note) bool {
				if cast, ok := n.Event.(votes.Cast); ok && cast.Generation.Phase == votes.Commit {
					t.Errorf("%s voted to commit on a certificate of view 0", m.Name)
				}
				q, ok := n.Event.(votes.Quorum)
				if ok && q.Generation.View == 0 {
					late = append(late, q)
				}
				return ok
			})
		}
	}
	c.Order(c.Members[2], 1)
	for view := range uint64(2) { // while it waits for view 1, and in view 2
		c.RunUntil(5*time.Second, func() bool { return c.Status(c.Members[3]).View > view })
		c.Run(200 * time.Millisecond)
		c.wantView(3, view+1)
		c.Members[3].Tell(step.PBFT, late[0])
		c.Run(50 * time.Millisecond)
	}
}

// The replicas lock blocks with long bodies, and lose power before they learn of
// the commit. The bodies must come back from their disks, and not stay there twice.
func TestLongBodiesOutliveAPowerCutAndAreKeptOnce(t *testing.T) {
	c := start(t, scenario.Options{Sim: sim.Config{Replicas: 4}, Links: graph.Complete(5), Bulky: true})
	c.commit(4, 2)
	c.CommitOnlyAt(c.Members[4])
	c.commit(4, 1)
	c.crash(0, 1, 2, 3, 4)
	c.Meddle = nil
	replicas := c.Members[:4]
	for _, m := range replicas {
		if len(m.Log()) != 2 || m.Disk().Bytes(step.PBFT) < scenario.BulkyBytes {
			t.Fatalf("%s has delivered the long body, or has not stored it", m.Name)
		}
		m.Restart()
	}
	c.commit(1, 1)
	c.settle(10 * time.Second)
	for _, m := range replicas {
		if log, own := m.Log(), m.Disk().Bytes(step.PBFT); len(log) != 4 || log[2].BodyKey == nil || own >= scenario.BulkyBytes {
			t.Errorf("%s has %d deliveries, and %d bytes of its own", m.Name, len(log), own)
		}
	}
}

// One replica locks a block that the others never see prepared, and replace.
func TestAnAbandonedBlockLeavesNoBody(t *testing.T) {
	c := start(t, scenario.Options{Sim: sim.Config{Replicas: 4}, Links: graph.Complete(5), Bulky: true})
	c.commit(4, 2)
	loner := c.Members[0]
	c.Filter = func(_, to *sim.Member, proto step.Proto, _ []byte) bool { return proto != step.Votes || to == loner }
	c.rewriteRouted(func(from *sim.Member, outgoing *step.SendRouted, routed *pbftpb.Routed) bool {
		request := routed.GetSubmission().GetRequest() // only the loner is to know of it
		return request == nil || member.ID(request.Source) != c.Members[4].ID || from.Index == 4 && len(outgoing.To) == 1
	})
	c.Order(c.Members[4], 1)
	if !c.RunUntil(time.Second, func() bool { return loner.Disk().Bytes(step.PBFT) > scenario.BulkyBytes }) {
		t.Fatal("the block was not locked")
	}
	c.crash(4)
	c.Partition([]*sim.Member{loner})
	c.Filter = nil
	for _, m := range c.Members[1:4] {
		m.Restart()
	}
	c.commit(1, 2)
	c.Heal()
	c.settle(time.Minute)
	if log, own := loner.Log(), loner.Disk().Bytes(step.PBFT); len(log) != 4 || own >= scenario.BulkyBytes {
		t.Errorf("%d deliveries, and %d bytes of its own", len(log), own)
	}
}

// Each hop takes longer than any fixed ceiling would allow a whole view, and the directory
// wrongly shows every other member as down.
func TestTimeoutsGrowUntilASlowNetworkCommits(t *testing.T) {
	for _, shownDown := range []bool{false, true} {
		const hop = 12 * time.Second
		c := start(t, scenario.Options{Sim: sim.Config{Replicas: 4, MinDelay: hop, MaxDelay: hop}, Links: graph.Complete(4)})
		for i := 0; shownDown && i < len(c.Members); i++ {
			view := *c.Members[i].View
			view.Members = slices.Clone(view.Members)
			for j := range view.Members {
				view.Members[j].Live = false
			}
			c.Members[i].Tell(step.PBFT, &view)
		}
		c.crash(0)
		t.Log(c.await(c.Order(c.Members[2], 1), 30*time.Minute))
	}
}
