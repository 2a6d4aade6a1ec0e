package pbft_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

// cluster checks the log's guarantees when its test ends.
type cluster struct {
	*scenario.Cluster
	t testing.TB
}

func start(t testing.TB, options scenario.Options) cluster {
	options.Sim.Faults, options.Protos = 1, []step.Proto{step.PBFT, step.Votes, step.Courier, step.Transfer}
	c := cluster{scenario.NewCluster(options), t}
	t.Cleanup(func() {
		if err := c.Check(); err != nil {
			t.Error(err)
		}
	})
	c.Run(0)
	return c
}

// complete starts n members, all linked, of which the first are replicas.
func complete(t testing.TB, replicas, n int) cluster {
	return start(t, scenario.Options{Sim: sim.Config{Replicas: replicas}, Links: graph.Complete(n)})
}

// await returns how long a call took to succeed.
func (c cluster) await(result *sim.Result, limit time.Duration) time.Duration {
	c.t.Helper()
	began := c.Now()
	if !c.RunUntil(limit, func() bool { return result.Done }) || result.Err != nil {
		c.t.Fatalf("no success within %v (error: %v):\n%s", limit, result.Err, c.Describe())
	}
	return result.Returned - began
}

// commit has a member publish so many messages, one at a time.
func (c cluster) commit(from, count int) {
	c.t.Helper()
	for range count {
		c.await(c.Order(c.Members[from], 1), 5*time.Second)
	}
}

func (c cluster) settled() bool { return c.Complete() == nil }

func (c cluster) settle(limit time.Duration) {
	c.t.Helper()
	if err := c.Settle(limit); err != nil {
		c.t.Fatalf("not settled within %v: %v\n%s", limit, err, c.Describe())
	}
}

// load has each sender publish at every interval, for a while.
func (c cluster) load(span, interval time.Duration, senders ...int) {
	for end := c.Now() + span; c.Now() < end; c.Run(interval) {
		for _, i := range senders {
			c.Order(c.Members[i], 1)
		}
	}
}

func (c cluster) wantView(of int, want uint64) {
	c.t.Helper()
	if got := c.Status(c.Members[of]).View; got != want {
		c.t.Fatalf("the view is %d, want %d", got, want)
	}
}

func (c cluster) crash(indices ...int) {
	for _, i := range indices {
		c.Members[i].Vanish()
	}
}

// rewriteRouted passes every routed message that a member sends through edit, which may
// change it, or drop it by returning false.
func (c cluster) rewriteRouted(edit func(from *sim.Member, outgoing *step.SendRouted, routed *pbftpb.Routed) bool) {
	c.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
			var kept []step.Note
			for _, note := range effects.Notes {
				var routed pbftpb.Routed
				if outgoing, ok := note.Event.(step.SendRouted); ok && wire.Decode(outgoing.Data, &routed) {
					if !edit(m, &outgoing, &routed) {
						continue
					}
					outgoing.Data = wire.Encode(&routed)
					note.Event = outgoing
				}
				kept = append(kept, note)
			}
			effects.Notes = kept
		}
	}
}

func lost(m *sim.Member) (messages uint64) {
	for _, d := range m.Log() {
		messages += d.Lost
	}
	return messages
}
