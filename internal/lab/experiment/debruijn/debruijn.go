// Package debruijn repeats the measurements of "Churn Resistant de Bruijn
// Networks for Wireless on Demand Systems" on the daemon's own overlay and ledger, over a
// model of the directory.
package debruijn

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/pflag"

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
	flags := pflag.NewFlagSet("debruijn", pflag.ContinueOnError)
	names := []string{"churn", "levels", "shrink", "paths"}
	parts := []part{newChurn(flags), newLevels(flags), newShrink(flags), newPaths(flags)}
	only := flags.String("only", "", fmt.Sprintf("run just one of %v", names))
	run := func(ctx context.Context, o experiment.Options) (figures []experiment.Figure, err error) {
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
	return experiment.Experiment{
		Name: "debruijn", Summary: "The de Bruijn overlay under churn: stability, levels, accounts and paths", Flags: flags, Run: run,
	}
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
func (t trials) runWhile(c *overlaytest.Cluster, slice time.Duration, more func() bool) error {
	for t.ctx.Err() == nil && more() {
		c.Run(slice)
	}
	return t.ctx.Err()
}
