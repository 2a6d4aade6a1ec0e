// Package graph measures and generates graphs.
//
// A graph is a list of adjacency lists: adj[v] holds the neighbors of node v in
// increasing order, without v itself. It is undirected unless a function says
// otherwise. Every result depends only on the arguments.
package graph

import "slices"

// FromEdges builds a graph on n nodes. It drops self loops and repeated edges.
func FromEdges(n int, edges [][2]int) [][]int {
	adj := make([][]int, n)
	for _, e := range edges {
		if u, v := e[0], e[1]; u != v {
			adj[u], adj[v] = append(adj[u], v), append(adj[v], u)
		}
	}
	for v := range adj {
		slices.Sort(adj[v])
		adj[v] = slices.Compact(adj[v])
	}
	return adj
}

// Edges lists each edge once, in order, with the lower node first.
func Edges(adj [][]int) [][2]int {
	var edges [][2]int
	for u, neighbors := range adj {
		for _, v := range neighbors {
			if u < v {
				edges = append(edges, [2]int{u, v})
			}
		}
	}
	return edges
}

// Complete returns the graph in which all n nodes are linked.
func Complete(n int) [][]int { return complement(make([][]int, n)) }

func complement(adj [][]int) [][]int {
	other := make([][]int, len(adj))
	for u := range adj {
		for v := range adj {
			if u != v && !Linked(adj, u, v) {
				other[u] = append(other[u], v)
			}
		}
	}
	return other
}

// Linked reports whether an edge leads from u to v.
func Linked(adj [][]int, u, v int) bool {
	_, found := slices.BinarySearch(adj[u], v)
	return found
}

// Reverse turns every edge of a directed graph around.
func Reverse(adj [][]int) [][]int {
	reversed := make([][]int, len(adj))
	for u, neighbors := range adj {
		for _, v := range neighbors {
			reversed[v] = append(reversed[v], u)
		}
	}
	return reversed
}

// Distances returns the hops from source to each node, or -1 where no path
// leads. The graph may be directed.
func Distances(adj [][]int, source int) []int {
	distance := slices.Repeat([]int{-1}, len(adj))
	distance[source] = 0
	queue := append(make([]int, 0, len(adj)), source)
	for i := 0; i < len(queue) && len(queue) < len(adj); i++ {
		for _, v := range adj[queue[i]] {
			if distance[v] < 0 {
				distance[v] = distance[queue[i]] + 1
				queue = append(queue, v)
			}
		}
	}
	return distance
}

// Connected reports whether a path joins every two nodes.
func Connected(adj [][]int) bool {
	return len(adj) == 0 || !slices.Contains(Distances(adj, 0), -1)
}

// Diameter is the greatest distance between two nodes, or -1 if the graph is
// disconnected.
func Diameter(adj [][]int) int {
	if !Connected(adj) {
		return -1
	}
	diameter := 0
	for v := range adj {
		diameter = max(diameter, slices.Max(Distances(adj, v)))
	}
	return diameter
}

// Connectivity is the least number of nodes whose removal disconnects the
// graph, or n-1 if it is complete.
//
// It follows Esfahanian and Hakimi: a smallest cut either spares a given node,
// and parts it from some other, or holds it, and parts two of its neighbors.
func Connectivity(adj [][]int) int {
	if len(adj) == 0 {
		return 0
	}
	thinnest := 0
	for v := range adj {
		if len(adj[v]) < len(adj[thinnest]) {
			thinnest = v
		}
	}
	least, flow := len(adj[thinnest]), NewFlow(adj)
	part := func(u, v int) {
		if u != v && !Linked(adj, u, v) {
			least = flow.Run(u, v, least)
		}
	}
	for v := range adj {
		part(thinnest, v)
	}
	for i, u := range adj[thinnest] {
		for _, v := range adj[thinnest][:i] {
			part(u, v)
		}
	}
	return least
}
