package debruijn_test

import (
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/directory"
)

// eachSeed runs a scenario on a settled cluster of n, for a few seeds or for
// PEERD_RUNS, at several degrees. The cluster must then settle and come to rest.
func eachSeed(t *testing.T, n int, scenario func(*testing.T, *overlaytest.Cluster)) {
	runs, err := strconv.Atoi(os.Getenv("PEERD_RUNS"))
	if err != nil {
		runs = 2
	}
	if testing.Short() {
		runs = 1
	}
	for seed := range uint64(runs) {
		t.Run(fmt.Sprintf("n=%d,seed=%d", n, seed), func(t *testing.T) {
			config := debruijn.DefaultConfig()
			config.Degree = []int{4, 8, 2}[seed%3]
			c := overlaytest.New(seed, config)
			must(t, c.Grow(n))
			scenario(t, c)
			must(t, c.Settle(90*time.Second))
			comesToRest(t, c)
		})
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func comesToRest(t *testing.T, c *overlaytest.Cluster) {
	t.Helper()
	changed := c.Now()
	c.Observe = func(_ *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		for _, note := range out.Early.Notes {
			if _, ok := note.Event.(step.Neighbors); ok {
				changed = c.Now()
			}
		}
	}
	if !c.RunUntil(time.Minute, func() bool { return c.Now()-changed > 20*time.Second }) {
		t.Fatal("the neighbors keep changing")
	}
	must(t, c.Check())
}

func TestMembersThatStartTogetherFormTheOverlay(t *testing.T) {
	for _, n := range []int{1, 2, 9, 40, 120} {
		eachSeed(t, n, func(t *testing.T, c *overlaytest.Cluster) {
			if c.Now() > 15*time.Second {
				t.Errorf("it took %v", c.Now())
			}
		})
	}
}

func TestShrinksToOneMember(t *testing.T) {
	eachSeed(t, 40, func(t *testing.T, c *overlaytest.Cluster) {
		for range 39 {
			m := c.Any()
			m.Call(step.Directory, directory.Leave{})
			c.Run(50 * time.Millisecond)
			m.Crash()
			c.Run(time.Second)
			must(t, overlaytest.CheckLevels(c.IDs(), c.Config.Shift()))
		}
	})
}

func TestHalfTheMembersVanishAtOnce(t *testing.T) {
	eachSeed(t, 80, func(_ *testing.T, c *overlaytest.Cluster) {
		for range 40 {
			c.Any().Vanish()
		}
	})
}

// With 70 members the groups are on two levels, so some siblings have split further.
func TestWholeGroupsAreLost(t *testing.T) {
	eachSeed(t, 70, func(t *testing.T, c *overlaytest.Cluster) {
		for range 5 {
			for _, m := range c.Groups()[c.Any().Neighbors.Group] {
				m.Crash()
			}
			must(t, c.Settle(time.Minute))
		}
	})
}

func TestPartitionHeals(t *testing.T) {
	for _, outage := range []time.Duration{4 * time.Second, 12 * time.Second, time.Minute} {
		eachSeed(t, 50, func(_ *testing.T, c *overlaytest.Cluster) {
			c.Partition(c.Members[:1+c.Rand.IntN(25)])
			c.Run(outage)
			c.Heal()
		})
	}
}

func TestRestartOfAllButTheFounder(t *testing.T) {
	eachSeed(t, 40, func(_ *testing.T, c *overlaytest.Cluster) {
		for _, m := range c.Members {
			m.Crash()
		}
		for _, m := range c.Members[1:] {
			m.Restart()
		}
	})
}

func TestRestartsThatNobodyNoticed(t *testing.T) {
	eachSeed(t, 40, func(_ *testing.T, c *overlaytest.Cluster) {
		for _, m := range c.Members[:10] {
			m.Vanish()
			m.Restart()
			c.Run(700 * time.Millisecond)
		}
	})
}

// A member dies just as it declares its new group, so that only some hear of it.
func TestMembersDieWhileSplittingAndMerging(t *testing.T) {
	eachSeed(t, 20, func(t *testing.T, c *overlaytest.Cluster) {
		deaths := map[string]int{}
		c.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
			for _, count := range out.Counts {
				if (count.Name == "debruijn_splits" || count.Name == "debruijn_merges") && deaths[count.Name] < 4 {
					deaths[count.Name]++
					c.After(time.Duration(25+c.Rand.IntN(15))*time.Millisecond, m.Crash)
				}
			}
		}
		must(t, c.Grow(50))
		for len(c.Live()) > 14 {
			c.Any().Crash()
			c.Run(time.Second)
		}
		if len(deaths) != 2 {
			t.Fatalf("members died only in %v", deaths)
		}
	})
}

func TestChurnOnALossyNetwork(t *testing.T) {
	eachSeed(t, 50, func(_ *testing.T, c *overlaytest.Cluster) {
		c.Loss = 0.1
		for range 40 {
			c.Any().Vanish()
			c.Join()
			c.Run(500 * time.Millisecond)
		}
		c.Loss = 0
	})
}
