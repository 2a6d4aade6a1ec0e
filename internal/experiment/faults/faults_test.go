package faults

import (
	"errors"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/experiment"
)

func TestOneRunListsItsFaults(t *testing.T) {
	figures, err := run(t.Context(), experiment.Options{Seed: 3}, 1, scenarios())
	if err != nil {
		t.Fatal(err)
	}
	summary := strings.Join(figures[0].Summary, "\n")
	if !strings.Contains(summary, "the faults end") || !strings.Contains(summary, "ordered: 0 of 1 runs broke") {
		t.Errorf("summary:\n%s", summary)
	}
}

func TestAFailureNamesItsSeed(t *testing.T) {
	fork := errors.New("a fork")
	failing := scenario{"test", func(seed uint64) (outcome, error) {
		if seed == 12 {
			return outcome{}, fork
		}
		return outcome{members: 4}, nil
	}}
	_, err := run(t.Context(), experiment.Options{Seed: 10}, 5, []scenario{failing})
	if !errors.Is(err, fork) || !strings.Contains(err.Error(), "--seed 12 --runs 1") {
		t.Errorf("got %v", err)
	}
}
