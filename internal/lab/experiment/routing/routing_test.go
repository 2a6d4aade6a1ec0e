package routing

import (
	"context"
	"errors"
	"reflect"
	"testing"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/lab/experiment"
)

func TestOnlyWeakRoutesMissAndNoneBeatTheMinimum(t *testing.T) {
	results, err := measure(t.Context(), experiment.Options{Seed: 1}, 9, 3)
	if err != nil || len(results) == 0 {
		t.Fatalf("%d results: %v", len(results), err)
	}
	for _, r := range results {
		if !r.weak && !r.refused && (r.missed || r.messages < r.minimum()) {
			t.Errorf("impossible: %+v", r)
		}
		if r.algorithm == route.Optimal && (r.weak || r.messages != r.minimum()) {
			t.Errorf("not optimal: %+v", r)
		}
	}
}

func TestAFaultyRelayOnTheOnlyPathIsAMiss(t *testing.T) {
	if !misses(&route.Routes{Next: [][]int{{1}, {2}, nil}}, 0, []int{1}, []int{2}) {
		t.Error("the miss went unnoticed")
	}
}

func TestAQuickRunFollowsFromItsSeed(t *testing.T) {
	left := -1
	options := experiment.Options{Seed: 7, Quick: true, Progress: func(done, total int) { left = total - done }}
	first, err := New().Run(t.Context(), options)
	if err != nil || left != 0 {
		t.Fatalf("%d steps left: %v", left, err)
	}
	second, _ := New().Run(t.Context(), options)
	for i, figure := range first {
		if figure.Name != "routing-time" && !reflect.DeepEqual(figure, second[i]) {
			t.Errorf("%s differs between runs", figure.Name)
		}
		if _, err := figure.Save(t.TempDir()); err != nil {
			t.Error(err)
		}
	}
}

func TestARunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := New().Run(ctx, experiment.Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
