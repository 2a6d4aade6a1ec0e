package route

import (
	"slices"

	"github.com/peerd/peerd/internal/core/graph"
)

// pathfind is the paper's Algorithm 4. Nearest nodes first, it gives each node
// one shortest path at a time, whose relays that node then cannot use again. It
// fails where every shortest path blocks the others that the node needs.
func pathfind(p problem) ([][]int, error) {
	f := pathfinder{problem: p, work: maxBuilderSteps, next: make([][]int, len(p.adj)), size: copySteps(p.adj)}
	levels := make([][]int, len(p.adj))
	for v, hops := range graph.Distances(p.adj, p.source) {
		if hops > 0 {
			levels[hops] = append(levels[hops], v)
		}
	}
	taken := make([][][]int, len(p.adj))
	for _, level := range levels {
		// Taking turns serves the node with the most paths missing first.
		for turn := 0; turn < p.paths && len(level) > 0; turn++ {
			level = slices.DeleteFunc(level, func(t int) bool {
				path := f.findPath(t, taken[t])
				taken[t] = append(taken[t], path)
				f.add(path)
				return path == nil
			})
		}
	}
	if f.work < 0 {
		return nil, ErrTooLarge
	}
	return f.next, nil
}

type pathfinder struct {
	problem
	work budget
	next [][]int
	size int // the steps of copying the graph
}

func (f *pathfinder) add(path []int) {
	for i := 1; i < len(path); i++ {
		if at, found := slices.BinarySearch(f.next[path[i-1]], path[i]); !found {
			f.next[path[i-1]] = slices.Insert(f.next[path[i-1]], at, path[i])
		}
	}
}

// findPath returns the best path to t beside those taken, or nil. Among the
// shortest, it prefers the one that leaves t the most paths, then the one that
// crosses the fewest other candidates, then the one that adds the fewest edges.
func (f *pathfinder) findPath(t int, taken [][]int) (best []int) {
	if !f.work.spend(f.size) {
		return nil
	}
	left := without(f.adj, taken...)
	candidates := f.shortestPaths(left, t)
	var bestRank []int
	for _, path := range candidates {
		flow := graph.NewFlow(without(left, path))
		remaining := flow.Run(f.source, t, len(f.adj))
		if !f.work.spend(f.size + flow.Work + len(candidates)*len(path)*len(path)) {
			return nil
		}
		rank := []int{-remaining, crossings(path, candidates), f.newEdges(path)}
		if best == nil || slices.Compare(rank, bestRank) < 0 {
			best, bestRank = path, rank
		}
	}
	return best
}

// shortestPaths lists every shortest path to t. There can be exponentially
// many, so each is paid for as it is found.
func (f *pathfinder) shortestPaths(adj [][]int, t int) (paths [][]int) {
	toGo := graph.Distances(graph.Reverse(adj), t)
	var extend func(path []int)
	extend = func(path []int) {
		v := path[len(path)-1]
		if v == t && f.work.spend(len(path)*len(paths)) {
			paths = append(paths, slices.Clone(path))
		}
		for _, w := range adj[v] {
			if toGo[v] > 0 && toGo[w] == toGo[v]-1 && f.work.spend(len(adj[w])) {
				extend(append(path, w))
			}
		}
	}
	extend([]int{f.source})
	return paths
}

func (f *pathfinder) newEdges(path []int) int {
	count := 0
	for i, v := range path[1:] {
		if !graph.Linked(f.next, path[i], v) {
			count++
		}
	}
	return count
}

func relays(path []int) []int { return path[1 : len(path)-1] }

func crossings(path []int, others [][]int) int {
	count := 0
	for _, other := range others {
		if slices.ContainsFunc(relays(other), func(v int) bool { return slices.Contains(relays(path), v) }) {
			count++
		}
	}
	return count
}

// without returns a directed graph that lacks the paths' relays and first edges.
func without(adj [][]int, paths ...[]int) [][]int {
	left := slices.Clone(adj)
	for _, path := range paths {
		left[path[0]] = slices.DeleteFunc(slices.Clone(left[path[0]]), func(v int) bool { return v == path[1] })
		for _, v := range relays(path) {
			left[v] = nil
		}
	}
	return left
}
