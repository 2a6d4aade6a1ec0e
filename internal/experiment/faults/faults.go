// Package faults is the experiment that runs the broadcasts through seeded mixes
// of loss, partitions, restarts and liars, and checks their guarantees.
package faults

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/internal/experiment"
	"github.com/peerd/peerd/internal/scenario/ordered"
	"github.com/peerd/peerd/internal/scenario/unordered"
)

// failuresShown bounds the list of failed seeds.
const failuresShown = 10

// outcome is what the two kinds of scenario have in common.
type outcome struct {
	members  int
	events   []string
	recovery time.Duration
}

type scenario struct {
	name string
	run  func(seed uint64) (outcome, error)
}

func scenarios() []scenario {
	return []scenario{
		{"signed and reliable", func(seed uint64) (outcome, error) {
			r, err := unordered.Run(seed)
			return outcome{r.Members, r.Events, r.Recovery}, err
		}},
		{"ordered", func(seed uint64) (outcome, error) {
			r, err := ordered.Run(seed)
			return outcome{r.Members, r.Events, r.Recovery}, err
		}},
	}
}

// New returns the experiment.
func New() experiment.Experiment {
	flags := pflag.NewFlagSet("faults", pflag.ContinueOnError)
	runs := experiment.Number(flags, "runs", "how many seeds to try, counting up from --seed; 1 also lists that run's faults",
		experiment.Range[int]{Default: 1000, Quick: 40, Min: 1, Max: 1_000_000})
	return experiment.Experiment{
		Name: "faults", Summary: "Check the guarantees under seeded faults", Flags: flags,
		Run: func(ctx context.Context, o experiment.Options) ([]experiment.Figure, error) {
			return run(ctx, o, runs(o), scenarios())
		},
	}
}

func run(ctx context.Context, o experiment.Options, runs int, scenarios []scenario) ([]experiment.Figure, error) {
	figure := experiment.Figure{
		Name: "faults-recovery", Title: "Time from the last fault until every guarantee holds",
		X: experiment.Axis{Label: "Members"}, Y: experiment.Axis{Label: "Recovery", Unit: "simulated s"},
	}
	step := o.Steps(ctx, runs*len(scenarios))
	var failures []error
	for _, s := range scenarios {
		failed, slowest := 0, time.Duration(0)
		for i := range uint64(runs) {
			result, err := s.run(o.Seed + i)
			if err == nil {
				figure.Add(s.name, float64(result.members), result.recovery.Seconds())
				slowest = max(slowest, result.recovery)
			} else if failed++; len(failures) < failuresShown {
				failures = append(failures, fmt.Errorf("%s: %w; replay it with --seed %d --runs 1", s.name, err, o.Seed+i))
			}
			for j := 0; runs == 1 && j < len(result.events); j++ {
				figure.Summarize("%s: %s", s.name, result.events[j])
			}
			if err := step(); err != nil {
				return nil, err
			}
		}
		figure.Summarize("%s: %d of %d runs broke a guarantee; the slowest recovery took %v", s.name, failed, runs, slowest.Round(time.Millisecond))
	}
	return []experiment.Figure{figure}, errors.Join(failures...)
}
