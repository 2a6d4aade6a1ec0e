package broadcast_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

const frames = "broadcast_frames_sent"

// regular returns a random graph that is as well connected as its degree allows.
func regular(n, degree int) [][]int {
	rng := rand.New(rand.NewPCG(1, 1))
	for {
		if links := graph.RandomRegular(rng, n, degree); graph.Connectivity(links) == degree {
			return links
		}
	}
}

func start(o scenario.Options) *scenario.Cluster {
	o.Protos = []step.Proto{step.Broadcast, step.Courier, step.Transfer, step.Evidence, step.Probe}
	c := scenario.NewCluster(o)
	c.Run(100 * time.Millisecond)
	return c
}

// settle demands that the given calls succeed, and then that every guarantee holds.
func settle(t *testing.T, c *scenario.Cluster, calls ...*sim.Result) {
	t.Helper()
	for i, call := range calls {
		if !c.RunUntil(time.Minute, func() bool { return call.Done }) || call.Err != nil {
			t.Fatalf("call %d: done %t, error %v", i, call.Done, call.Err)
		}
	}
	if err := c.Settle(time.Minute); err != nil {
		t.Fatal(err)
	}
}

func TestABroadcastCostsTheMinimum(t *testing.T) {
	const n, degree = 20, 4
	for f := range 3 {
		c := start(scenario.Options{Sim: sim.Config{Faults: f}, Links: regular(n, degree)})
		for round := 1; round <= 3; round++ {
			settle(t, c, c.Publish(c.Members[round], step.Signed, 10))
			c.Run(5 * time.Second)
			if got, want := int(c.Count(frames)), round*(degree+(f+1)*(n-1-degree)); got != want || c.Count("repair_frames_sent") != 0 {
				t.Fatalf("f=%d: %d frames after %d broadcasts, want %d; %d repairs", f, got, round, want, c.Count("repair_frames_sent"))
			}
		}
	}
}

func TestRoutesAloneSurviveAnyTwoFaults(t *testing.T) {
	const n = 9
	links := regular(n, 4)
	modes := []misbehave.Mode{misbehave.Drop, misbehave.Corrupt}
	for a := 1; a < n; a++ {
		for b := 1; b < n; b++ {
			if a == b {
				continue
			}
			c := start(scenario.Options{
				Sim: sim.Config{Seed: uint64(a*n + b), Faults: 2}, Links: links, NoRepair: true,
				Liars: map[int]misbehave.Mode{a: modes[b%2], b: modes[a%2]},
			})
			if a > b {
				c.Members[b].Vanish()
			}
			source := c.Members[0]
			t.Run(fmt.Sprint(a, b), func(t *testing.T) {
				settle(t, c, c.Publish(source, step.Signed, 10), c.Publish(source, step.Reliable, 10), c.Publish(source, step.Signed, 3*payload.ChunkBytes))
			})
		}
	}
}

func TestOneFaultTooManyNeedsRepair(t *testing.T) {
	ring := graph.FromEdges(6, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 5}, {5, 0}})
	for _, repair := range []bool{false, true} {
		c := start(scenario.Options{Links: ring, NoRepair: !repair, Liars: map[int]misbehave.Mode{1: misbehave.Drop}})
		c.Publish(c.Members[0], step.Signed, 10)
		c.Run(time.Minute)
		if err := c.Complete(); (err == nil) != repair {
			t.Errorf("repair %t: %v", repair, err)
		}
	}
}

func TestAThinGraphIsFlooded(t *testing.T) {
	// Two triangles that share member 2, so that f=1 is out of reach.
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, NoRepair: true,
		Links: graph.FromEdges(5, [][2]int{{0, 1}, {1, 2}, {2, 0}, {2, 3}, {3, 4}, {4, 2}})})
	settle(t, c, c.Publish(c.Members[0], step.Signed, 10))
	c.Run(time.Second)
	if got := c.Count(frames); got < 7 {
		t.Errorf("%d frames cannot have been a flood", got)
	}
}

func TestARelayThatLacksALinkOrThePlanFloods(t *testing.T) {
	links := regular(12, 4)
	for victim := 1; victim < len(links); victim++ {
		c := start(scenario.Options{Links: links, NoRepair: true})
		settle(t, c, c.Publish(c.Members[0], step.Signed, 10))
		// With f=0 the plan is a tree, and any link that it loses cuts somebody off.
		m := c.Members[victim]
		m.Vanish()
		for _, i := range links[victim] {
			remaining := c.Members[i].Neighbors
			remaining.IDs = slices.DeleteFunc(slices.Clone(remaining.IDs), func(id member.ID) bool { return id == m.ID })
			c.Members[i].Tell(step.Everyone, remaining)
			c.Members[i].Tell(step.Everyone, step.LinkDown{Peer: m.ID})
		}
		settle(t, c, c.Publish(c.Members[0], step.Signed, 10))

		c = start(scenario.Options{Links: links, NoRepair: true})
		settle(t, c, c.Publish(c.Members[0], step.Signed, 10))
		c.Members[victim].Vanish()
		c.Members[victim].Restart()
		settle(t, c, c.Publish(c.Members[0], step.Signed, 10))
	}
}

func TestLoadMakesBatchesAndIdlenessDoesNotWait(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{SyncDelay: time.Millisecond}, Links: graph.Complete(3)})
	source := c.Members[0]
	first := c.Publish(source, step.Signed, 10)
	settle(t, c, first)
	if took := first.Returned - first.Called; took > time.Millisecond {
		t.Errorf("an idle source took %v, longer than its disk", took)
	}
	var last *sim.Result
	for range 1000 {
		last = c.Publish(source, step.Signed, 10)
		c.Run(10 * time.Microsecond)
	}
	settle(t, c, last)
	if batches := len(source.Log()); batches > 50 {
		t.Errorf("1,000 messages within 10 ms took %d signatures", batches)
	}
}

func TestALargePayloadCrossesEachMemberOnce(t *testing.T) {
	const n, size = 16, 2 << 20
	c := start(scenario.Options{Sim: sim.Config{Faults: 2}, Links: regular(n, 4)})
	settle(t, c, c.Publish(c.Members[0], step.Signed, size))
	if ratio := float64(c.Count("chunk_bytes_sent")) / (size * (n - 1)); ratio < 1 || ratio > 1.01 {
		t.Errorf("%.3f chunk bytes for each payload byte and receiver", ratio)
	}
}
