// Package route chooses the links along which a signed broadcast travels, so
// that it reaches every node although some relays fail.
//
// It follows "Approaching Message Optimal Byzantine Reliable Broadcast using
// Routing" (Sluijk). A relay cannot forge the source's signature, so all that f
// faulty relays can do is withhold the message. A node therefore needs a link
// from the source, or f+1 paths from it that share no relay. [Optimal] provides
// that with the fewest messages possible; the other algorithms are the paper's.
//
// Routes depend only on the arguments, and are verified by max-flow.
package route

import (
	"errors"
	"fmt"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/setting"
)

// Algorithm names a way to build routes.
type Algorithm string

const (
	// Optimal uses deg(s) + (f+1)·(n−1−deg(s)) messages, the minimum, and keeps
	// every node at its shortest distance from the source s.
	Optimal Algorithm = "optimal"
	// Fast grows paths outward from the source. It can fail.
	Fast Algorithm = "fast"
	// Pathfind adds one well-ranked shortest path at a time. It can fail.
	Pathfind Algorithm = "pathfind"
	// Bruteforce reaches the minimum by trial, on small graphs only.
	Bruteforce Algorithm = "bruteforce"
	// Flood uses every link in both directions, except toward the source.
	Flood Algorithm = "flood"
)

// Algorithms lists every algorithm.
func Algorithms() []Algorithm { return setting.RouteAlgorithms[Algorithm]() }

// ParseAlgorithm reads an algorithm's name.
func ParseAlgorithm(name string) (Algorithm, error) {
	return setting.ParseRouteAlgorithm[Algorithm](name)
}

// Routes says where each node forwards one source's messages.
type Routes struct {
	// Next[v] lists in order the nodes that v sends to.
	Next [][]int
	// Tolerated is how many faulty relays the routes survive, up to the number
	// asked for. It is -1 if some node cannot be reached at all.
	Tolerated int
	// If Tolerated is less than was asked for, removing the Tolerated+1 nodes of
	// Cut parts Weakest from the source. Otherwise they are -1 and empty.
	Weakest int
	Cut     []int
}

// Messages is the cost of one broadcast when nobody fails.
func (r *Routes) Messages() int { return countEdges(r.Next) }

// ErrTooLarge is wrapped by the error of an algorithm that refuses a graph.
// The limits count steps, not time, so every machine refuses the same graphs.
var ErrTooLarge = errors.New("the graph is too large")

// WeakError reports routes that tolerate less than the graph would allow.
type WeakError struct {
	Algorithm Algorithm
	// Routes is what the algorithm built. Its Cut parts the routes, not the graph.
	Routes *Routes
	// Possible is what Optimal tolerates.
	Possible int
}

func (e *WeakError) Error() string {
	return fmt.Sprintf("the %s algorithm built routes that tolerate f=%d, but the optimal one reaches f=%d",
		e.Algorithm, e.Routes.Tolerated, e.Possible)
}

// Build returns routes from source that survive the given number of faulty
// relays. adj[v] lists the neighbors of node v in increasing order.
//
// A graph too thin for that is no error: Tolerated is then the most that any
// routes could survive, and Cut parts the graph itself. Apart from bad
// arguments, an error wraps [ErrTooLarge] or is a [*WeakError].
func Build(adj [][]int, source, faults int, algorithm Algorithm) (*Routes, error) {
	if err := check(adj, source, faults); err != nil {
		return nil, err
	}
	build, ok := builders[algorithm]
	if !ok {
		return nil, setting.UnknownRouteAlgorithm(string(algorithm))
	}
	p := problem{adj: adj, source: source, faults: faults, paths: min(faults, len(adj)) + 1}
	routes, err := p.solve(algorithm, build)
	if errors.Is(err, ErrTooLarge) {
		return nil, fmt.Errorf("%s routes for %d nodes and f=%d: %w", algorithm, len(adj), faults, err)
	}
	return routes, err
}

// A builder returns the directed graph of the routes, or ErrTooLarge.
type builder func(problem) ([][]int, error)

var builders = map[Algorithm]builder{
	Optimal: optimal, Fast: fast, Pathfind: pathfind, Bruteforce: bruteforce, Flood: flood,
}

// problem is what a builder is asked for: so many disjoint paths to each node.
type problem struct {
	adj                   [][]int
	source, faults, paths int
}

func (p problem) solve(algorithm Algorithm, build builder) (*Routes, error) {
	next, err := build(p)
	if err != nil {
		return nil, err
	}
	routes, err := p.verify(next)
	if err != nil || routes.Tolerated == p.faults {
		return routes, err
	}
	best, err := p.verify(p.adj)
	if err != nil {
		return nil, err
	}
	if routes.Tolerated < best.Tolerated {
		return nil, &WeakError{algorithm, routes, best.Tolerated}
	}
	routes.Weakest, routes.Cut = best.Weakest, best.Cut
	return routes, nil
}

// verify finds what a directed graph tolerates, by Menger's theorem.
func (p problem) verify(next [][]int) (*Routes, error) {
	routes := &Routes{Next: next, Tolerated: p.faults, Weakest: -1}
	flow, least := graph.NewFlow(next), p.paths
	for v := range next {
		if v == p.source || graph.Linked(next, p.source, v) {
			continue
		}
		if found := flow.Run(p.source, v, least); found < least {
			least, routes.Tolerated, routes.Weakest, routes.Cut = found, found-1, v, flow.Cut()
		}
		if flow.Work > maxFlowSteps {
			return nil, ErrTooLarge
		}
	}
	return routes, nil
}

func check(adj [][]int, source, faults int) error {
	if source < 0 || source >= len(adj) {
		return fmt.Errorf("the source %d is not one of the graph's %d nodes", source, len(adj))
	}
	if faults < 0 {
		return fmt.Errorf("the number of faults is %d, but cannot be negative", faults)
	}
	for v, neighbors := range adj {
		previous := -1
		for _, w := range neighbors {
			if w <= previous || w >= len(adj) || w == v {
				return fmt.Errorf("the neighbors of node %d must be other nodes, in increasing order: got %v", v, neighbors)
			}
			previous = w
		}
	}
	return nil
}

func countEdges(next [][]int) int {
	count := 0
	for _, to := range next {
		count += len(to)
	}
	return count
}
