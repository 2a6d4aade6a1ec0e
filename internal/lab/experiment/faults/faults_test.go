package faults

import (
	"errors"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/scenario"
)

func TestOneRunListsItsFaults(t *testing.T) {
	figures, err := run(t.Context(), experiment.Options{Seed: 3}, 1, scenario.Run)
	if err != nil {
		t.Fatal(err)
	}
	summary := strings.Join(figures[0].Summary, "\n")
	if !strings.Contains(summary, "the faults end") || !strings.Contains(summary, "0 of 1 runs broke") {
		t.Errorf("summary:\n%s", summary)
	}
}

func TestAFailureNamesItsSeed(t *testing.T) {
	fork := errors.New("a fork")
	failing := func(seed uint64) (scenario.Report, error) {
		if seed == 12 {
			return scenario.Report{}, fork
		}
		return scenario.Report{Members: 4}, nil
	}
	_, err := run(t.Context(), experiment.Options{Seed: 10}, 5, failing)
	if !errors.Is(err, fork) || !strings.Contains(err.Error(), "--seed 12 --runs 1") {
		t.Errorf("got %v", err)
	}
}
