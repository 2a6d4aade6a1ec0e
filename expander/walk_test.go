package expander

import (
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

// significance is the p-value below which a walk counts as biased.
const significance = 0.001

// fixedTree builds a tree of n members that send no walks or heartbeats of their own.
func fixedTree(t *testing.T, seed uint64, n int, parent func(c *cluster, i int) int) *cluster {
	c := newCluster(t, seed)
	c.config.Paced, c.config.MaxChildren = true, n
	c.config.Heartbeat, c.config.Suspect = time.Hour, 3*time.Hour
	c.config.Refresh, c.config.Rest = 100*time.Hour, 100*time.Hour
	c.add()
	for i := 1; i < n; i++ {
		host := c.Members[parent(c, i)]
		m := c.add()
		m.Tell(step.Overlay, step.Found{Peer: host.ID})
		c.Run(2 * time.Second)
		if m.Neighbors.Parent != host.ID {
			t.Fatalf("%s did not become the child of the member it contacted", m.Name)
		}
	}
	c.await(time.Second, func() error { return c.oneTree(c.Members) })
	return c
}

func randomParent(c *cluster, i int) int { return c.Rand.IntN(i) }

// link gives a the end of an edge to b.
func (c *cluster) link(a, b int) { c.machines[c.Members[a].ID].addEdge(c.Members[b].ID) }

// walk hands member at count walks from its peer. Their origin sent none, and
// so takes no edge.
func (c *cluster) walk(count, at int, peer member.ID, stage expanderpb.Stage) {
	walk := &expanderpb.Walk{Origin: &memberpb.Contact{Id: peer[:]}, Stage: stage, Steps: mdSteps(len(c.Members))}
	for range count {
		c.Members[at].Tell(step.Overlay, step.Frame{From: peer, Data: walkFrame(walk)})
		c.Run(20 * time.Millisecond)
	}
	c.Run(time.Second)
}

func walkFrame(walk *expanderpb.Walk) []byte {
	return wire.Encode(&expanderpb.Frame{Body: &expanderpb.Frame_Walk{Walk: walk}})
}

// uniformity is the p-value of a chi-squared test on where the walks ended.
func (c *cluster) uniformity(counter string, walks int) float64 {
	if ended := c.counter(counter); ended != uint64(walks) {
		c.t.Fatalf("%d of %d walks ended", ended, walks)
	}
	expected, chi2 := float64(walks)/float64(len(c.Members)), 0.0
	for _, m := range c.Members {
		off := float64(m.Counters[counter]) - expected
		chi2 += off * off / expected
	}
	p := distuv.ChiSquared{K: float64(len(c.Members) - 1)}.Survival(chi2)
	c.t.Logf("p = %.3g", p)
	return p
}

func TestBIWalksAreUniform(t *testing.T) {
	const n, walks = 30, 3000
	for name, parent := range map[string]func(*cluster, int) int{
		"path":   func(_ *cluster, i int) int { return i - 1 },
		"star":   func(*cluster, int) int { return 0 },
		"random": randomParent,
	} {
		t.Run(name, func(t *testing.T) {
			seeds(t, 3, func(t *testing.T, seed uint64) {
				c := fixedTree(t, seed, n, parent)
				c.walk(walks, 0, c.Members[1].ID, expanderpb.Stage_STAGE_REQUEST)
				if c.uniformity("bi_walks_ended", walks) < significance {
					t.Error("biased")
				}
			})
		})
	}
	t.Run("but not with one wrong weight", func(t *testing.T) {
		c := fixedTree(t, 0, n, func(*cluster, int) int { return 0 })
		c.machines[c.Members[0].ID].tree.Children()[0].Weight++
		c.walk(walks, 0, c.Members[1].ID, expanderpb.Stage_STAGE_REQUEST)
		if c.uniformity("bi_walks_ended", walks) >= significance {
			t.Error("the test missed the bias")
		}
	})
}

// irregular builds an expander whose degrees run from d−ε to nearly d+ε.
func irregular(t *testing.T, seed uint64) *cluster {
	c := fixedTree(t, seed, 32, randomParent)
	for a, adjacent := range graph.RandomRegular(c.Rand, 32, 5) {
		for _, b := range adjacent {
			c.link(a, b)
		}
	}
	for a, adjacent := range graph.RandomRegular(c.Rand, 16, 9) {
		for _, b := range adjacent {
			c.link(a, b)
		}
	}
	return c
}

func (c *cluster) mdWalks(count int) {
	c.walk(count, 0, c.machines[c.Members[0].ID].edges[0].peer, expanderpb.Stage_STAGE_MD)
}

func TestMDWalksAreUniform(t *testing.T) {
	const walks = 3200
	seeds(t, 3, func(t *testing.T, seed uint64) {
		c := irregular(t, seed)
		c.mdWalks(walks)
		if c.uniformity("md_walks_ended", walks) < significance {
			t.Error("biased")
		}
	})
	t.Run("also when some edges lead one way", func(t *testing.T) {
		c := irregular(t, 0)
		for a := 16; a < 31; a++ {
			c.link(a, 31)
		}
		c.mdWalks(walks)
		if c.uniformity("md_walks_ended", walks) < significance {
			t.Error("biased")
		}
	})
	t.Run("but simple random walks are not", func(t *testing.T) {
		c := irregular(t, 0)
		for _, m := range c.machines {
			m.config.Degree, m.config.Epsilon = len(m.edges), 0
		}
		c.mdWalks(walks)
		if c.uniformity("md_walks_ended", walks) >= significance {
			t.Error("the test missed the bias")
		}
	})
}

func TestAnMDWalkThatMeetsANewcomerBecomesABIWalk(t *testing.T) {
	c := fixedTree(t, 0, 3, randomParent)
	c.link(1, 2)
	c.link(2, 1)
	c.walk(10, 2, c.Members[1].ID, expanderpb.Stage_STAGE_MD)
	if bi, md := c.counter("bi_walks_ended"), c.counter("md_walks_ended"); bi != 10 || md != 0 {
		t.Errorf("%d BI-walks and %d MD-walks ended", bi, md)
	}
}

func TestEachExpanderNodeOnTheWayHalvesTheRequestsThatReachTheRoot(t *testing.T) {
	c := fixedTree(t, 0, 8, func(_ *cluster, i int) int { return i - 1 })
	for a, adjacent := range graph.Complete(8) {
		for _, b := range adjacent {
			c.link(a, b)
		}
	}
	c.walk(1600, 3, c.Members[4].ID, expanderpb.Stage_STAGE_REQUEST)
	if bi, md := c.counter("bi_walks_ended"), c.counter("md_walks_ended"); bi < 160 || bi > 240 || bi+md != 1600 {
		t.Errorf("%d BI-walks and %d MD-walks ended, want about 200 and 1400", bi, md)
	}
}
