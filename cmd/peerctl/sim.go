package main

import (
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/experiment/coding"
	"github.com/peerd/peerd/internal/lab/experiment/debruijn"
	"github.com/peerd/peerd/internal/lab/experiment/expander"
	"github.com/peerd/peerd/internal/lab/experiment/faults"
	"github.com/peerd/peerd/internal/lab/experiment/routing"
)

func (a *app) sim() *cobra.Command {
	var options experiment.Options
	cmd := group("sim", "Repeat the papers' experiments in the simulator")
	cmd.PersistentFlags().Uint64Var(&options.Seed, "seed", 1, "the same seed gives the same results")
	cmd.PersistentFlags().BoolVar(&options.Quick, "quick", false, "shrink the defaults, so that a run takes seconds")
	dir := cmd.PersistentFlags().String("out", "results", "the `directory` for the CSV files and SVG plots")
	for _, e := range []experiment.Experiment{expander.New(), routing.New(), coding.New(), debruijn.New(), faults.New()} {
		sub := &cobra.Command{
			Use: e.Name, Short: e.Summary, Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error { return a.runExperiment(cmd.Context(), e, options, *dir) },
		}
		sub.Flags().AddFlagSet(e.Flags)
		cmd.AddCommand(sub)
	}
	return cmd
}

type figureReport struct {
	Title   string   `json:"title"`
	Summary []string `json:"summary"`
	Files   []string `json:"files"`
}

// runExperiment also saves the figures of a run that ends in a finding, such as a
// broken guarantee.
func (a *app) runExperiment(ctx context.Context, e experiment.Experiment, options experiment.Options, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil { // before the work, not after it
		return cli.Invalid(err)
	}
	draw, erase := progressBar(e.Name)
	options.Progress = draw
	figures, failure := e.Run(ctx, options)
	if erase(); errors.Is(failure, experiment.ErrParameters) {
		return cli.Invalid(failure)
	} else if len(figures) == 0 {
		return failure
	}
	reports := make([]figureReport, len(figures))
	for i, figure := range figures {
		files, err := figure.Save(dir)
		if err != nil {
			return err
		}
		reports[i] = figureReport{figure.Title, figure.Summary, files}
	}
	return errors.Join(failure, a.show(reports, func(t *table) {
		for _, report := range reports {
			t.line("%s", report.Title)
			for _, line := range report.Summary {
				t.line("  %s", line)
			}
			t.line("  Wrote %s", list(report.Files))
		}
	}))
}
