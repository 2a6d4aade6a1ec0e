// Package debruijn repeats the measurements of "Churn Resistant de Bruijn
// Networks for Wireless on Demand Systems" on the daemon's own overlay and ledger, over a
// model of the directory.
package debruijn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// part is one of the experiment's measurements.
type part interface {
	steps(o experiment.Options) int
	run(t trials) ([]experiment.Figure, error)
}

// trials is what the parts share.
type trials struct {
	experiment.Options
	ctx  context.Context
	step func() error
}

// New returns the experiment.
func New() experiment.Experiment {
	e := experiment.New("debruijn", "The de Bruijn overlay under churn: stability, levels, accounts and paths")
	names := []string{"churn", "levels", "shrink", "paths"}
	parts := []part{newChurn(e.Flags), newLevels(e.Flags), newShrink(e.Flags), newPaths(e.Flags)}
	only := e.Flags.String("only", "", fmt.Sprintf("run just one of %v", names))
	e.Run = func(ctx context.Context, o experiment.Options) (figures []experiment.Figure, err error) {
		var chosen []part
		total := 0
		for i, p := range parts {
			if *only == "" || *only == names[i] {
				chosen, total = append(chosen, p), total+p.steps(o)
			}
		}
		if chosen == nil {
			return nil, fmt.Errorf("%w: --only must be one of %v, not %q", experiment.ErrParameters, names, *only)
		}
		t := trials{o, ctx, o.Steps(ctx, total)}
		for _, p := range chosen {
			more, err := p.run(t)
			if err != nil {
				return nil, err
			}
			figures = append(figures, more...)
		}
		return figures, nil
	}
	return e
}

// grow returns a settled cluster of n members, which joined in waves of half its size.
func (t trials) grow(config debruijn.Config, n int, prepare func(*overlaytest.Cluster), labels ...int) (*overlaytest.Cluster, error) {
	c := overlaytest.New(t.Rand(labels...).Uint64(), config)
	if c.Model(); prepare != nil {
		prepare(c)
	}
	for len(c.Members) < n && t.ctx.Err() == nil {
		for range min(n-len(c.Members), len(c.Members)/2+1) {
			c.Join()
		}
		c.Run(time.Second)
	}
	if err := t.ctx.Err(); err != nil {
		return nil, err
	}
	if err := c.Settle(2 * time.Minute); err != nil {
		return nil, fmt.Errorf("%d members did not settle: %w", n, err)
	}
	return c, nil
}

// sweep measures a series at each rate, so many times. It returns the highest rate up to
// which every measurement was zero.
func (t trials) sweep(f *experiment.Figure, series string, rates []float64, runs int, measure func(rate float64, run int) (float64, error)) (clean float64, err error) {
	broken := false
	for _, rate := range slices.Sorted(slices.Values(rates)) {
		for run := range runs {
			value, err := measure(rate, run)
			if err = errors.Join(err, t.step()); err != nil {
				return 0, err
			}
			f.Add(series, rate, value)
			broken = broken || value > 0
		}
		if !broken {
			clean = rate
		}
	}
	return clean, nil
}

// groupsOf returns the settings under which groups have between so many members and a little over twice that.
func groupsOf(minMembers int) debruijn.Config {
	config := debruijn.DefaultConfig()
	config.MinMembers, config.MaxMembers = minMembers, 2*minMembers+2
	return config
}

// poisson calls do at random times, at the rate a second that rate returns,
// until that is zero.
func poisson(c *overlaytest.Cluster, rate func() float64, do func()) {
	if r := rate(); r > 0 {
		c.After(time.Duration(c.Rand.ExpFloat64()/r*float64(time.Second)), func() {
			if rate() > 0 {
				do()
				poisson(c, rate, do)
			}
		})
	}
}

// runWhile runs the world while more holds, and the experiment is not cancelled.
func (t trials) runWhile(c *overlaytest.Cluster, more func() bool) error {
	for t.ctx.Err() == nil && more() {
		c.Run(time.Second)
	}
	return t.ctx.Err()
}
