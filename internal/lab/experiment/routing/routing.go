// Package routing repeats the evaluation in "Approaching Message Optimal
// Byzantine Reliable Broadcast using Routing": every route builder on random
// regular graphs of every size and connectivity, for every f that they allow.
package routing

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// New returns the experiment.
func New() experiment.Experiment {
	e := experiment.New("routing", "messages, build time and failure rate of each route builder")
	nodes := experiment.Number(e.Flags, "nodes", "nodes of the largest graphs",
		experiment.Range[int]{Default: 20, Quick: 10, Min: 4, Max: 40})
	graphs := experiment.Number(e.Flags, "graphs", "graphs of each size and connectivity",
		experiment.Range[int]{Default: 5, Quick: 2, Min: 1, Max: 100})
	e.Run = func(ctx context.Context, options experiment.Options) ([]experiment.Figure, error) {
		results, err := measure(ctx, options, nodes(options), graphs(options))
		if err != nil {
			return nil, err
		}
		return figures(results, nodes(options)), nil
	}
	return e
}

// result is what one builder made of one graph and f.
type result struct {
	algorithm             route.Algorithm
	nodes, degree, faults int
	refused               bool
	weak                  bool // some set of f faults cuts a node off
	missed                bool // one random set did
	messages              int
	took                  time.Duration
}

// shapes lists the sizes and degrees for which a connected regular graph exists.
func shapes(maxNodes int) (all [][2]int) {
	for n := 2; n <= maxNodes; n++ {
		for degree := min(2, n-1); degree < n; degree++ {
			if n*degree%2 == 0 {
				all = append(all, [2]int{n, degree})
			}
		}
	}
	return all
}

func measure(ctx context.Context, options experiment.Options, maxNodes, graphs int) (results []result, err error) {
	all, cases := shapes(maxNodes), 0
	for _, shape := range all {
		cases += graphs * shape[1]
	}
	step := options.Steps(ctx, cases)
	for i := range len(all) * graphs {
		n, degree := all[i/graphs][0], all[i/graphs][1]
		rng := options.Rand(n, degree, i%graphs)
		adj := graph.RandomRegular(rng, n, degree)
		for graph.Connectivity(adj) < degree {
			adj = graph.RandomRegular(rng, n, degree)
		}
		for faults := range degree {
			built, err := tryAll(rng, adj, faults)
			if err = errors.Join(err, step()); err != nil {
				return nil, err
			}
			results = append(results, built...)
		}
	}
	return results, nil
}

// tryAll gives every builder the same source and the same faulty nodes.
func tryAll(rng *rand.Rand, adj [][]int, faults int) (results []result, err error) {
	order := rng.Perm(len(adj))
	source, faulty, honest := order[0], order[1:1+faults], order[1+faults:]
	for _, algorithm := range route.Algorithms() {
		r := result{algorithm: algorithm, nodes: len(adj), degree: len(adj[source]), faults: faults}
		start := time.Now()
		routes, err := route.Build(adj, source, faults, algorithm)
		r.took = time.Since(start)
		if failure, ok := errors.AsType[*route.WeakError](err); ok {
			routes, r.weak = failure.Routes, true
		} else if errors.Is(err, route.ErrTooLarge) {
			r.refused = true
		} else if err != nil {
			return nil, err
		}
		if !r.refused {
			r.messages = routes.Messages()
			r.missed = misses(routes, source, faulty, honest)
		}
		results = append(results, r)
	}
	return results, nil
}

// misses is the paper's test: whether one broadcast fails to reach an honest
// node while the faulty ones relay nothing. It spoils the routes.
func misses(routes *route.Routes, source int, faulty, honest []int) bool {
	for _, v := range faulty {
		routes.Next[v] = nil
	}
	hops := graph.Distances(routes.Next, source)
	for _, v := range honest {
		if hops[v] < 0 {
			return true
		}
	}
	return false
}
