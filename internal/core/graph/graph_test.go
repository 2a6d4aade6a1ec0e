package graph

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"
)

func randomGraph(rng *rand.Rand, n int) [][]int {
	edges := make([][2]int, rng.IntN(n*n))
	for i := range edges {
		edges[i] = [2]int{rng.IntN(n), rng.IntN(n)}
	}
	return FromEdges(n, edges)
}

func ring(n int) [][]int {
	edges := make([][2]int, n)
	for v := range edges {
		edges[v] = [2]int{v, (v + 1) % n}
	}
	return FromEdges(n, edges)
}

// parts reports whether removing a set of nodes, and any edge from s to t,
// leaves no path from s to t.
func parts(adj [][]int, s, t int, removed uint) bool {
	for stack := []int{s}; len(stack) > 0; stack = stack[1:] {
		for _, v := range adj[stack[0]] {
			if removed>>v&1 == 0 && v != s && (stack[0] != s || v != t) {
				removed, stack = removed|1<<v, append(stack, v)
			}
		}
	}
	return removed>>t&1 == 0
}

func smallestCut(adj [][]int, s, t int) int {
	least := len(adj)
	for set := range uint(1) << len(adj) {
		if set&(1<<s|1<<t) == 0 && bits.OnesCount(set) < least && parts(adj, s, t, set) {
			least = bits.OnesCount(set)
		}
	}
	return least
}

func checkDisjoint(t *testing.T, adj, paths [][]int, from, to int) {
	t.Helper()
	used := map[int]bool{}
	for _, path := range paths {
		if path[0] != from || path[len(path)-1] != to {
			t.Fatalf("%v does not lead from %d to %d", path, from, to)
		}
		for i, v := range path[1:] {
			if !slices.Contains(adj[path[i]], v) || v != to && used[v] {
				t.Fatalf("%v are not disjoint paths in %v", paths, adj)
			}
			used[v] = true
		}
	}
	if !slices.IsSortedFunc(paths, func(a, b []int) int { return len(a) - len(b) }) {
		t.Fatalf("%v are not shortest first", paths)
	}
}

func TestPathsMatchTheSmallestCut(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range 3000 {
		n := 2 + rng.IntN(9)
		adj := randomGraph(rng, n)
		if i%2 == 0 {
			for v := range adj {
				adj[v] = slices.DeleteFunc(adj[v], func(int) bool { return rng.IntN(3) == 0 })
			}
		}
		want := smallestCut(adj, 0, 1)
		if Linked(adj, 0, 1) {
			want++
		}
		paths := DisjointPaths(adj, 0, 1, n)
		checkDisjoint(t, adj, paths, 0, 1)
		if len(paths) != want {
			t.Fatalf("%v: got paths %v, want %d", adj, paths, want)
		}
		if one := DisjointPaths(adj, 0, 1, 1); want > 0 && len(one[0])-1 != Distances(adj, 0)[1] {
			t.Fatalf("%v: %v is not a shortest path", adj, one)
		}
	}
}

// Long sparse graphs make later paths undo parts of earlier ones. A cut as
// large as the set of paths proves both optimal.
func TestReusedFlowProvesItsPathsByACut(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 1))
	for range 300 {
		const n = 60
		edges := make([][2]int, 100+rng.IntN(100))
		for i := range edges {
			u := rng.IntN(n)
			edges[i] = [2]int{u, (u + 1 + rng.IntN(5)) % n}
		}
		adj := FromEdges(n, edges)
		flow := NewFlow(adj)
		for v := 1; v < n; v++ {
			found := flow.Run(0, v, n)
			checkDisjoint(t, adj, flow.Paths(), 0, v)
			if Linked(adj, 0, v) {
				found--
			}
			var set uint
			for _, u := range flow.Cut() {
				set |= 1 << u
			}
			if len(flow.Cut()) != found || !parts(adj, 0, v, set) {
				t.Fatalf("%v: cut %v does not match paths %v", adj, flow.Cut(), flow.Paths())
			}
		}
	}
}

func TestConnectivityMatchesExhaustiveSearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 1))
	for range 500 {
		adj := randomGraph(rng, 1+rng.IntN(8))
		want := len(adj) - 1
		for _, e := range Edges(complement(adj)) {
			want = min(want, smallestCut(adj, e[0], e[1]))
		}
		if got := Connectivity(adj); got != want {
			t.Fatalf("%v: got %d, want %d", adj, got, want)
		}
	}
}

func TestLambda2MatchesADenseSolver(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 1))
	for i := range 200 {
		n := 2 + rng.IntN(60)
		adj := [][][]int{randomGraph(rng, n), RandomRegular(rng, n, 3), Complete(n), ring(n)}[i%4]
		laplacian := mat.NewSymDense(n, nil)
		for v, neighbors := range adj {
			laplacian.SetSym(v, v, float64(len(neighbors)))
			for _, w := range neighbors {
				laplacian.SetSym(v, w, -1)
			}
		}
		var eigen mat.EigenSym
		eigen.Factorize(laplacian, false)
		if got, want := Lambda2(adj), eigen.Values(nil)[1]; !(math.Abs(got-want) < 1e-7) {
			t.Fatalf("%v: got %v, want %v", adj, got, want)
		}
	}
	if got, want := Lambda2(ring(2000)), 2-2*math.Cos(2*math.Pi/2000); !(math.Abs(got/want-1) < 1e-6) {
		t.Errorf("long ring: got %v, want %v", got, want)
	}
}

func TestDiameter(t *testing.T) {
	for want, adj := range map[int][][]int{-1: {nil, nil}, 0: {nil}, 1: Complete(5), 4: ring(9)} {
		if got := Diameter(adj); got != want {
			t.Errorf("%v: got %d, want %d", adj, got, want)
		}
	}
}

func TestRandomRegularIsSimpleAndRegular(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 1))
	for n := range 25 {
		for degree := range n {
			adj := RandomRegular(rng, n, degree)
			if !slices.EqualFunc(adj, FromEdges(n, Edges(adj)), slices.Equal) || len(Edges(adj)) != n*degree/2 {
				t.Fatalf("n=%d, degree %d: got %v", n, degree, adj)
			}
			if slices.ContainsFunc(adj[:n-1], func(neighbors []int) bool { return len(neighbors) != degree }) {
				t.Fatalf("n=%d, degree %d: got %v", n, degree, adj)
			}
		}
	}
}

func BenchmarkMeasures(b *testing.B) {
	adj := RandomRegular(rand.New(rand.NewPCG(6, 1)), 3000, 10)
	for name, measure := range map[string]func(){
		"Lambda2":      func() { Lambda2(adj) },
		"Connectivity": func() { Connectivity(adj) },
		"Diameter":     func() { Diameter(adj) },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				measure()
			}
		})
	}
}

func TestFanMarksOnlyNodesWithEnoughPaths(t *testing.T) {
	rng, marks := rand.New(rand.NewPCG(1, 1)), 0
	for range 300 {
		n, k := 2+rng.IntN(14), 1+rng.IntN(3)
		var edges [][2]int
		for range rng.IntN(3 * n) {
			edges = append(edges, [2]int{rng.IntN(n), rng.IntN(n)})
		}
		adj := FromEdges(n, edges)
		marked := Fan(adj, 0, k)
		for v := 1; v < n; v++ {
			near := slices.ContainsFunc(adj[v], func(u int) bool { return marked[u] })
			if want := near && len(DisjointPaths(adj, 0, v, k)) == k; marked[v] != want {
				t.Fatalf("%v, k=%d: node %d is marked: %t", adj, k, v, marked[v])
			} else if want {
				marks++
			}
		}
	}
	if marks < 300 {
		t.Errorf("only %d marks", marks)
	}
}
