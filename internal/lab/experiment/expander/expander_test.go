package expander

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/lab/experiment"
)

func run(ctx context.Context, t *testing.T, args string) ([]experiment.Figure, error) {
	e := New()
	if err := e.Flags.Parse(strings.Fields(args)); err != nil {
		t.Fatal(err)
	}
	var done, total int
	figures, err := e.Run(ctx, experiment.Options{Seed: 1, Quick: true, Progress: func(d, t int) { done, total = d, t }})
	if err == nil && done != total {
		t.Errorf("progress ended at %d of %d", done, total)
	}
	return figures, err
}

const tiny = "--members 24 --degree 4 --degrees 4,8 --trials 1 --crash-trials 1 --walk-every 10 --load-members 50"

func TestTheFiguresShowThePapersTrends(t *testing.T) {
	figures, err := run(t.Context(), t, tiny)
	if err != nil || len(figures) != 8 {
		t.Fatalf("%d figures, %v", len(figures), err)
	}
	for _, f := range figures {
		if _, err := f.Save(t.TempDir()); err != nil || len(f.Summary) == 0 {
			t.Errorf("%s: summary %q, %v", f.Name, f.Summary, err)
		}
	}
	if growth := figures[0].Series[0]; growth.Points[0].Mean() != 0 || last(growth).Mean() < 0.2 {
		t.Errorf("expansion goes from %v at a join to %v", growth.Points[0], last(growth))
	}
	if crashes := figures[3].Series[0]; last(crashes).Mean() < 2 {
		t.Errorf("connectivity is %v after the crashes", last(crashes))
	}
	if low, high := figures[5].At("measured", 4), figures[5].At("measured", 8); low.Mean() >= high.Mean() {
		t.Errorf("connectivity is %v at degree 4 and %v at 8", low, high)
	}
	if root, others := figures[6].At("root", 50).Mean(), figures[6].At("mean of the others", 50).Mean(); root <= others || root > 3*others {
		t.Errorf("the root's load is %v, and the others' %v", root, others)
	}
}

func TestFiguresFollowFromTheSeed(t *testing.T) {
	first, err := run(t.Context(), t, tiny+" --figures 7")
	second, _ := run(t.Context(), t, tiny+" --figures 7")
	if err != nil || !reflect.DeepEqual(first, second) {
		t.Errorf("two runs differ, or failed: %v", err)
	}
}

func TestADegreeTooLargeForTheNetworkIsRefused(t *testing.T) {
	if _, err := run(t.Context(), t, "--degree 40"); !errors.Is(err, experiment.ErrParameters) {
		t.Errorf("got %v", err)
	}
}

func TestEveryFigureStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, figure := range []string{"4", "5", "6", "7"} {
		if _, err := run(ctx, t, "--figures "+figure); !errors.Is(err, context.Canceled) {
			t.Errorf("figure %s: %v", figure, err)
		}
	}
}
