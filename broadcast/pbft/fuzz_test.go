package pbft_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

// recordTraffic plays a run in which every kind of routed message and frame is sent.
func recordTraffic(f *testing.F, record func(from *sim.Member, event step.Event)) {
	c := start(f, scenario.Options{Sim: sim.Config{Replicas: 4}, Links: graph.Complete(5), PBFT: pbft.Config{CheckpointEvery: 2}})
	c.Watch(func(m *sim.Member, proto step.Proto, event step.Event, _ *step.Output) {
		if proto == step.PBFT {
			record(m, event)
		}
	})
	c.await(c.Publish(c.Members[4], step.Ordered, payload.MaxInlineBytes+1), time.Second)
	c.Partition(c.Members[1:2])
	c.Order(c.Members[4], 1)
	c.Run(14 * time.Millisecond)
	c.crash(0)
	c.Heal()
	c.commit(2, 2)
	c.change(2, pbft.RemoveReplica, 0)
	c.Members[0].Restart()
	c.settle(5 * time.Second)
	for _, m := range c.Members {
		m.Disk().Trim(1)
	}
	c.Rewind(c.Members[4], nil)
	c.settle(5 * time.Second)
}

// addDetachedSeeds adds what is sent only under load, on limited links.
func addDetachedSeeds(f *testing.F) {
	c := complete(f, 4, 5)
	c.commit(4, 1)
	block := machine(c.Members[0]).Archived(1)
	request := headerOf(block).Requests[0]
	name := chain.ParseBareRequest(request).BodyName()
	ref := &pbftpb.BodyRef{Stream: name.Stream[:], Seq: name.Seq, Digest: name.Digest[:]}
	f.Add(false, uint8(4), wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_DetachedOffer{DetachedOffer: request}}))
	f.Add(false, uint8(4), wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_DetachedSubmission{DetachedSubmission: request}}))
	f.Add(false, uint8(3), wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_BodyHeld{BodyHeld: ref}}))
	f.Add(false, uint8(3), wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_BodyWanted{BodyWanted: ref}}))
	f.Add(false, uint8(0), wire.Encode(prePrepareOf(0, withoutBodies(block, nil))))
	f.Add(true, uint8(3), wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_BareFetch{BareFetch: &pbftpb.BareFetch{From: 1, Bytes: 100}}}))
	f.Add(true, uint8(3), historyFrom(c.Members[3], withoutBodies(block, block.Certificate)).Data)
}

// FuzzPeer hands a peer's bytes to the first primary, and to the next while it
// waits for its view and for history.
func FuzzPeer(f *testing.F) {
	seen := map[string]int{}
	recordTraffic(f, func(_ *sim.Member, event step.Event) {
		add := func(isFrame bool, from member.ID, data []byte) {
			kind := fmt.Sprint(isFrame, data[0])
			for i := range 5 {
				if sim.Key(i).ID() == from && seen[kind] < 4 {
					seen[kind]++
					f.Add(isFrame, uint8(i), data)
				}
			}
		}
		switch e := event.(type) {
		case step.Routed:
			add(false, e.From, e.Data)
		case step.Frame:
			add(true, e.From, e.Data)
		}
	})
	f.Add(true, uint8(3), wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Trace{Trace: 1}}))
	f.Add(true, uint8(3), wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Conflict{Conflict: validChain(f, 1)[0]}}))
	addDetachedSeeds(f)
	ahead := wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: &pbftpb.Progress{Height: 100}}})
	f.Fuzz(func(t *testing.T, isFrame bool, sender uint8, data []byte) {
		for _, changing := range []bool{false, true} {
			c := complete(t, 4, 5)
			if changing {
				c.crash(0, 3)
				c.Order(c.Members[4], 1)
				c.Run(2500 * time.Millisecond)
			}
			c.Observe = nil // the recorded messages are real, but not this cluster's calls
			from := c.Members[sender%5].ID
			for _, m := range c.Members[:3] {
				if !isFrame {
					m.Tell(step.PBFT, step.Routed{From: from, Data: data})
					continue
				}
				m.Tell(step.PBFT, step.Frame{From: from, Data: ahead})
				c.Run(0)
				m.Tell(step.PBFT, step.Frame{From: from, Data: data})
			}
			c.Run(50 * time.Millisecond)
		}
	})
}
