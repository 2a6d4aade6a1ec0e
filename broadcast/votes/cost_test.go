package votes_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// expander is a random graph with degrees from 10 to 15.
func expander(n int, seed uint64) [][]int {
	if n <= 11 {
		return graph.Complete(n)
	}
	random := rand.New(rand.NewPCG(seed, 0))
	links := make([][]int, n)
	for i := range links {
		for len(links[i]) < 10 {
			if j := random.IntN(n); len(links[j]) < 15 {
				connect(links, i, j)
			}
		}
	}
	return links
}

// processor is one that members take turns on, each for up to turn.
type processor struct {
	turn, freeAt time.Duration
	random       *rand.Rand
}

// crowded is a machine that sees its events only when its turn comes.
type crowded struct {
	step.Machine
	cpu     *processor
	waiting []step.Event
	turnAt  time.Duration
}

func (c *crowded) Step(now time.Duration, event step.Event, out *step.Output) {
	if len(c.waiting) == 0 {
		c.turnAt = max(now, c.cpu.freeAt)
		c.cpu.freeAt = c.turnAt + time.Duration(c.cpu.random.Int64N(int64(c.cpu.turn)))
	}
	if c.waiting = append(c.waiting, event); now < c.turnAt {
		return
	}
	for _, event := range append(c.waiting, step.Tick{}) {
		c.Machine.Step(now, event, out)
	}
	c.waiting = nil
}

func (c *crowded) Deadline() time.Duration {
	if len(c.waiting) > 0 {
		return c.turnAt
	}
	return c.Machine.Deadline()
}

// conditions are a network's delays, the time over which replicas cast their
// votes, and the longest turn on a shared processor, if there is one.
type conditions struct{ minDelay, maxDelay, spread, turn time.Duration }

func (c conditions) String() string {
	return fmt.Sprintf("delay=%v-%v,spread=%v,turn=%v", c.minDelay, c.maxDelay, c.spread, c.turn)
}

const (
	us = time.Microsecond
	ms = time.Millisecond
)

var networks = []conditions{
	{50 * us, 500 * us, 0, 0},
	{50 * us, 500 * us, 5 * ms, 0},
	{1 * ms, 5 * ms, 5 * ms, 0},
	{1 * ms, 50 * ms, 50 * ms, 0},
	{50 * us, 500 * us, 2 * ms, 300 * us},
	{50 * us, 500 * us, 2 * ms, 3 * ms},
	{50 * us, 500 * us, 500 * ms, 30 * ms},
	{50 * us, 500 * us, 300 * ms, 1 * ms},
}

// cost is the mean over sequence numbers, for both phases together.
type cost struct {
	bytes, frames, stalls float64
	latency               time.Duration
}

func measure(t testing.TB, s setup, net conditions, silent, seqs int) cost {
	s.MinDelay, s.MaxDelay = net.minDelay, net.maxDelay
	if net.turn > 0 {
		cpu := &processor{turn: net.turn, random: rand.New(rand.NewPCG(s.Seed, 3))}
		s.wrap = func(_ int, _ step.Env, m step.Machine) step.Machine { return &crowded{Machine: m, cpu: cpu} }
	}
	c := newCluster(t, s)
	voters := c.Members[silent:]
	var total cost
	for seq := range uint64(seqs + 1) {
		if seq == 1 { // the first one opened the connections
			total, c.frames = cost{}, 0
			for _, m := range c.Members {
				clear(m.Counters)
			}
		}
		for _, m := range voters {
			m.Tell(step.Votes, votes.Open{Generation: question(seq+1, votes.Commit)})
		}
		for _, phase := range []votes.Phase{votes.Prepare, votes.Commit} {
			g := question(seq+1, phase)
			c.propose(g, net.spread, voters...)
			total.latency += c.await(g, time.Minute, voters...)
		}
		c.Run(10 * time.Second)
	}
	n := float64(seqs)
	return cost{
		bytes: float64(c.count(votes.CountBytes)) / n, frames: float64(c.frames) / n,
		stalls: float64(c.count(votes.CountStalls)) / n, latency: total.latency / time.Duration(seqs),
	}
}

func TestCodingHalvesTheBytesOf32Replicas(t *testing.T) {
	for i, net := range networks {
		if testing.Short() && i != len(networks)-1 {
			continue
		}
		s := setup{Config: sim.Config{Seed: uint64(i), Replicas: 32}, links: expander(32, uint64(i))}
		s.mode = all(votes.Forward)
		forward := measure(t, s, net, 0, 1)
		s.mode = all(votes.Coded)
		if coded := measure(t, s, net, 0, 1); coded.bytes > 0.45*forward.bytes {
			t.Errorf("%v: coded sent %.0f bytes and forward %.0f", net, coded.bytes, forward.bytes)
		}
	}
}

func TestSilentReplicasCauseNoStall(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		for _, s := range []setup{
			{Config: sim.Config{Replicas: 4}, links: graph.Complete(4)},
			{Config: sim.Config{Replicas: 7}, links: circulant(16, 1, 4)},
			{Config: sim.Config{Replicas: 16}, links: expander(24, 1)},
		} {
			s.mode = mode
			if c := measure(t, s, networks[2], member.Tolerated(s.Replicas), 3); c.stalls > 0 {
				t.Errorf("%d replicas waited for a timer", s.Replicas)
			}
		}
	})
}

func TestLinkedReplicasRelayNothing(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
		s := setup{Config: sim.Config{Replicas: 4}, links: graph.Complete(4), mode: mode}
		// Each link carries two votes, and one late signal to stop for both phases.
		if c := measure(t, s, networks[0], 0, 5); c.frames > 3*4*3 || c.latency > 2*networks[0].maxDelay {
			t.Errorf("a commit took %.1f frames and %v", c.frames, c.latency)
		}
	})
}

// BenchmarkModes reports what coding costs over what forwarding does, on the
// simulator's clock.
func BenchmarkModes(b *testing.B) {
	for _, shape := range [][2]int{{4, 4}, {4, 32}, {7, 32}, {16, 16}, {32, 32}} {
		for _, net := range networks {
			b.Run(fmt.Sprintf("%dof%d/%v", shape[0], shape[1], net), func(b *testing.B) {
				var forward, coded cost
				for b.Loop() {
					s := setup{Config: sim.Config{Replicas: shape[0]}, links: expander(shape[1], 0)}
					s.mode = all(votes.Forward)
					forward = measure(b, s, net, 0, 5)
					s.mode = all(votes.Coded)
					coded = measure(b, s, net, 0, 5)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(forward.bytes/float64(shape[1]), "forward-B/member")
				b.ReportMetric(coded.bytes/forward.bytes, "bytes-ratio")
				b.ReportMetric(coded.frames/forward.frames, "frames-ratio")
				b.ReportMetric(float64(coded.latency)/float64(forward.latency), "latency-ratio")
			})
		}
	}
}
