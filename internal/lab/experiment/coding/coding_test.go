package coding

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// The paper's figure 3: two nodes exchange blocks through a third, which needs
// two cycles to forward them and one to send their sum.
func TestCodingSavesACycleAtARelay(t *testing.T) {
	exchange := task{links: graph.FromEdges(3, [][2]int{{0, 2}, {1, 2}}), replicas: 2, sources: []int{0, 1}}
	if got, want := exchange.forward(), (outcome{cycles: 3, transmissions: 2 + 2 + 3}); got != want {
		t.Errorf("store-and-forward: %+v, want %+v", got, want)
	}
	got, err := exchange.code(rand.NewPCG(1, 2))
	if want := (outcome{cycles: 2, transmissions: 2 + 4}); err != nil || got != want {
		t.Errorf("RLNC: %+v, want %+v: %v", got, want, err)
	}
}

func TestGeometricGraphsAreBarelyConnected(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for n := 2; n < 40; n++ {
		if got := graph.Connectivity(geometricGraph(rng, n)); got != 1 {
			t.Errorf("connectivity %d on %d nodes", got, n)
		}
	}
}

func TestSourcesOfEachPhase(t *testing.T) {
	for p, want := range map[phase][]int{prePrepare: {0}, prepare: {1, 2}, commit: {0, 1, 2}} {
		if got := (setting{phase: p, replicas: 3}).sources(); !slices.Equal(got, want) {
			t.Errorf("%s starts at %v, want %v", p, got, want)
		}
	}
}

func run(ctx context.Context, t *testing.T, progress func(done, total int)) ([]experiment.Figure, error) {
	e := New()
	if err := e.Flags.Parse([]string{
		"--replicas=10,2,10", "--intermediates=0", "--daemon-replicas=2,16", "--graphs=3", "--clusters=1",
	}); err != nil {
		t.Fatal(err)
	}
	return e.Run(ctx, experiment.Options{Seed: 1, Progress: progress})
}

func TestRunIsRepeatableAndFavorsCodingOnTheExpander(t *testing.T) {
	left := -1
	figures, err := run(t.Context(), t, func(done, total int) { left = total - done })
	if err != nil || left != 0 {
		t.Fatalf("%d steps left: %v", left, err)
	}
	byName := map[string]*experiment.Figure{}
	for _, f := range figures {
		if err := f.WriteSVG(io.Discard); err != nil || len(f.Series) < 4 || byName[f.Name] != nil {
			t.Errorf("%s has %d series: %v", f.Name, len(f.Series), err)
		}
		byName[f.Name] = &f
	}
	if f := byName["coding-1-e"]; f.At("expander, RLNC", 10).Mean() >= f.At("expander, store-and-forward", 10).Mean() {
		t.Errorf("RLNC saved no cycles: %v", f.Summary)
	}
	if f := byName["coding-daemon-bytes"]; f.At("expander, coded", 16).Mean() >= f.At("expander, forward", 16).Mean() {
		t.Errorf("coded votes saved no bytes: %v", f.Summary)
	}
	if again, _ := run(t.Context(), t, nil); !reflect.DeepEqual(figures, again) {
		t.Error("the same seed gave other figures")
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := run(ctx, t, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
