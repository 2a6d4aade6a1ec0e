package broadcast_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/probe"
)

// fuzzCluster is a ring whose member 3 lies, after every kind of exchange.
func fuzzCluster(record func(step.Proto, step.Event)) *scenario.Cluster {
	c := start(scenario.Options{
		Sim: sim.Config{Faults: 1}, Liars: map[int]misbehave.Mode{3: misbehave.Equivocate},
		Links: graph.FromEdges(4, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 0}}),
	})
	c.Watch(func(_ *sim.Member, proto step.Proto, event step.Event, _ *step.Output) { record(proto, event) })
	c.Publish(c.Members[2], step.Reliable, payload.MaxInlineBytes+1)
	c.Publish(c.Members[3], step.Signed, 10)
	c.Members[2].Call(step.Probe, probe.Ask{Timeout: time.Second})
	c.Members[1].Crash()
	c.Run(time.Second)
	c.Members[1].Restart()
	c.Run(3 * time.Second)
	return c
}

// addDetachedSeeds adds what only a loaded source on a limited link would send.
func addDetachedSeeds(f *testing.F, liar *sim.Member) {
	body := small("detached")
	reliable := slot.Sign(liar.Identity(), slot.Header{Guarantee: step.Reliable, Seq: 1, Detached: true}, body)
	f.Add(uint8(step.Broadcast), wire.Encode(&broadcastpb.Frame{Batch: reliable.Batch(nil)}))
	h := slot.Sign(liar.Identity(), slot.Header{Guarantee: step.Signed, Seq: 1, Detached: true}, body)
	f.Add(uint8(step.Broadcast), wire.Encode(&broadcastpb.Frame{Batch: h.Batch(nil)}))
	f.Add(uint8(step.Broadcast), wire.Encode(&broadcastpb.Frame{Batch: h.Batch(body)}))
	f.Add(uint8(step.Broadcast), wire.Encode(&broadcastpb.Frame{Fetch: &broadcastpb.Fetch{Stream: h.Stream[:], Seq: 1, Bare: true, Bytes: 100}}))
	blob := h.Body().Blob()
	name := &transferpb.Name{Blob: blob[:], Stream: h.Stream[:], Seq: 1}
	report := &transferpb.Report{Ack: 1, Haves: []*transferpb.Have{{Name: name, Asks: true}}, Wants: []*transferpb.Want{{Name: name}}}
	f.Add(uint8(step.Transfer), wire.Encode(&transferpb.Frame{Report: report}))
}

// FuzzFrames gives the broadcast, courier, transfer, evidence and probe machines
// a liar's bytes, as a frame and as a routed message. No guarantee may suffer.
func FuzzFrames(f *testing.F) {
	seen := map[[2]int]bool{}
	recorded := fuzzCluster(func(proto step.Proto, event step.Event) {
		var data []byte
		switch event := event.(type) {
		case step.Frame:
			data = event.Data
		case step.Routed:
			data = event.Data
		}
		if kind := [2]int{int(proto), len(data) / 16}; data != nil && len(data) < 1<<10 && !seen[kind] {
			seen[kind] = true
			f.Add(uint8(proto), data)
		}
	})
	if len(seen) == 0 {
		f.Fatal("the members exchanged nothing, so there is no seed")
	}
	addDetachedSeeds(f, recorded.Members[3])

	f.Fuzz(func(t *testing.T, proto uint8, data []byte) {
		c := fuzzCluster(func(step.Proto, step.Event) {})
		liar, call := c.Members[3].ID, c.Publish(c.Members[2], step.Reliable, payload.MaxInlineBytes+1)
		c.Run(time.Duration(len(data)%32) * time.Millisecond)
		for _, victim := range []*sim.Member{c.Members[0], c.Members[2]} {
			for _, event := range []step.Event{step.Frame{From: liar, Data: data}, step.Routed{From: liar, Data: data}} {
				if to := step.Proto(proto % step.Protos); to.Takes(event) {
					victim.Tell(to, event)
				}
			}
		}
		settle(t, c, call)
		if _, err := c.Accused(c.Members[0]); err != nil {
			t.Fatal(err)
		}
	})
}
