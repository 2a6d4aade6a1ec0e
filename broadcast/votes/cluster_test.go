package votes_test

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// cluster runs votes machines with the test in pBFT's place. It checks every
// quorum that they tell.
type cluster struct {
	*sim.World
	t        testing.TB
	links    [][]int
	replicas []member.ID
	// told[i] holds when member i told each quorum, since it last started.
	told   []map[votes.Generation]time.Duration
	frames int
}

// setup describes a cluster. The replicas are its first members.
type setup struct {
	sim.Config
	links [][]int
	mode  func(index int) votes.Mode
	wrap  func(index int, env step.Env, m step.Machine) step.Machine
}

func all(mode votes.Mode) func(int) votes.Mode { return func(int) votes.Mode { return mode } }

func newCluster(t testing.TB, s setup) *cluster {
	c := &cluster{World: sim.New(s.Config), t: t, links: s.links, told: make([]map[votes.Generation]time.Duration, len(s.links))}
	c.replicas = c.Cluster.Replicas
	for i := range s.links {
		m := c.Add(func(env func(step.Proto) step.Env) step.Machines {
			c.told[i] = map[votes.Generation]time.Duration{}
			var machine step.Machine = votes.New(env(step.Votes), votes.Config{Mode: s.mode(i)})
			if s.wrap != nil {
				machine = s.wrap(i, env(step.Votes), machine)
			}
			return step.Machines{step.Votes: machine}
		})
		m.Tell(step.Votes, c.window(0))
	}
	c.Observe = c.observe
	c.Wire(s.links)
	c.Run(0)
	return c
}

func (c *cluster) window(settled uint64) votes.Window {
	return votes.Window{Replicas: c.replicas, Quorum: member.Quorum(len(c.replicas)), Settled: settled}
}

func (c *cluster) observe(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
	c.frames += len(out.Sends)
	for _, note := range out.Notes {
		q := note.Event.(votes.Quorum)
		if _, again := c.told[m.Index][q.Generation]; again {
			c.t.Fatalf("%s told the quorum of seq %d twice", m.Name, q.Generation.Seq)
		}
		c.told[m.Index][q.Generation] = c.Now()
		voters := map[int]bool{}
		for _, v := range q.Votes {
			if c.Cluster.Verify(c.replicas[v.Replica], votes.SignatureKind, q.Generation.Statement(), v.Signature[:]) {
				voters[v.Replica] = true
			}
		}
		if len(voters) != len(q.Votes) || len(voters) != member.Quorum(len(c.replicas)) {
			c.t.Fatalf("%s told a quorum of %d votes, %d of them good", m.Name, len(q.Votes), len(voters))
		}
	}
}

func question(seq uint64, phase votes.Phase) votes.Generation {
	return votes.Generation{Seq: seq, Phase: phase, Digest: sha256.Sum256(fmt.Append(nil, seq))}
}

func (c *cluster) vote(m *sim.Member, g votes.Generation) votes.Vote {
	signature := m.Identity().Sign(votes.SignatureKind, g.Statement())
	return votes.Vote{Replica: slices.Index(c.replicas, m.ID), Signature: [member.SignatureSize]byte(signature)}
}

// propose has each member cast or open a generation, within spread from now.
func (c *cluster) propose(g votes.Generation, spread time.Duration, members ...*sim.Member) {
	for _, m := range members {
		var note step.Event = votes.Open{Generation: g}
		if slices.Contains(c.replicas, m.ID) {
			note = votes.Cast{Generation: g, Vote: c.vote(m, g)}
		}
		c.After(time.Duration(c.Rand.Int64N(int64(spread)+1)), func() { m.Tell(step.Votes, note) })
	}
}

// await returns how long it took until the members all had the quorum.
func (c *cluster) await(g votes.Generation, limit time.Duration, members ...*sim.Member) time.Duration {
	c.t.Helper()
	start, last := c.Now(), c.Now()
	for _, m := range members {
		if !c.RunUntil(start+limit-c.Now(), func() bool { _, ok := c.told[m.Index][g]; return ok }) {
			c.t.Fatalf("%s has no quorum for seq %d after %v", m.Name, g.Seq, limit)
		}
		last = max(last, c.told[m.Index][g])
	}
	return last - start
}

func (c *cluster) count(name string) (sum uint64) {
	for _, m := range c.Members {
		sum += m.Counters[name]
	}
	return sum
}

// expectRest fails unless the cluster falls silent, with no timer left.
func (c *cluster) expectRest() {
	c.t.Helper()
	c.Run(time.Minute)
	for _, m := range c.Members {
		if m.Up() && m.Machine(step.Votes).Deadline() != step.Never {
			c.t.Fatalf("%s is still busy", m.Name)
		}
	}
}

func eachMode(t *testing.T, test func(*testing.T, func(int) votes.Mode)) {
	if !testing.Short() {
		t.Run("coded", func(t *testing.T) { test(t, all(votes.Coded)) })
		t.Run("forward", func(t *testing.T) { test(t, all(votes.Forward)) })
	}
	t.Run("mixed", func(t *testing.T) {
		test(t, func(i int) votes.Mode { return []votes.Mode{votes.Coded, votes.Forward}[i%2] })
	})
}

// circulant links each of n members to those the given steps away, both ways.
func circulant(n int, steps ...int) [][]int {
	links := make([][]int, n)
	for i := range links {
		for _, s := range steps {
			connect(links, i, (i+s)%n)
		}
	}
	return links
}

func connect(links [][]int, a, b int) {
	if a != b && !slices.Contains(links[a], b) {
		links[a], links[b] = append(links[a], b), append(links[b], a)
	}
}
