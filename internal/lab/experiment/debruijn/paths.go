package debruijn

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/sim"
)

// paths sends lookups through a large overlay at rest, and measures how long
// their paths are and how much they share.
type paths struct {
	groups, lookups func(experiment.Options) int
}

var degrees = []int{4, 8, 16}

func newPaths(flags *pflag.FlagSet) paths {
	return paths{
		groups: experiment.Number(flags, "paths-groups", "groups in the overlay, at least",
			experiment.Range[int]{Default: 1000, Quick: 60, Min: 30, Max: 4000}),
		lookups: experiment.Number(flags, "paths-lookups", "lookups at each degree",
			experiment.Range[int]{Default: 2000, Quick: 200, Min: 10, Max: 100_000}),
	}
}

func (paths) steps(experiment.Options) int { return len(degrees) }

func (p paths) run(t trials) ([]experiment.Figure, error) {
	x := experiment.Axis{Label: "degree"}
	overlap := experiment.Figure{
		Name: "debruijn-overlap", Title: fmt.Sprintf("Overlap of a lookup's paths, at about %d groups", p.groups(t.Options)),
		X: x, Y: experiment.Axis{Label: "overlap", Unit: "%"},
		References: []experiment.Reference{{Name: "cited by the paper, for degree 10", Y: []float64{3.7}}},
	}
	hops := experiment.Figure{
		Name: "debruijn-hops", Title: fmt.Sprintf("Length of routes, at about %d groups", p.groups(t.Options)),
		X: x, Y: experiment.Axis{Label: "hops between groups"},
	}
	bounds := experiment.Reference{Name: "deepest level / M, rounded up"}
	for _, degree := range degrees {
		c, routes, err := p.trial(t, degree)
		if err != nil {
			return nil, err
		}
		at, longest := float64(degree), 0
		for _, route := range routes {
			longest = max(longest, len(route.Paths[0])-1)
			hops.Add("greedy route, mean", at, float64(len(route.Paths[0])-1))
			for _, path := range route.Paths[1:] {
				hops.Add("other paths, mean", at, float64(len(path)-1))
			}
			repeated, touched := overlapOf(route.Paths)
			overlap.Add("visits to a group already visited", at, 100*repeated)
			overlap.Add("paths that meet another", at, 100*touched)
		}
		ids, shift := c.IDs(), c.Config.Shift()
		deepest := len(slices.MaxFunc(ids, func(a, b string) int { return len(a) - len(b) }))
		bound := (deepest + shift - 1) / shift
		bounds.X, bounds.Y = append(bounds.X, at), append(bounds.Y, float64(bound))
		hops.Add("greedy route, longest", at, float64(longest))
		hops.Summarize("degree %d, %d groups down to level %d: the longest greedy route has %d hops, and the bound is %d",
			degree, len(ids), deepest, longest, bound)
		overlap.Summarize("degree %d: %v%% of visits are repeats, and %v%% of paths meet another", degree,
			overlap.At("visits to a group already visited", at), overlap.At("paths that meet another", at))
	}
	hops.References = append(hops.References, bounds)
	return []experiment.Figure{overlap, hops}, nil
}

func (p paths) trial(t trials, degree int) (c *overlaytest.Cluster, routes []debruijn.Route, err error) {
	// The smallest groups give the same graph with the fewest members.
	config, groups := debruijn.DefaultConfig(), p.groups(t.Options)
	config.Degree, config.MinMembers, config.MaxMembers = degree, 2, 3
	if c, err = t.grow(config, 2*groups, nil, degree); err != nil {
		return nil, nil, err
	}
	for missing := groups - len(c.IDs()); missing > 0 && err == nil; missing = groups - len(c.IDs()) {
		if err = t.ctx.Err(); err == nil {
			err = c.Grow(max(2*missing, groups/50))
		}
	}
	for err == nil && len(routes) < p.lookups(t.Options) {
		var batch []debruijn.Route
		batch, err = lookUp(c, min(p.lookups(t.Options)-len(routes), 1000))
		routes = append(routes, batch...)
	}
	if err != nil {
		return nil, nil, err
	}
	return c, routes, t.step()
}

// lookUp makes n lookups, and returns the routes that left their own group.
func lookUp(c *overlaytest.Cluster, n int) (routes []debruijn.Route, err error) {
	var results []*sim.Result
	for range n {
		results = append(results, c.Any().Call(step.Overlay, debruijn.Lookup{Point: debruijn.Point(c.Rand.Uint64())}))
	}
	c.Run(c.Config.Heartbeat + 100*time.Millisecond)
	for _, result := range results {
		route, _ := result.Value.(debruijn.Route)
		if result.Err != nil || len(route.Paths) < route.Sent {
			return nil, errors.Join(errors.New("a lookup lost a path in an overlay at rest"), result.Err)
		}
		if route.Sent > 0 {
			routes = append(routes, route)
		}
	}
	return routes, nil
}

// overlapOf looks at the groups between the paths' ends. It returns the share of
// visits that go to a group that another path has visited, and the share of
// paths that have a group in common with another.
func overlapOf(paths [][]debruijn.Prefix) (repeated, touched float64) {
	visits, total, meeting := map[debruijn.Prefix]int{}, 0, 0
	for _, path := range paths {
		for _, group := range path[1 : len(path)-1] {
			visits[group]++
			total++
		}
	}
	for _, path := range paths {
		if slices.ContainsFunc(path[1:len(path)-1], func(group debruijn.Prefix) bool { return visits[group] > 1 }) {
			meeting++
		}
	}
	return float64(total-len(visits)) / float64(max(total, 1)), float64(meeting) / float64(len(paths))
}
