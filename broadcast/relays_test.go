package broadcast_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

func hand(from, to *sim.Member, frame *broadcastpb.Frame) {
	to.Tell(step.Broadcast, step.Frame{From: from.ID, Data: wire.Encode(frame)})
}

func signed(source *sim.Member, h slot.Header, body []byte) *broadcastpb.Batch {
	return slot.Sign(source.Identity(), h, body).Batch(body)
}

// certified is a reliable batch, in a cluster whose one replica is member 0.
func certified(c *scenario.Cluster, source *sim.Member, h slot.Header) *broadcastpb.Batch {
	h.Guarantee = step.Reliable
	claim := slot.Sign(source.Identity(), h, small("x"))
	votes := append([]byte{0}, c.Members[0].Identity().Sign("batch vote", claim.Digest[:])...)
	batch := claim.Batch(small("x"))
	batch.Certificate = &broadcastpb.Certificate{Votes: votes, Seal: source.Identity().Sign("batch seal", append(claim.Digest[:], votes...))}
	return batch
}

func revoke(target, at *sim.Member) {
	view := *at.View
	view.Members = slices.Clone(view.Members)
	view.Lookup(target.ID).Revoked = true
	at.Tell(step.Broadcast, &view)
}

// impersonate lets answer reply to the fetches that are meant for liar.
func impersonate(c *scenario.Cluster, liar *sim.Member, answer func(*broadcastpb.Fetch) *broadcastpb.Gone) {
	c.Filter = func(from, to *sim.Member, proto step.Proto, data []byte) bool {
		var frame broadcastpb.Frame
		if to == liar && proto == step.Broadcast && wire.Decode(data, &frame) && frame.Fetch != nil {
			hand(liar, from, &broadcastpb.Frame{Served: &broadcastpb.Served{Stream: frame.Fetch.Stream, Gone: answer(frame.Fetch)}})
			return false
		}
		return true
	}
}

func proofOf(t *testing.T, d step.Delivery) *broadcastpb.Batch {
	t.Helper()
	batch := &broadcastpb.Batch{}
	if !wire.Decode(d.Proof, batch) {
		t.Fatal("a proof is malformed")
	}
	return batch
}

func TestReplaysDoNotSpendTheSourcesBudget(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4), NoRepair: true})
	source, liar, relay, victim := c.Members[0], c.Members[1], c.Members[2], c.Members[3]
	claim := slot.Sign(source.Identity(), slot.Header{Guarantee: step.Signed, Seq: 1}, small("x"))
	for range 3000 {
		hand(liar, victim, &broadcastpb.Frame{Batch: claim.Batch(nil)})
	}
	hand(relay, victim, &broadcastpb.Frame{Batch: claim.Batch(small("x"))})
	if c.Run(time.Second); len(victim.Log()) != 1 {
		t.Error("copies without the body shut out the one with it")
	}
}

func TestACertificateCannotBeCoaxedOutBeforeItIsStored(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(3)})
	source, liar := c.Members[1], c.Members[2]
	c.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		if m == source && len(out.Deliveries) > 0 {
			echo := proofOf(t, out.Deliveries[0])
			echo.Certificate = &broadcastpb.Certificate{}
			hand(liar, source, &broadcastpb.Frame{Batch: echo, Hop: &routingpb.Hop{Flood: true}})
		}
	}
	c.Filter = func(from, _ *sim.Member, proto step.Proto, data []byte) bool {
		var frame broadcastpb.Frame
		if from == source && proto == step.Broadcast && wire.Decode(data, &frame) && frame.Batch.GetCertificate() != nil && len(source.Log()) == 0 {
			t.Error("a certificate left before its batch was on disk")
		}
		return true
	}
	settle(t, c, c.Publish(source, step.Reliable, 10))
}

func TestARevokedSourceNeedsARealCertificate(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(4)})
	accomplice, victim, source := c.Members[1], c.Members[2], c.Members[3]
	revoke(source, victim)
	forged := certified(c, source, slot.Header{Nonce: 1, Seq: 1})
	forged.Certificate = &broadcastpb.Certificate{}
	hand(accomplice, victim, &broadcastpb.Frame{Batch: forged})
	status := victim.Call(step.Broadcast, step.Inspect{})
	if c.Run(time.Second); status.Value.(broadcast.Status).HeldBytes > 0 || c.Count(frames) > 0 {
		t.Error("a revoked member's batch was held or relayed")
	}
	hand(accomplice, victim, &broadcastpb.Frame{Batch: certified(c, source, slot.Header{Nonce: 2, Seq: 1})})
	if c.Run(time.Second); len(victim.Log()) != 1 {
		t.Error("a certificate did not outlive its source's membership")
	}
}

func TestAReliableBatchCannotHangOnASignedOne(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(3), Liars: map[int]misbehave.Mode{2: misbehave.Equivocate}})
	early, late, source := c.Members[0], c.Members[1], c.Members[2]
	source.Crash()
	revoke(source, late)
	first := slot.Header{Source: source.ID, Guarantee: step.Signed, Seq: 1}
	hand(source, early, &broadcastpb.Frame{Batch: signed(source, first, small("x"))})
	hand(source, early, &broadcastpb.Frame{Batch: certified(c, source, slot.Header{Seq: 1, AfterStream: first.Stream(), AfterSeq: 1})})
	c.Run(3 * time.Minute)
	settle(t, c)
}

func TestASourceCannotCrowdOutItsOwnCertifiedBatch(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(3)})
	witness, victim, source := c.Members[0], c.Members[1], c.Members[2]
	source.Crash()
	c.Filter = func(from, _ *sim.Member, _ step.Proto, data []byte) bool { return from != victim || len(data) < 128 }
	nonce := uint64(0)
	for size, copies := payload.MaxInlineBytes, 256; size > 0; size, copies = size/16, 32 {
		body := payload.Append(nil, payload.Message{Data: make([]byte, size)})
		for range copies {
			nonce++
			hand(source, victim, &broadcastpb.Frame{Batch: signed(source, slot.Header{Guarantee: step.Reliable, Nonce: nonce, Seq: 1}, body)})
		}
	}
	hand(source, witness, &broadcastpb.Frame{Batch: certified(c, source, slot.Header{Seq: 1})})
	if c.Run(10 * time.Second); len(witness.Log()) != 1 || len(victim.Log()) != 1 {
		t.Errorf("one member delivered %d batches, and the other %d", len(witness.Log()), len(victim.Log()))
	}
}

func TestAGapFreesAReplicasPromises(t *testing.T) {
	const promises = 1024
	c := start(scenario.Options{Links: graph.Complete(2)})
	replica, source := c.Members[0], c.Members[1]
	c.Filter = func(from, _ *sim.Member, proto step.Proto, data []byte) bool {
		var frame broadcastpb.Frame
		return from != source || proto != step.Broadcast || wire.Decode(data, &frame) && frame.Batch != nil && frame.Batch.Certificate == nil
	}
	for range promises {
		call := c.Publish(source, step.Reliable, 10)
		c.RunUntil(time.Second, func() bool { return call.Done })
	}
	source.Disk().Trim(0)
	c.Filter = nil
	c.Run(30 * time.Second)
	call := c.Publish(source, step.Reliable, 10)
	if c.Run(10 * time.Second); !call.Done || replica.Log()[0].Lost != promises {
		t.Errorf("certified: %t, after the gap %+v", call.Done, replica.Log())
	}
}

func TestALiarCannotDrawOutAGap(t *testing.T) {
	const lost = 200
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4)})
	source, thrifty, liar, absent := c.Members[0], c.Members[1], c.Members[2], c.Members[3]
	absent.Crash()
	publishBatches(t, c, source, lost+5)
	source.Disk().Trim(5)
	thrifty.Disk().Trim(1)
	last := proofOf(t, source.Log()[lost])
	impersonate(c, liar, func(f *broadcastpb.Fetch) *broadcastpb.Gone { return &broadcastpb.Gone{First: f.Seq + 1, Last: last} })
	absent.Restart()
	c.Run(15 * time.Second)
	log := absent.Log()
	if kept := slices.DeleteFunc(slices.Clone(log), func(d step.Delivery) bool { return d.Lost > 0 }); len(kept) != 5 {
		t.Errorf("%d batches and %d gaps, want the 5 that a neighbor keeps", len(kept), len(log)-len(kept))
	}
}

func TestAMembersFirstNeighborCannotTalkItIntoAGap(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4)})
	forgetful, absent := c.Members[1], c.Members[3]
	all := absent.Neighbors
	absent.Crash()
	publishBatches(t, c, c.Members[0], 10)
	forgetful.Disk().Trim(1)
	absent.Restart()
	alone := all
	alone.IDs = append(alone.IDs[:0:0], forgetful.ID)
	absent.Tell(step.Broadcast, alone)
	c.Run(5 * time.Second)
	absent.Tell(step.Broadcast, all)
	settle(t, c)
}

func TestALiarCannotMakeAMemberWaitForAForgottenStream(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4)})
	source, honest, liar, late := c.Members[0], c.Members[1], c.Members[2], c.Members[3]
	c.Filter = func(from, _ *sim.Member, _ step.Proto, _ []byte) bool { return from != liar }
	offer := func(from *sim.Member, id step.Stream) {
		hand(from, late, &broadcastpb.Frame{Have: &broadcastpb.Have{Heads: []*broadcastpb.Head{{Stream: id[:], Seq: 1}}}})
	}
	h := slot.Header{Source: source.ID, Guarantee: step.Signed, Seq: 1, AfterStream: step.Stream{1}, AfterSeq: 1}
	hand(source, late, &broadcastpb.Frame{Batch: signed(source, h, small("x"))})
	offer(source, h.Stream())
	offer(honest, h.Stream())
	offer(liar, h.AfterStream)
	if c.Run(time.Minute); len(late.Log()) != 2 {
		t.Error("one offer that is never honored holds up the source for good")
	}
}

func TestAPullThatBeginsAgainIsNotEndedWithTheOldOne(t *testing.T) {
	const pullLife = 10 * time.Minute
	c := start(scenario.Options{Sim: sim.Config{SyncDelay: 8 * time.Second}, Links: graph.Complete(2)})
	source, slow := c.Members[0], c.Members[1]
	c.Filter = func(_, _ *sim.Member, proto step.Proto, _ []byte) bool { return proto != step.Transfer }
	call := c.Publish(source, step.Signed, 2*payload.ChunkBytes)
	c.Run(10 * time.Second)
	c.Run(call.Returned + pullLife - c.Now() - 100*time.Millisecond)
	c.Publish(slow, step.Signed, 10) // keeps the disk busy as the pull expires
	c.Run(10 * time.Second)
	c.Filter = nil
	settle(t, c)
}
