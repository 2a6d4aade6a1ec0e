package debruijn

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/sim"
)

// churn replaces members at a steady rate. Nobody learns of a failure until it
// next sends to that member. The paper calls a network stable if no group is cut
// off from its neighbors; here, if no group loses all its members.
type churn struct {
	members, runs, failures func(experiment.Options) int
	duration                func(experiment.Options) time.Duration
	rates                   func(experiment.Options) []float64
}

// paperRates holds the failure rate that the paper sustains with each minimum size.
var paperRates = []struct {
	minMembers int
	rate       float64
}{{5, 0.8e-3}, {8, 3.2e-3}}

func newChurn(flags *pflag.FlagSet) churn {
	return churn{
		members: experiment.Number(flags, "churn-members", "members under churn",
			experiment.Range[int]{Default: 300, Quick: 60, Min: 20, Max: 5000}),
		runs: experiment.Number(flags, "churn-runs", "runs at each failure rate",
			experiment.Range[int]{Default: 3, Quick: 2, Min: 1, Max: 100}),
		failures: experiment.Number(flags, "churn-failures", "a run ends after so many failures, on average",
			experiment.Range[int]{Default: 600, Min: 1, Max: 1_000_000}),
		duration: experiment.Number(flags, "churn-time", "or after this much simulated time",
			experiment.Range[time.Duration]{Default: 10 * time.Minute, Quick: 20 * time.Second, Min: time.Second, Max: 24 * time.Hour}),
		rates: experiment.List(flags, "churn-rates", "failures per member per second", experiment.Sweep[float64]{
			Default: []float64{0.0008, 0.0032, 0.0128, 0.0256, 0.0512, 0.1024}, Quick: []float64{0.0032, 0.0256}, Min: 1e-6, Max: 0.25,
		}),
	}
}

func (ch churn) steps(o experiment.Options) int {
	return len(paperRates) * len(ch.rates(o)) * ch.runs(o)
}

func (ch churn) run(t trials) ([]experiment.Figure, error) {
	f := experiment.Figure{
		Name: "debruijn-churn", Title: fmt.Sprintf("Groups lost or cut off, among %d members", ch.members(t.Options)),
		X: experiment.Axis{Label: "failures per member", Unit: "1/s", Log: true}, Y: experiment.Axis{Label: "groups lost or cut off", Unit: "1/min"},
	}
	for _, paper := range paperRates {
		series := fmt.Sprintf("minimum %d", paper.minMembers)
		stable, err := t.sweep(&f, series, ch.rates(t.Options), ch.runs(t.Options), func(rate float64, run int) (float64, error) {
			return ch.trial(t, paper.minMembers, rate, run)
		})
		if err != nil {
			return nil, err
		}
		f.References = append(f.References, experiment.Reference{Name: "the paper's limit, " + series, X: []float64{paper.rate}})
		f.Summarize("%s: no group lost or cut off up to %g failures per member per second (the paper: %g)", series, stable, paper.rate)
	}
	return []experiment.Figure{f}, nil
}

func (ch churn) length(o experiment.Options, rate float64) time.Duration {
	seconds := min(ch.duration(o).Seconds(), float64(ch.failures(o))/(rate*float64(ch.members(o))))
	return time.Duration(seconds * float64(time.Second))
}

// trial returns how many groups are lost in a minute.
func (ch churn) trial(t trials, minMembers int, rate float64, run int) (lost float64, err error) {
	n := ch.members(t.Options)
	c, err := t.grow(groupsOf(minMembers), n, nil, minMembers, int(rate*1e6), run)
	if err != nil {
		return 0, err
	}
	end := c.Now() + ch.length(t.Options, rate)
	poisson(c, func() float64 {
		if c.Now() >= end {
			return 0
		}
		return rate * float64(n)
	}, func() {
		m := c.Any()
		place := m.Neighbors
		if m.Vanish(); place.InGroup && !covered(c, place.Group) {
			lost++
		}
		c.Join()
	})
	if err := t.runWhile(c, func() bool { return c.Now() < end }); err != nil {
		return 0, err
	}
	if err := c.Settle(5 * time.Minute); err != nil {
		return 0, fmt.Errorf("the overlay did not recover from %g failures per member per second: %w", rate, err)
	}
	return lost / ch.length(t.Options, rate).Minutes(), nil
}

// covered reports whether the group of a member that is up covers any of a group's keys.
func covered(c *overlaytest.Cluster, group string) bool {
	return slices.ContainsFunc(c.Members, func(m *sim.Member) bool {
		return m.Neighbors.InGroup && (strings.HasPrefix(group, m.Neighbors.Group) || strings.HasPrefix(m.Neighbors.Group, group))
	})
}
