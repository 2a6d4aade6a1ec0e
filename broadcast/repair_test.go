package broadcast_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

// publishBatches makes n batches of one message each.
func publishBatches(t *testing.T, c *scenario.Cluster, m *sim.Member, n int) {
	t.Helper()
	for range n {
		call := c.Publish(m, step.Signed, 10)
		if !c.RunUntil(time.Second, func() bool { return call.Done }) {
			t.Fatal("a message was not accepted")
		}
	}
	c.Run(100 * time.Millisecond)
}

func TestAMemberCatchesUpAcrossTheSourcesRestarts(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: regular(8, 3)})
	source, absent := c.Members[1], c.Members[5]
	absent.Crash()
	for range 40 {
		publishBatches(t, c, source, 5)
		source.Restart()
	}
	publishBatches(t, c, source, 300)
	settle(t, c, c.Publish(source, step.Reliable, 3*payload.ChunkBytes))
	absent.Restart()
	settle(t, c)
}

func TestAnHourApartLosesNothing(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1, Replicas: 4}, Members: 8})
	c.Run(5 * time.Second)
	c.Partition(c.Members[:3])
	calls := []*sim.Result{c.Publish(c.Members[0], step.Signed, 10), c.Publish(c.Members[7], step.Signed, 10), c.Publish(c.Members[7], step.Reliable, 10)}
	c.Run(time.Hour)
	if calls[2].Done {
		t.Fatal("one replica of four certified a message")
	}
	c.Heal()
	healed := c.Now()
	settle(t, c, calls...)
	if took := c.Now() - healed; took > 15*time.Second {
		t.Errorf("recovery took %v", took)
	}
}

func TestRetentionLeavesAVisibleGap(t *testing.T) {
	for _, kept := range []int{0, 4} {
		c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4)})
		source, absent := c.Members[0], c.Members[3]
		absent.Crash()
		publishBatches(t, c, source, 10)
		for _, m := range c.Members[:3] {
			m.Disk().Trim(kept)
		}
		absent.Restart()
		c.Run(10 * time.Second)
		publishBatches(t, c, source, 1)
		log := absent.Log()
		if len(log) != kept+2 || log[0].Lost != uint64(10-kept) || log[0].Source != source.ID || log[len(log)-1].Seq != 11 {
			t.Errorf("with %d batches kept, the log is %+v", kept, log)
		}
	}
}

func TestOneNeighborCannotTalkAMemberIntoAGap(t *testing.T) {
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: graph.Complete(4)})
	forgetful, absent := c.Members[1], c.Members[3]
	absent.Crash()
	publishBatches(t, c, c.Members[0], 10)
	forgetful.Disk().Trim(1)
	c.Partition([]*sim.Member{forgetful, absent})
	absent.Restart()
	if c.Run(2 * time.Minute); len(absent.Log()) > 0 {
		t.Errorf("on one neighbor's word, it has recorded %+v", absent.Log()[0])
	}
	c.Heal()
	settle(t, c)
}

func TestForgottenStreamsAreNeitherRepeatedNorWaitedFor(t *testing.T) {
	const restarts, remembered = 1030, 1024
	c := start(scenario.Options{Links: graph.Complete(3)})
	source, witness, absent := c.Members[0], c.Members[1], c.Members[2]
	absent.Crash()
	var first []byte
	c.Filter = func(from, _ *sim.Member, proto step.Proto, data []byte) bool {
		if first == nil && from == source && proto == step.Broadcast && len(data) > 100 {
			first = data
		}
		return true
	}
	for range restarts {
		publishBatches(t, c, source, 1)
		source.Restart()
	}
	witness.Restart()
	witness.Tell(step.Broadcast, step.Frame{From: source.ID, Data: first})
	settle(t, c)
	absent.Restart()
	if !c.RunUntil(3*time.Minute, func() bool { return len(absent.Log()) == 1+remembered }) || absent.Log()[0].Lost == 0 {
		t.Errorf("the latecomer has %d entries, want a gap and %d batches", len(absent.Log()), remembered)
	}
}

func TestASourceDoesNotOutrunItsNeighbors(t *testing.T) {
	c := start(scenario.Options{Links: graph.Complete(2)})
	source := c.Members[0]
	publishBatches(t, c, source, 1)
	c.Run(2 * time.Second)
	c.Filter = func(_, _ *sim.Member, proto step.Proto, _ []byte) bool { return proto != step.Transfer }
	// The payloads exist only as manifests: nobody gets to fetch them.
	manifest := payload.Manifest{Size: payload.MaxBytes, Leaves: make([]byte, 32*payload.MaxBytes/payload.ChunkBytes)}
	var calls []*sim.Result
	for range 3 {
		calls = append(calls, source.Call(step.Broadcast, step.Publish{Guarantee: step.Signed, Body: manifest.Body(), Count: 1, Blob: step.Blob{1}}))
	}
	if c.Run(5 * time.Second); !calls[1].Done || calls[2].Done {
		t.Errorf("accepted: the second %t, the third %t; want a lead of two", calls[1].Done, calls[2].Done)
	}
	if c.Run(15 * time.Second); !calls[2].Done {
		t.Error("a neighbor that stands still holds the source up for good")
	}
}
