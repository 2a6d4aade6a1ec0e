package graph

import (
	"math/rand/v2"
	"slices"
)

// RandomRegular draws a graph in which all n nodes have the given degree, by
// the pairing method of Steger and Wormald. If n·degree is odd, the last node
// has one neighbor fewer; if degree is n-1 or more, the graph is complete. Below
// degree 3 the graph is often disconnected.
func RandomRegular(rng *rand.Rand, n, degree int) [][]int {
	if degree >= n-1 {
		return Complete(n)
	}
	// Pairing gets stuck on a dense graph, so draw the edges that it lacks.
	dense := 2*degree > n
	var ends []int
	for v := range n {
		count := degree
		if v == n-1 {
			count -= n * degree % 2
		}
		if dense {
			count = n - 1 - count
		}
		for range count {
			ends = append(ends, v)
		}
	}
	adj := pair(rng, n, ends)
	for adj == nil {
		adj = pair(rng, n, ends)
	}
	if dense {
		return complement(adj)
	}
	return adj
}

// pair joins the loose ends at random, or returns nil if the last ones left
// seem to allow only loops and repeated edges.
func pair(rng *rand.Rand, n int, ends []int) [][]int {
	const maxMisses = 100
	adj, ends := make([][]int, n), slices.Clone(ends)
	for misses := 0; len(ends) > 0; {
		i, j := rng.IntN(len(ends)), rng.IntN(len(ends))
		u, v := ends[i], ends[j]
		if u == v || slices.Contains(adj[u], v) {
			if misses++; misses > maxMisses {
				return nil
			}
			continue
		}
		adj[u], adj[v], misses = append(adj[u], v), append(adj[v], u), 0
		last := len(ends) - 1
		ends[max(i, j)] = ends[last]
		ends[min(i, j)] = ends[last-1]
		ends = ends[:last-1]
	}
	for _, neighbors := range adj {
		slices.Sort(neighbors)
	}
	return adj
}
