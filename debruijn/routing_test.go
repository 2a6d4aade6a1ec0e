package debruijn_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
)

func TestPathsStartApartAndKeepToTheHopBound(t *testing.T) {
	eachSeed(t, 100, func(t *testing.T, c *overlaytest.Cluster) {
		comesToRest(t, c)
		deepest, shift := 0, c.Config.Shift()
		for _, id := range c.IDs() {
			deepest = max(deepest, len(id))
		}
		for range 100 {
			point := debruijn.Point(c.Rand.Uint64())
			from := c.Any()
			result := from.Call(step.Overlay, debruijn.Lookup{Point: point})
			c.RunUntil(2*time.Second, func() bool { return result.Done })
			must(t, result.Err)
			route, firstHops := result.Value.(debruijn.Route), map[debruijn.Prefix]bool{}
			if !route.Group.Prefix.Covers(point) || len(route.Paths) < route.Sent {
				t.Fatalf("looking for %064b: %+v", point, route)
			}
			for i, path := range route.Paths[:route.Sent] {
				// The first path is greedy, and the others are after one hop.
				if firstHops[path[1]] = true; len(path)-1-min(i, 1) > (deepest+shift-1)/shift {
					t.Fatalf("%v is too long for level %d and shift %d", path, deepest, shift)
				}
			}
			if route.Sent > 0 && len(firstHops) < min(c.Config.Degree, len(c.Status(from).Related)) {
				t.Fatalf("the paths %v share a first hop", route.Paths)
			}
		}
	})
}
