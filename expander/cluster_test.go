package expander

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// seeds runs test once for each seed: usual times, a fifth of that under
// -short, or PEERD_RUNS times.
func seeds(t *testing.T, usual int, test func(t *testing.T, seed uint64)) {
	runs := usual
	if testing.Short() {
		runs = max(usual/5, 1)
	}
	if n, err := strconv.Atoi(os.Getenv("PEERD_RUNS")); err == nil {
		runs = n
	}
	for seed := range uint64(runs) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) { test(t, seed) })
	}
}

// cluster is a simulated world of overlay machines.
type cluster struct {
	*sim.World
	t        testing.TB
	config   Config
	machines map[member.ID]*Machine
	// liars are left out of every check.
	liars map[member.ID]bool
}

func newCluster(t testing.TB, seed uint64) *cluster {
	return &cluster{
		World: sim.New(sim.Config{Seed: seed}), t: t, config: DefaultConfig(),
		machines: map[member.ID]*Machine{}, liars: map[member.ID]bool{},
	}
}

// add starts a member that is introduced to nobody.
func (c *cluster) add() *sim.Member {
	return c.Add(func(env func(step.Proto) step.Env) step.Machines {
		machine := New(env(step.Overlay), c.config)
		c.machines[machine.env.Self] = machine
		return step.Machines{step.Overlay: machine}
	})
}

// grow starts n members that contact the founder, and later anyone, as a daemon
// does with the members it remembers.
func (c *cluster) grow(n int) *cluster {
	for range n {
		m := c.add()
		m.Tell(step.Overlay, step.Found{Peer: c.Members[0].ID})
		m.Discover(2*time.Second, func() *sim.Member {
			if c.Now() < time.Second {
				return nil
			}
			return c.Members[c.Rand.IntN(len(c.Members))]
		})
	}
	return c
}

func (c *cluster) honest() []*sim.Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m *sim.Member) bool { return !m.Up() || c.liars[m.ID] })
}

func (c *cluster) shuffled() []*sim.Member {
	members := c.honest()
	c.Rand.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return members
}

func (c *cluster) counter(name string) (sum uint64) {
	for _, m := range c.Members {
		sum += m.Counters[name]
	}
	return sum
}

// await runs until check passes, and returns how long that took.
func (c *cluster) await(limit time.Duration, check func() error) time.Duration {
	c.t.Helper()
	start := c.Now()
	if !c.RunUntil(limit, func() bool { return check() == nil }) {
		c.t.Fatalf("after %v: %v", limit, check())
	}
	return c.Now() - start
}

// settled checks that the live members are one tree and one expander.
func (c *cluster) settled() error { return c.settledAmong(c.honest()) }

func (c *cluster) settledAmong(members []*sim.Member) error {
	if err := c.oneTree(members); err != nil {
		return err
	}
	return c.expands(members)
}

// oneTree checks for one root, no cycle and exact weights.
func (c *cluster) oneTree(members []*sim.Member) error {
	weights := map[member.ID]int{}
	for _, m := range members {
		at := m
		for depth := 0; ; depth++ {
			weights[at.ID]++
			if at.Neighbors.Parent.IsZero() {
				break
			}
			if at = c.Member(at.Neighbors.Parent); !at.Reaches(m) || depth > len(members) {
				return fmt.Errorf("%s has no way to a root", m.Name)
			}
		}
	}
	for _, m := range members {
		tree := c.machines[m.ID].tree
		if m.Neighbors.Parent.IsZero() && (weights[m.ID] != len(members) || !tree.IsRoot()) {
			return fmt.Errorf("%s heads %d of %d members", m.Name, weights[m.ID], len(members))
		}
		if tree.Weight() != weights[m.ID] {
			return fmt.Errorf("%s has weight %d, not %d", m.Name, tree.Weight(), weights[m.ID])
		}
	}
	return nil
}

// graph returns the edges among members, from what they told their drivers.
func (c *cluster) graph(members []*sim.Member) ([][]int, error) {
	index := map[member.ID]int{}
	for i, m := range members {
		index[m.ID] = i
	}
	links := make([][]int, len(members))
	for i, m := range members {
		for _, id := range m.Neighbors.IDs {
			if c.liars[id] {
				continue
			}
			j, ok := index[id]
			if !ok || !slices.Contains(members[j].Neighbors.IDs, m.ID) {
				return nil, fmt.Errorf("only %s has the edge to %s", m.Name, c.Member(id).Name)
			}
			links[i] = append(links[i], j)
		}
		slices.Sort(links[i])
	}
	return links, nil
}

// expands checks readiness, degrees, λ2 and connectivity.
func (c *cluster) expands(members []*sim.Member) error {
	n := len(members)
	for _, m := range members {
		if degree := len(m.Neighbors.IDs); degree < min(c.config.Degree, n-1) || degree > c.config.MaxDegree() {
			return fmt.Errorf("%s has degree %d", m.Name, degree)
		}
		if m.Neighbors.Unready != "" && n > 1 {
			return fmt.Errorf("%s: %s", m.Name, m.Neighbors.Unready)
		}
	}
	links, err := c.graph(members)
	if err != nil || n <= c.config.Degree+1 {
		return err
	}
	if lambda2 := graph.Lambda2(links); lambda2 < 4 {
		return fmt.Errorf("λ2 is %.2f", lambda2)
	}
	if connectivity := graph.Connectivity(links); connectivity < 5 {
		return fmt.Errorf("connectivity is %d", connectivity)
	}
	return nil
}
