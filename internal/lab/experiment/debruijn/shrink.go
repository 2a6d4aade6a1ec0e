package debruijn

import (
	"errors"
	"fmt"
	"math"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/sim"
)

const (
	// shrinkStages is how many points the figure has.
	shrinkStages = 8
	// probeRate is how many lookups a second measure the loss of packets.
	probeRate = 50
)

// shrink is the paper's table I: members are killed until few are left, while
// accounts are opened and pay each other. Payers are killed like anyone else,
// but for the one replica.
type shrink struct {
	from, to          func(experiment.Options) int
	rate, trafficRate func(experiment.Options) float64
}

func newShrink(flags *pflag.FlagSet) shrink {
	return shrink{
		from: experiment.Number(flags, "shrink-from", "members before the cluster shrinks",
			experiment.Range[int]{Default: 2186, Quick: 100, Min: 20, Max: 10_000}),
		to: experiment.Number(flags, "shrink-to", "members after it",
			experiment.Range[int]{Default: 114, Quick: 40, Min: 10, Max: 10_000}),
		rate: experiment.Number(flags, "shrink-rate", "failures per member per second while it shrinks",
			experiment.Range[float64]{Default: 0.0032, Quick: 0.02, Min: 1e-4, Max: 0.1}),
		trafficRate: experiment.Number(flags, "shrink-traffic", "account operations a second while it shrinks",
			experiment.Range[float64]{Default: 1, Min: 0.1, Max: 100}),
	}
}

func (shrink) steps(experiment.Options) int { return shrinkStages }

func (s shrink) run(t trials) ([]experiment.Figure, error) {
	from, to := s.from(t.Options), s.to(t.Options)
	if to+shrinkStages > from {
		return nil, fmt.Errorf("%w: --shrink-to must be at least %d below --shrink-from", experiment.ErrParameters, shrinkStages)
	}
	c, err := t.grow(groupsOf(5), from, func(c *overlaytest.Cluster) {
		c.Extend = func(machines step.Machines, env func(step.Proto) step.Env) {
			machines[step.Ledger] = ledger.New(env(step.Ledger))
		}
	})
	if err != nil {
		return nil, err
	}
	live, b := from, &bank{c: c}
	while := func(rate func() float64) func() float64 {
		return func() float64 { return rate() * float64(min(live-to, 1)) }
	}
	var probes []*sim.Result
	poisson(c, while(func() float64 { return s.rate(t.Options) * float64(live) }), func() {
		victim := c.Any()
		for victim == c.Members[0] { // the replica
			victim = c.Any()
		}
		live--
		victim.Crash()
	})
	poisson(c, while(func() float64 { return s.trafficRate(t.Options) }), b.operate)
	poisson(c, while(func() float64 { return probeRate }), func() {
		probes = append(probes, c.Any().Call(step.Overlay, debruijn.Lookup{Point: debruijn.Point(c.Rand.Uint64())}))
	})
	f := experiment.Figure{
		Name: "debruijn-shrink", Title: fmt.Sprintf("Packets lost without retries, from %d down to %d members", from, to),
		X: experiment.Axis{Label: "members left", Log: true}, Y: experiment.Axis{Label: "packets lost", Unit: "per 10,000"},
		References: []experiment.Reference{{Name: "the paper", Y: []float64{4.7}}},
	}
	goals, ends := make([]int, shrinkStages), make([]int, shrinkStages)
	for i := range goals {
		goals[i] = int(math.Round(float64(from) * math.Pow(float64(to)/float64(from), float64(i+1)/shrinkStages)))
		if err := errors.Join(t.runWhile(c, func() bool { return live > goals[i] }), t.step()); err != nil {
			return nil, err
		}
		ends[i] = len(probes)
	}
	c.Run(2 * ledger.Timeout)
	start := 0
	for i, end := range ends {
		losses(probes[start:end], func(share float64) { f.Add("peerd", float64(goals[i]), 10_000*share) })
		start = end
	}
	sent, lost := losses(probes, func(float64) {})
	f.Summarize("%d of %d packets lost without retries: %.2g (the paper: 0.00047)", lost, sent, float64(lost)/float64(max(sent, 1)))
	a := b.audit()
	f.Summarize("with retries: %d openings and %d transfers acknowledged, %d failed, %d lost, %d accounts half opened",
		a.opened, a.paid, a.failed, a.lost, a.halfOpened)
	f.Summarize("the balances add up to %d, of %d issued", a.sum, a.issued)
	return []experiment.Figure{f}, nil
}

// losses counts the paths that brought no answer, and reports each lookup's
// share of them. A lookup whose origin was killed has nobody to answer.
func losses(probes []*sim.Result, each func(share float64)) (sent, lost int) {
	for _, probe := range probes {
		if route, _ := probe.Value.(debruijn.Route); route.Sent > 0 {
			sent, lost = sent+route.Sent, lost+route.Sent-route.Answered
			each(float64(route.Sent-route.Answered) / float64(route.Sent))
		}
	}
	return sent, lost
}
