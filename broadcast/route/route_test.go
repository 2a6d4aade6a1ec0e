package route

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/peerd/peerd/internal/core/graph"
)

// reached returns the nodes that hear the source while those in failed relay
// nothing. Sets are bit masks. It shares no code with the builders.
func reached(next [][]int, source int, failed uint) uint {
	heard, done := uint(1)<<source, failed
	for heard&^done != 0 {
		v := bits.TrailingZeros(heard &^ done)
		done |= 1 << v
		for _, w := range next[v] {
			heard |= 1 << w
		}
	}
	return heard
}

// survived tries every set of up to faults failed relays, and returns for each
// node how many failures it always survives.
func survived(next [][]int, source, faults int) []int {
	n := len(next)
	result := slices.Repeat([]int{faults}, n)
	var try func(failed uint, from int)
	try = func(failed uint, from int) {
		count := bits.OnesCount(failed)
		for lost := (1<<n - 1) &^ reached(next, source, failed) &^ failed; lost != 0; lost &= lost - 1 {
			v := bits.TrailingZeros(lost)
			result[v] = min(result[v], count-1)
		}
		for v := from; v < n && count < faults; v++ {
			if v != source {
				try(failed|1<<v, v+1)
			}
		}
	}
	try(0, 0)
	return result
}

// minimum counts the incoming edges that the nodes need to survive so much.
func minimum(adj [][]int, source int, survives []int) int {
	total := 0
	for v := range adj {
		if slices.Contains(adj[source], v) {
			total++
		} else if v != source {
			total += survives[v] + 1
		}
	}
	return total
}

func randomGraph(rng *rand.Rand, n int) [][]int {
	edges := make([][2]int, rng.IntN(4*n))
	for i := range edges {
		edges[i] = [2]int{rng.IntN(n), rng.IntN(n)}
	}
	return graph.FromEdges(n, edges)
}

// checkReport holds what routes say of themselves against exhaustive search.
// Their cut must part the graph given as parted.
func checkReport(t *testing.T, adj, parted [][]int, source, faults int, routes *Routes) {
	t.Helper()
	for v, next := range routes.Next {
		foreign := slices.ContainsFunc(next, func(w int) bool { return w == source || !slices.Contains(adj[v], w) })
		if foreign || !slices.IsSorted(next) {
			t.Fatalf("%v from %d: node %d sends to %v", adj, source, v, next)
		}
	}
	if want := slices.Min(survived(routes.Next, source, faults)); routes.Tolerated != want {
		t.Fatalf("%v from %d, f=%d: %+v tolerates %d", adj, source, faults, routes, want)
	}
	if routes.Tolerated == faults {
		return
	}
	var cut uint
	for _, v := range routes.Cut {
		cut |= 1 << v
	}
	if len(routes.Cut) != routes.Tolerated+1 || (cut|reached(parted, source, cut))>>routes.Weakest&1 != 0 {
		t.Fatalf("%v from %d, f=%d: wrong cut in %+v", adj, source, faults, routes)
	}
}

func TestOptimalSurvivesEveryFaultSetAtTheExactMinimum(t *testing.T) {
	rng, cases := rand.New(rand.NewPCG(1, 1)), 5000
	if testing.Short() {
		cases = 300
	}
	for done := 0; done < cases; {
		n := 3 + rng.IntN(12)
		adj, source := graph.RandomRegular(rng, n, 2+rng.IntN(n-2)), rng.IntN(n)
		for faults := range graph.Connectivity(adj) {
			routes, err := Build(adj, source, faults, Optimal)
			if err != nil {
				t.Fatal(err)
			}
			checkReport(t, adj, adj, source, faults, routes)
			degree := len(adj[source])
			if want := degree + (faults+1)*(n-1-degree); routes.Messages() != want || routes.Tolerated != faults {
				t.Fatalf("%v from %d, f=%d: got %+v, want %d messages", adj, source, faults, routes, want)
			}
			done++
		}
	}
}

func TestOptimalKeepsWhatEachNodeHasInAThinGraph(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 1))
	for range 3000 {
		n := 1 + rng.IntN(16)
		adj, source, faults := randomGraph(rng, n), rng.IntN(n), rng.IntN(4)
		routes, err := Build(adj, source, faults, Optimal)
		if err != nil {
			t.Fatal(err)
		}
		checkReport(t, adj, adj, source, faults, routes)
		want := survived(adj, source, faults)
		if !slices.Equal(survived(routes.Next, source, faults), want) || routes.Messages() != minimum(adj, source, want) {
			t.Fatalf("%v from %d, f=%d: got %+v", adj, source, faults, routes)
		}
		if !slices.Equal(graph.Distances(routes.Next, source), graph.Distances(adj, source)) {
			t.Fatalf("%v from %d, f=%d: %+v makes a detour", adj, source, faults, routes)
		}
	}
}

func TestEveryAlgorithmReportsTheTruth(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 1))
	built, weak := map[Algorithm]int{}, map[Algorithm]int{}
	for range 400 {
		n := 1 + rng.IntN(10)
		adj, source, faults := randomGraph(rng, n), rng.IntN(n), rng.IntN(4)
		survives := survived(adj, source, faults)
		for _, algorithm := range Algorithms() {
			routes, err := Build(adj, source, faults, algorithm)
			if failure, ok := errors.AsType[*WeakError](err); ok && failure.Routes.Tolerated < slices.Min(survives) {
				checkReport(t, adj, failure.Routes.Next, source, faults, failure.Routes)
				weak[algorithm]++
				continue
			} else if algorithm == Bruteforce && errors.Is(err, ErrTooLarge) {
				continue
			} else if err != nil {
				t.Fatalf("%s on %v from %d, f=%d: %v", algorithm, adj, source, faults, err)
			}
			checkReport(t, adj, adj, source, faults, routes)
			if routes.Tolerated != slices.Min(survives) || algorithm == Bruteforce && routes.Messages() != minimum(adj, source, survives) {
				t.Fatalf("%s on %v from %d, f=%d: got %+v", algorithm, adj, source, faults, routes)
			}
			if again, _ := Build(adj, source, faults, algorithm); !reflect.DeepEqual(again, routes) {
				t.Fatalf("%s gave %+v, then %+v", algorithm, routes, again)
			}
			built[algorithm]++
		}
	}
	if weak[Optimal]+weak[Bruteforce]+weak[Flood] > 0 || min(built[Fast], built[Pathfind], built[Bruteforce]) < 300 {
		t.Errorf("built %v, failed %v", built, weak)
	}
}

// The only shortest path to node 3, 0-1-2-3, takes a relay from each of the two
// disjoint ones, 0-1-4-5-3 and 0-6-7-2-3.
func TestGreedyBuildersFallIntoATrap(t *testing.T) {
	trap := graph.FromEdges(8, [][2]int{{0, 1}, {1, 2}, {2, 3}, {1, 4}, {4, 5}, {5, 3}, {0, 6}, {6, 7}, {7, 2}})
	for _, algorithm := range Algorithms() {
		routes, err := Build(trap, 0, 1, algorithm)
		if failure, ok := errors.AsType[*WeakError](err); ok != (algorithm == Fast || algorithm == Pathfind) || ok && failure.Possible != 1 {
			t.Errorf("%s: got %+v, %v", algorithm, routes, err)
		}
	}
}

func TestBuildersRefuseWhatWouldTakeTooLong(t *testing.T) {
	// Each layer is linked to all of the next, so shortest paths multiply.
	var edges [][2]int
	for v := range 6 * 200 {
		for w := range 6 {
			edges = append(edges, [2]int{v, v - v%6 + 6 + w})
		}
	}
	layers := graph.FromEdges(6*201, edges)
	for _, algorithm := range []Algorithm{Fast, Pathfind, Bruteforce} {
		if _, err := Build(layers, 0, 5, algorithm); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s: got %v", algorithm, err)
		}
	}
}

func TestParseAlgorithm(t *testing.T) {
	if got, err := ParseAlgorithm(" Fast"); got != Fast || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := ParseAlgorithm("best"); err == nil {
		t.Error("parsed an unknown name")
	}
}

func TestBuildChecksItsArguments(t *testing.T) {
	pair := graph.Complete(2)
	for name, p := range map[string]problem{
		"no nodes":        {},
		"absent source":   {adj: pair, source: 2},
		"negative faults": {adj: pair, faults: -1},
		"absent neighbor": {adj: [][]int{{7}}},
		"self loop":       {adj: [][]int{{0}}},
		"unsorted":        {adj: [][]int{{2, 1}, {0}, {0}}},
	} {
		if _, err := Build(p.adj, p.source, p.faults, Optimal); err == nil {
			t.Errorf("%s: no error", name)
		}
	}
	if _, err := Build(pair, 0, 0, "best"); err == nil {
		t.Error("built with an unknown algorithm")
	}
	if routes, err := Build([][]int{{1}, {0, 2}, {1}}, 0, math.MaxInt, Optimal); err != nil || routes.Tolerated != 0 {
		t.Errorf("a huge f: got %+v, %v", routes, err)
	}
}

func BenchmarkOptimal(b *testing.B) {
	for _, n := range []int{20, 1000, 10000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			adj := graph.RandomRegular(rand.New(rand.NewPCG(3, 1)), n, 14)
			for b.Loop() {
				if routes, err := Build(adj, 0, 3, Optimal); err != nil || routes.Tolerated != 3 {
					b.Fatal(err)
				}
			}
		})
	}
}
