// Package experiment is the frame of the `peerctl sim` experiments: bounded
// parameters in, figures out, each as a CSV file and an SVG plot. Every
// experiment is a subpackage with a function New.
package experiment

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/spf13/pflag"
)

// Experiment repeats the measurements of one paper.
type Experiment struct {
	Name    string
	Summary string
	// Flags holds the experiment's parameters; see Number and List.
	Flags *pflag.FlagSet
	// Run measures with the flags as parsed. Apart from timings, its figures
	// follow from the seed. It returns soon after ctx ends.
	Run func(ctx context.Context, options Options) ([]Figure, error)
}

// New returns an experiment with no flags yet, and no Run.
func New(name, summary string) Experiment {
	return Experiment{Name: name, Summary: summary, Flags: pflag.NewFlagSet(name, pflag.ContinueOnError)}
}

// Distinct sorts a list of values, and leaves out the repeats.
func Distinct(values []int) []int { return slices.Compact(slices.Sorted(slices.Values(values))) }

// ErrParameters is wrapped by Run's error if the flags do not fit together.
var ErrParameters = errors.New("bad parameters")

// Options are what every experiment takes.
type Options struct {
	Seed uint64
	// Quick shrinks the defaults so that a run takes seconds.
	Quick bool
	// Progress, if set, is told how many of the steps are done.
	Progress func(done, total int)
}

// Rand returns a random source that depends only on the seed and the labels, so
// one trial's result stays the same when others are added.
func (o Options) Rand(labels ...int) *rand.Rand {
	rng := rand.New(rand.NewPCG(o.Seed, 0))
	for _, label := range labels {
		rng = rand.New(rand.NewPCG(rng.Uint64(), uint64(label)))
	}
	return rng
}

// Steps announces a run of total steps. Call the result after each one, and stop
// if it returns an error.
func (o Options) Steps(ctx context.Context, total int) (step func() error) {
	done := 0
	report := func() {
		if o.Progress != nil {
			o.Progress(done, total)
		}
	}
	report()
	return func() error {
		done++
		report()
		return ctx.Err()
	}
}
