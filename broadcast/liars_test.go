package broadcast_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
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

func TestAnEquivocatorIsExposedToEveryone(t *testing.T) {
	for name, links := range map[string][][]int{"complete": graph.Complete(6), "sparse": regular(12, 4)} {
		for g := step.Signed; g <= step.Reliable; g++ {
			const liar = 5
			c := start(scenario.Options{Sim: sim.Config{Faults: 1, Replicas: 4}, Links: links, Liars: map[int]misbehave.Mode{liar: misbehave.Equivocate}})
			absent := c.Members[4]
			absent.Crash()
			c.Publish(c.Members[liar], g, 10)
			c.Run(5 * time.Second)
			absent.Restart()
			c.Run(40 * time.Second)
			settle(t, c)
			for _, m := range c.Honest() {
				if accused, err := c.Accused(m); err != nil || len(accused) != 1 {
					t.Errorf("%s, %s: %s accuses %d members, error %v", name, g, m.Name, len(accused), err)
				}
			}
		}
	}
}

func TestLosingADiskIsNotLying(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4)})
	source := c.Members[1]
	both := func() { settle(t, c, c.Publish(source, step.Signed, 10), c.Publish(source, step.Reliable, 10)) }
	both()
	backup := source.Disk().Backup()
	both()
	for _, disk := range []*sim.Disk{backup, nil, backup} {
		c.Rewind(source, disk)
		both()
	}
	for _, m := range c.Members {
		if _, err := c.Accused(m); err != nil {
			t.Error(err)
		}
	}
}

func small(text string) []byte { return payload.Append(nil, payload.Message{Data: []byte(text)}) }

func TestAReplicaSignsOnceEvenAcrossAPowerCut(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(2)})
	replica, source := c.Members[0], c.Members[1]
	votes := 0
	c.Filter = func(from, _ *sim.Member, proto step.Proto, _ []byte) bool {
		if from == replica && proto == step.Courier {
			votes++
			c.After(0, replica.Restart) // the instant that a vote is out
		}
		return true
	}
	for i, text := range []string{"one", "other", "one"} {
		claim := slot.Sign(source.Identity(), slot.Header{Guarantee: step.Reliable, Seq: 1}, small(text))
		replica.Tell(step.Broadcast, step.Routed{From: source.ID, Data: wire.Encode(&broadcastpb.Routed{Ask: claim.Batch(nil)})})
		if c.Run(time.Second); votes != []int{1, 1, 2}[i] {
			t.Fatalf("%d votes after asking for %q", votes, text)
		}
	}
}

func TestOnlyAQuorumOfTheStreamsReplicasCertifies(t *testing.T) {
	for name, test := range map[string]struct {
		voters  []int
		epoch   uint64
		sealer  int
		deliver bool
	}{
		"a quorum":                 {[]int{0, 1, 3}, 0, 5, true},
		"one too few":              {[]int{0, 1}, 0, 5, false},
		"one replica twice":        {[]int{0, 1, 1}, 0, 5, false},
		"a member that is none":    {[]int{0, 1, 4}, 0, 5, false},
		"an epoch that is unknown": {[]int{0, 1, 3}, 1, 5, false},
		"sealed by a relay":        {[]int{0, 1, 3}, 0, 2, false},
	} {
		c := start(scenario.Options{Sim: sim.Config{Replicas: 4}, Links: graph.Complete(6)})
		source, receiver := c.Members[5], c.Members[4]
		claim := slot.Sign(source.Identity(), slot.Header{Guarantee: step.Reliable, Epoch: test.epoch, Seq: 1}, small("x"))
		batch := claim.Batch(small("x"))
		batch.Certificate = &broadcastpb.Certificate{}
		for _, i := range test.voters {
			batch.Certificate.Votes = append(append(batch.Certificate.Votes, byte(i)), c.Members[i].Identity().Sign("batch vote", claim.Digest[:])...)
		}
		batch.Certificate.Seal = c.Members[test.sealer].Identity().Sign("batch seal", append(claim.Digest[:], batch.Certificate.Votes...))
		receiver.Tell(step.Broadcast, step.Frame{From: source.ID, Data: wire.Encode(&broadcastpb.Frame{Batch: batch})})
		if c.Run(time.Second); (len(receiver.Log()) == 1) != test.deliver {
			t.Errorf("%s: %d deliveries", name, len(receiver.Log()))
		}
	}
}

func TestAChangeOfReplicasRescuesWhatTheOldOnesLeftUncertified(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(4)})
	source := c.Members[3]
	settle(t, c, c.Publish(source, step.Reliable, 10))
	c.Members[0].Crash()
	calls := []*sim.Result{c.Publish(source, step.Reliable, 10), c.Publish(source, step.Reliable, 2*payload.ChunkBytes)}
	if c.Run(3 * time.Minute); calls[0].Done {
		t.Fatal("a message was certified with the only replica down")
	}
	for _, m := range c.Members {
		m.Tell(step.Broadcast, step.Replicas{Sets: [][]member.ID{c.Cluster.Replicas, {c.Members[1].ID, c.Members[2].ID}}})
	}
	settle(t, c, append(calls, c.Publish(source, step.Reliable, 10))...)
}

func TestAStrangerOrARevokedMemberIsNotHeard(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(3)})
	relay, receiver, revoked := c.Members[0], c.Members[1], c.Members[2]
	view := *receiver.View
	view.Members = slices.Clone(view.Members)
	view.Lookup(revoked.ID).Revoked = true
	receiver.Tell(step.Broadcast, &view)
	selfMade := member.Certify(c.Cluster, sim.Key(99), sim.Key(99))
	for _, source := range []*member.Identity{selfMade, revoked.Identity(), relay.Identity()} {
		batch := slot.Sign(source, slot.Header{Guarantee: step.Signed, Seq: 1}, small("x")).Batch(small("x"))
		frame := &broadcastpb.Frame{Batch: batch, Hop: &routingpb.Hop{Credential: source.Credential}}
		receiver.Tell(step.Broadcast, step.Frame{From: relay.ID, Data: wire.Encode(frame)})
	}
	if c.Run(time.Second); len(receiver.Log()) != 1 || receiver.Log()[0].Source != relay.ID {
		t.Errorf("the log is %+v, want the relay's own message alone", receiver.Log())
	}
}

func TestSpamIsBoundedAndStarvesNobody(t *testing.T) {
	const heldLimit = 16 << 20
	c := start(scenario.Options{Sim: sim.Config{Faults: 1, Replicas: 1}, Links: graph.Complete(3), Liars: map[int]misbehave.Mode{2: misbehave.Spam}})
	victim := c.Members[0]
	c.Run(7 * time.Second)
	disk := victim.Disk().Bytes(step.Broadcast)
	c.Run(2 * time.Second)
	status := victim.Call(step.Broadcast, step.Inspect{})
	settle(t, c, status, c.Publish(c.Members[1], step.Reliable, 10), c.Publish(c.Members[1], step.Signed, 2*payload.ChunkBytes))
	if held := status.Value.(broadcast.Status).HeldBytes; held > heldLimit || victim.Counters["batches_refused"] == 0 {
		t.Errorf("%d bytes held, %d batches refused", held, victim.Counters["batches_refused"])
	}
	if grown := victim.Disk().Bytes(step.Broadcast) - disk; grown > 1<<10 {
		t.Errorf("the replica's disk still grows, by %d bytes", grown)
	}
}
