// Package faults is the experiment that runs the broadcasts through seeded mixes
// of loss, partitions, restarts and liars, and checks their guarantees.
package faults

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/scenario"
)

// failuresShown bounds the list of failed seeds.
const failuresShown = 10

// New returns the experiment.
func New() experiment.Experiment {
	e := experiment.New("faults", "Check the guarantees under seeded faults")
	runs := experiment.Number(e.Flags, "runs", "how many seeds to try, counting up from --seed; 1 also lists that run's faults",
		experiment.Range[int]{Default: 1000, Quick: 20, Min: 1, Max: 1_000_000})
	e.Run = func(ctx context.Context, o experiment.Options) ([]experiment.Figure, error) {
		return run(ctx, o, runs(o), scenario.Run)
	}
	return e
}

func run(ctx context.Context, o experiment.Options, runs int, play func(seed uint64) (scenario.Report, error)) ([]experiment.Figure, error) {
	figure := experiment.Figure{
		Name: "faults-recovery", Title: "Time from the last fault until every guarantee holds",
		X: experiment.Axis{Label: "Members"}, Y: experiment.Axis{Label: "Recovery", Unit: "simulated s"},
	}
	step := o.Steps(ctx, runs)
	var failures []error
	failed, slowest := 0, time.Duration(0)
	for i := range uint64(runs) {
		report, err := play(o.Seed + i)
		if err == nil {
			series := "beside liars"
			if report.Lie == "" {
				series = "without liars"
			}
			figure.Add(series, float64(report.Members), report.Recovery.Seconds())
			slowest = max(slowest, report.Recovery)
		} else if failed++; len(failures) < failuresShown {
			failures = append(failures, fmt.Errorf("%w; replay it with --seed %d --runs 1", err, o.Seed+i))
		}
		for j := 0; runs == 1 && j < len(report.Events); j++ {
			figure.Summarize("%s", report.Events[j])
		}
		if err := step(); err != nil {
			return nil, err
		}
	}
	figure.Summarize("%d of %d runs broke a guarantee; the slowest recovery took %v", failed, runs, slowest.Round(time.Millisecond))
	return []experiment.Figure{figure}, errors.Join(failures...)
}
