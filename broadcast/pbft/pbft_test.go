package pbft_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestSparseClusterAgreesInBothVoteModes(t *testing.T) {
	for _, mode := range []votes.Mode{votes.Coded, votes.Forward} {
		c := start(t, scenario.Options{Sim: sim.Config{Replicas: 7}, Links: scenario.Ring(16), Votes: mode})
		c.load(300*time.Millisecond, 10*time.Millisecond, 0, 3, 9, 12)
		c.settle(2 * time.Second)
		c.wantView(12, 0)
	}
}

func TestTheSeededRunsCatchAQuorumOneTooSmall(t *testing.T) {
	for seed := range uint64(200) {
		plan := scenario.Draw(seed)
		plan.Size, plan.Replicas, plan.Sim.Faults, plan.Degree, plan.Faulty, plan.Twins = 4, 4, 1, 0, 1, true
		plan.Alter = func(machines step.Machines) { pbft.ShrinkQuorum(machines[step.PBFT].(*pbft.Machine)) }
		if report, err := plan.Play(); errors.Is(err, scenario.ErrFork) && report.Lie == "twins" {
			t.Log(err)
			return
		}
	}
	t.Error("no Twins run forked")
}

func TestACommitWaitsForNoTimerAndTwoDiskWrites(t *testing.T) {
	const hop, sync = 100 * time.Microsecond, 20 * time.Millisecond
	c := start(t, scenario.Options{
		Sim: sim.Config{Replicas: 4, MinDelay: hop, MaxDelay: hop, SyncDelay: sync}, Links: graph.Complete(4),
	})
	c.commit(1, 1)
	for range 50 {
		c.Run(time.Second)
		if took := c.await(c.Order(c.Members[1], 1), time.Second); took > 4*hop+2*sync {
			t.Fatalf("a commit took %v", took)
		}
	}
}

func TestWaitingCallsShareARequest(t *testing.T) {
	c := complete(t, 4, 4)
	for range 500 {
		c.Order(c.Members[2], 3)
	}
	c.settle(time.Second)
	if batches := len(c.Members[0].Log()); batches > 3 {
		t.Errorf("500 calls took %d requests", batches)
	}
}

func TestAnIdleClusterIsSilent(t *testing.T) {
	c := complete(t, 4, 6)
	c.commit(5, 3)
	c.Run(15 * time.Second)
	c.Filter = func(from, _ *sim.Member, proto step.Proto, _ []byte) bool {
		t.Errorf("%s sent a %s frame", from.Name, proto)
		return true
	}
	c.Run(time.Minute)
}

func TestWaitingCallsAreBoundedAndCanBeCanceled(t *testing.T) {
	c := complete(t, 4, 4)
	c.crash(0, 1)
	source := c.Members[2]
	c.Publish(source, step.Ordered, payload.MaxInlineBytes+1) // the rest wait behind it
	small := step.Publish{Guarantee: step.Ordered, Body: payload.Append(nil, payload.Message{}), Count: 1}
	var results []*sim.Result
	for range pbft.MaxWaitingCalls + 100 {
		results = append(results, source.Call(step.PBFT, small)) // past the daemon's intake, which would hold it back
		c.Run(time.Microsecond)
	}
	c.Run(time.Second)
	if err := results[len(results)-1].Err; !errors.Is(err, pbft.ErrBusy) {
		t.Fatalf("the last call got %v", err)
	}
	for _, result := range slices.Backward(results) {
		source.Tell(step.PBFT, step.Cancel{ID: result.ID})
	}
	c.Members[1].Restart()
	c.await(c.Order(source, 1), 10*time.Second)
	if committed := c.Status(source).Committed; committed != 2 {
		t.Errorf("%d messages committed, want the first and the last", committed)
	}
}

func TestOnlyMembersSubmit(t *testing.T) {
	c := complete(t, 4, 6)
	c.commit(4, 1)
	view := *c.Members[0].View
	view.Members = slices.Clone(view.Members)
	view.Lookup(c.Members[4].ID).Revoked = true
	for _, m := range c.Members[:4] {
		m.Tell(step.PBFT, &view)
	}
	c.rewriteRouted(func(from *sim.Member, _ *step.SendRouted, routed *pbftpb.Routed) bool {
		if s := routed.GetSubmission(); s != nil && from.Index == 5 {
			s.Request.Credential = c.Members[0].Identity().Credential
		}
		return true
	})
	revoked, stranger := c.Order(c.Members[4], 1), c.Order(c.Members[5], 1)
	c.Run(10 * time.Second)
	if revoked.Done || stranger.Done {
		t.Errorf("answered: the revoked member %v, the one without a credential %v", revoked.Done, stranger.Done)
	}
	c.wantView(0, 0)
}

func TestALocalRevocationDoesNotChangeTheLog(t *testing.T) {
	c := complete(t, 4, 5)
	c.crash(3)
	view := *c.Members[2].View
	view.Members = slices.Clone(view.Members)
	view.Lookup(c.Members[4].ID).Revoked = true
	c.Members[2].Tell(step.PBFT, &view)
	c.commit(4, 2)
	c.settle(time.Second)
}

func TestAWipedOrRestoredSourceIsHeard(t *testing.T) {
	c := complete(t, 4, 5)
	source := c.Members[4]
	c.commit(4, 2)
	backup := source.Disk().Backup()
	for _, disk := range []*sim.Disk{nil, backup, backup, nil} {
		c.commit(4, 2)
		c.Rewind(source, disk)
		c.commit(4, 1)
	}
	c.settle(time.Second)
}

func TestLargePayloadsCrossASparseGraph(t *testing.T) {
	c := start(t, scenario.Options{Sim: sim.Config{Replicas: 4}, Links: scenario.Ring(12)})
	source := c.Members[8]
	c.Publish(source, step.Ordered, 5*payload.ChunkBytes+7)
	c.Order(source, 2)
	c.Publish(source, step.Ordered, payload.MaxInlineBytes+1)
	c.Publish(c.Members[0], step.Ordered, 2*payload.ChunkBytes)
	c.settle(2 * time.Second)
	c.wantView(0, 0)
}

func TestALargePayloadSurvivesItsSourceAndAPowerCut(t *testing.T) {
	c := complete(t, 4, 6)
	c.crash(5)
	c.commit(4, 1)
	c.CommitOnlyAt(c.Members[4])
	c.await(c.Publish(c.Members[4], step.Ordered, 2*payload.ChunkBytes), time.Second)
	c.crash(0, 1, 2, 3, 4)
	c.Meddle = nil
	for _, i := range []int{1, 2, 3, 5} {
		c.Members[i].Restart()
	}
	c.commit(5, 1)
	c.settle(10 * time.Second)
}

func TestAWithheldBlobHoldsUpOnlyItsSource(t *testing.T) {
	c := complete(t, 4, 5)
	c.Filter = func(from, _ *sim.Member, proto step.Proto, _ []byte) bool {
		return from.Index != 4 || proto != step.Transfer
	}
	withheld := c.Publish(c.Members[4], step.Ordered, 2*payload.ChunkBytes)
	for range 10 {
		c.commit(1, 1)
		c.Run(10 * time.Second)
	}
	c.wantView(1, 0)
	if reason := c.Status(c.Members[4]).Stalled; withheld.Done || !strings.Contains(reason, "large payload") {
		t.Fatalf("done: %v, stalled: %q", withheld.Done, reason)
	}
	c.Filter = nil
	c.settle(30 * time.Second)
}

// BenchmarkLog measures the processor time of four replicas together, without
// network or disk. The simulated members share one cache of verified signatures,
// so real ones add some twenty checks a block.
func BenchmarkLog(b *testing.B) {
	for _, messages := range []int{1, 960} {
		b.Run(fmt.Sprint(messages, "x256B"), func(b *testing.B) {
			c := complete(b, 4, 4)
			c.Observe = nil
			var body []byte
			for range messages {
				body = payload.Append(body, payload.Message{Data: make([]byte, 256)})
			}
			for b.Loop() {
				c.await(c.Members[1].Call(step.PBFT, step.Publish{Guarantee: step.Ordered, Body: body, Count: messages}), time.Second)
			}
			b.ReportMetric(float64(b.N*messages)/b.Elapsed().Seconds(), "messages/s")
		})
	}
}
