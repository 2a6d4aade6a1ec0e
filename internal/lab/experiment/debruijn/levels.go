package debruijn

import (
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// levels grows and shrinks a cluster tenfold, and checks the level rule whenever
// a group takes a new id.
type levels struct {
	members, runs, minMembers func(experiment.Options) int
	rates                     func(experiment.Options) []float64
}

func newLevels(flags *pflag.FlagSet) levels {
	return levels{
		members: experiment.Number(flags, "levels-members", "members after the joins, and before the departures",
			experiment.Range[int]{Default: 400, Quick: 120, Min: 100, Max: 5000}),
		runs: experiment.Number(flags, "levels-runs", "runs at each rate of joins or departures",
			experiment.Range[int]{Default: 3, Quick: 1, Min: 1, Max: 100}),
		minMembers: experiment.Number(flags, "levels-minimum", "minimum size of a group",
			experiment.Range[int]{Default: 5, Min: 2, Max: 15}),
		rates: experiment.List(flags, "levels-rates", "joins or departures per group per second",
			experiment.Sweep[float64]{Default: []float64{0.5, 1, 2, 4, 8}, Quick: []float64{1, 2}, Min: 0.01, Max: 100}),
	}
}

func (l levels) steps(o experiment.Options) int { return 2 * len(l.rates(o)) * l.runs(o) }

func (l levels) run(t trials) ([]experiment.Figure, error) {
	f := experiment.Figure{
		Name: "debruijn-levels", Title: "Splits and merges that leave linked groups two levels apart",
		X: experiment.Axis{Label: "joins or departures per group", Unit: "1/s", Log: true}, Y: experiment.Axis{Label: "changes that break the rule", Unit: "%"},
		References: []experiment.Reference{{Name: "the paper's limit, joins", X: []float64{2}}, {Name: "the paper's limit, departures", X: []float64{1}}},
	}
	for _, series := range []string{"joins", "departures"} {
		held, err := t.sweep(&f, series, l.rates(t.Options), l.runs(t.Options), func(rate float64, run int) (float64, error) {
			return l.trial(t, series == "joins", rate, run)
		})
		if err != nil {
			return nil, err
		}
		f.Summarize("the level rule held throughout up to %g %s per group per second", held, series)
	}
	return []experiment.Figure{f}, nil
}

// trial returns the percentage of changes that break the rule.
func (l levels) trial(t trials, joins bool, rate float64, run int) (percent float64, err error) {
	live, goal := l.members(t.Options), l.members(t.Options)/10
	if joins {
		live, goal = goal, live
	}
	c, err := t.grow(groupsOf(l.minMembers(t.Options)), live, nil, live, int(rate*100), run)
	if err != nil {
		return 0, err
	}
	w := watchLevels(c)
	poisson(c, func() float64 {
		if live == goal {
			return 0
		}
		return rate * float64(max(len(w.ids), 1))
	}, func() {
		if joins {
			live++
			c.Join()
		} else {
			live--
			c.Any().Crash()
		}
	})
	if err := t.runWhile(c, func() bool { return live != goal }); err != nil {
		return 0, err
	}
	err = c.Settle(5 * time.Minute)
	return 100 * (float64(w.broken) / float64(max(w.changes, 1))), err
}

// levelWatch follows the groups' ids from chart to chart.
type levelWatch struct {
	ids             []string
	changes, broken int
}

func watchLevels(c *overlaytest.Cluster) *levelWatch {
	w := &levelWatch{ids: c.IDs()}
	c.OnChart = func(chart *debruijn.Chart) {
		var ids []string
		changes := 0
		for _, g := range chart.Groups() {
			ids = append(ids, g.Prefix.String())
			if _, known := slices.BinarySearch(w.ids, g.Prefix.String()); !known {
				changes++
			}
		}
		if w.ids, w.changes = ids, w.changes+changes; changes > 0 && overlaytest.CheckLevels(ids, c.Config.Shift()) != nil {
			w.broken += changes
		}
	}
	return w
}
