package coding

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/expander"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// topology is a family of graphs.
type topology string

const (
	geometric       topology = "geometric"
	expanderOverlay topology = "expander"
	deBruijnOverlay topology = "de Bruijn"
)

var (
	topologies = []topology{geometric, expanderOverlay, deBruijnOverlay}
	overlays   = topologies[1:]
)

// geometricGraph is the paper's: n points in a rectangle of 2 by 1, linked
// within the least distance that connects them all.
func geometricGraph(rng *rand.Rand, n int) [][]int {
	x, y := make([]float64, n), make([]float64, n)
	for v := range n {
		x[v], y[v] = 2*rng.Float64(), rng.Float64()
	}
	distance := func(u, v int) float64 { return math.Hypot(x[u]-x[v], y[u]-y[v]) }

	// That distance is the longest edge of a minimum spanning tree.
	radius, joined, nearest := 0.0, make([]bool, n), slices.Repeat([]float64{math.Inf(1)}, n)
	for u := 0; u >= 0; {
		joined[u] = true
		next := -1
		for v := range n {
			if nearest[v] = min(nearest[v], distance(u, v)); !joined[v] && (next < 0 || nearest[v] < nearest[next]) {
				next = v
			}
		}
		if u = next; u >= 0 {
			radius = max(radius, nearest[u])
		}
	}
	var edges [][2]int
	for u := range n {
		for v := range u {
			if distance(u, v) <= radius {
				edges = append(edges, [2]int{u, v})
			}
		}
	}
	return graph.FromEdges(n, edges)
}

// growOverlay starts a simulated cluster. Each call of the result adds members
// up to n, waits until the overlay's machines have settled, and returns their links.
func growOverlay(t topology, seed uint64) func(n int) ([][]int, error) {
	if t == deBruijnOverlay {
		c := overlaytest.New(seed, debruijn.DefaultConfig())
		return func(n int) ([][]int, error) {
			if err := c.Grow(n - len(c.Members)); err != nil {
				return nil, err
			}
			return settle(c.World, 1)
		}
	}
	w, config := sim.New(sim.Config{Seed: seed}), expander.DefaultConfig()
	return func(n int) ([][]int, error) {
		for len(w.Members) < n {
			m := w.Add(func(env func(step.Proto) step.Env) step.Machines {
				return step.Machines{step.Overlay: expander.New(env(step.Overlay), config)}
			})
			m.Tell(step.Overlay, step.Found{Peer: w.Members[0].ID})
		}
		return settle(w, min(config.Degree, n-1))
	}
}

// settle runs the world until the links that both ends list connect it, and
// give every member the degree.
func settle(w *sim.World, degree int) (links [][]int, err error) {
	const limit = 5 * time.Minute
	for start := w.Now(); w.Now() < start+limit; {
		w.Run(2 * time.Second)
		links = w.Overlay()
		if graph.Connected(links) && !slices.ContainsFunc(links, func(l []int) bool { return len(l) < degree }) {
			return links, nil
		}
	}
	return nil, fmt.Errorf("an overlay of %d members did not settle in %v", len(w.Members), limit)
}

// shuffled renumbers the nodes, so that the replicas are a random set and not
// the members that joined first.
func shuffled(rng *rand.Rand, links [][]int) [][]int {
	place, edges := rng.Perm(len(links)), graph.Edges(links)
	for i, e := range edges {
		edges[i] = [2]int{place[e[0]], place[e[1]]}
	}
	return graph.FromEdges(len(links), edges)
}
