package broadcast_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

// firstBatchOf signs the first batch of one of source's streams.
func firstBatchOf(source *sim.Member, g step.Guarantee) *slot.SignedHeader {
	return slot.Sign(source.Identity(), slot.Header{Guarantee: g, Seq: 1}, small("x"))
}

func handBatch(from, to *sim.Member, batch *broadcastpb.Batch) {
	to.Tell(step.Broadcast, step.Frame{From: from.ID, Data: wire.Encode(&broadcastpb.Frame{Batch: batch})})
}

func handRouted(from, to *sim.Member, routed *broadcastpb.Routed) {
	to.Tell(step.Broadcast, step.Routed{From: from.ID, Data: wire.Encode(routed)})
}

// countVotes counts the frames that a replica sends, which are its votes.
func countVotes(c *scenario.Cluster, replica *sim.Member) *int {
	votes := 0
	c.Filter = func(from, _ *sim.Member, proto step.Proto, _ []byte) bool {
		if from == replica && proto == step.Courier {
			votes++
		}
		return true
	}
	return &votes
}

// No write is instant, so a vote that leaves at once has not waited for one.
func TestAVoteLeavesOnlyOnceItsPromiseIsDurable(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(2)})
	replica, source := c.Members[0], c.Members[1]
	votes := countVotes(c, replica)
	handRouted(source, replica, &broadcastpb.Routed{Ask: firstBatchOf(source, step.Reliable).Batch(nil)})
	if c.Run(0); *votes != 0 {
		t.Error("the vote did not wait for the disk")
	}
	if c.Run(time.Second); *votes != 1 {
		t.Errorf("%d votes, want 1", *votes)
	}
}

func TestASignedBatchIsOnItsSourcesDiskBeforeItIsSent(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(2)})
	source, sent := c.Members[1], false
	c.Filter = func(from, _ *sim.Member, proto step.Proto, data []byte) bool {
		var frame broadcastpb.Frame
		if from == source && proto == step.Broadcast && wire.Decode(data, &frame) && frame.Batch != nil {
			if sent = true; len(source.Log()) == 0 {
				t.Error("the batch left before it was durable")
			}
		}
		return true
	}
	result := c.Publish(source, step.Signed, 10)
	if c.Run(0); result.Done {
		t.Error("the call was answered before the batch was durable")
	}
	if settle(t, c, result); !sent {
		t.Error("no batch was seen")
	}
}

func TestABatchThatItsSourceDidNotSignIsNotDelivered(t *testing.T) {
	for body, want := range map[string]int{"x": 1, "forged": 0} {
		c := start(scenario.Options{Links: graph.Complete(3)})
		relay, receiver := c.Members[0], c.Members[1]
		handBatch(relay, receiver, firstBatchOf(c.Members[2], step.Signed).Batch(small(body)))
		if c.Run(time.Second); len(receiver.Log()) != want {
			t.Errorf("with the body %q: %d deliveries, want %d", body, len(receiver.Log()), want)
		}
	}
}

func TestABatchIsNotDeliveredAgainAfterARestart(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(2), NoRepair: true})
	receiver, source := c.Members[0], c.Members[1]
	for range 2 {
		handBatch(source, receiver, firstBatchOf(source, step.Signed).Batch(small("x")))
		c.Run(time.Second)
		receiver.Restart()
	}
	if len(receiver.Log()) != 1 {
		t.Errorf("%d deliveries, want 1", len(receiver.Log()))
	}
}

func TestASourceCannotSignForTheReplicas(t *testing.T) {
	for signer, want := range []int{1, 0} { // the replica, and the source
		c := start(scenario.Options{Links: graph.Complete(3)})
		source, receiver := c.Members[1], c.Members[2]
		claim := firstBatchOf(source, step.Reliable)
		votes := append([]byte{0}, c.Members[signer].Identity().Sign("batch vote", claim.Digest[:])...)
		batch := claim.Batch(small("x"))
		batch.Certificate = &broadcastpb.Certificate{Votes: votes, Seal: source.Identity().Sign("batch seal", append(claim.Digest[:], votes...))}
		handBatch(source, receiver, batch)
		if c.Run(time.Second); len(receiver.Log()) != want {
			t.Errorf("with a vote signed by member %d: %d deliveries, want %d", signer, len(receiver.Log()), want)
		}
	}
}

// The source is no replica. The test sends it the votes, and holds the real ones back.
func TestASourceSealsOnlyAQuorumOfTrueVotes(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Replicas: 4}, Links: graph.Complete(5)})
	source := c.Members[4]
	var claim *slot.SignedHeader
	c.Filter = func(_, _ *sim.Member, proto step.Proto, data []byte) bool {
		var frame broadcastpb.Frame
		if proto == step.Broadcast && wire.Decode(data, &frame) && frame.Batch != nil {
			claim = slot.Read(frame.Batch)
		}
		return false
	}
	result := c.Publish(source, step.Reliable, 10)
	c.Run(time.Second)
	for _, vote := range []struct {
		name         string
		from, signer int
		seals        bool
	}{
		{"the first vote", 0, 0, false},
		{"the second", 1, 1, false},
		{"the second again", 1, 1, false},
		{"a forged third", 2, 1, false},
		{"a true third", 2, 2, true},
	} {
		signature := c.Members[vote.signer].Identity().Sign("batch vote", claim.Digest[:])
		handRouted(c.Members[vote.from], source, &broadcastpb.Routed{Seq: claim.Seq, Vote: signature})
		if c.Run(time.Second); result.Done != vote.seals {
			t.Fatalf("after %s, sealed is %v", vote.name, result.Done)
		}
	}
}

func TestADamagedChunkIsFetchedAgain(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(2)})
	damaged := false
	c.Watch(func(_ *sim.Member, proto step.Proto, _ step.Event, out *step.Output) {
		for _, sends := range [][]step.Send{out.Early.Sends, out.Sends} {
			for i := range sends {
				var frame transferpb.Frame
				if !damaged && proto == step.Transfer && wire.Decode(sends[i].Data, &frame) && len(frame.Data) > 0 {
					frame.Data[len(frame.Data)-1]++
					sends[i].Data, damaged = wire.Encode(&frame), true
				}
			}
		}
	})
	if settle(t, c, c.Publish(c.Members[0], step.Signed, 2*payload.ChunkBytes)); !damaged {
		t.Error("no chunk was damaged")
	}
}

// The one replica lies too, and certifies both.
func TestTwoCertifiedRivalsAreNotRelayedForEver(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(5)})
	liar := c.Members[0]
	for i, text := range []string{"one", "other"} {
		claim := slot.Sign(liar.Identity(), slot.Header{Guarantee: step.Reliable, Seq: 1}, small(text))
		batch := claim.Batch(nil)
		batch.Certificate = &broadcastpb.Certificate{Votes: append([]byte{0}, liar.Identity().Sign("batch vote", claim.Digest[:])...)}
		broadcast.Seal(liar.Identity(), claim, batch.Certificate)
		hand(liar, c.Members[1+i], &broadcastpb.Frame{Batch: batch})
	}
	if c.Run(50 * time.Millisecond); c.Count("certificate_frames_sent") > 20 {
		t.Errorf("%d certificates were sent", c.Count("certificate_frames_sent"))
	}
}
