package experiment

import (
	"context"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

func TestCSVHoldsIntervalsAndNoFormula(t *testing.T) {
	f := Figure{X: Axis{Label: "@x"}, Y: Axis{Label: "time", Unit: "ms"}}
	f.Add("=1+1", 2, -7)
	f.Add("=1+1", 1, 1, 2)
	f.Add("=1+1", 1, 3)
	var got strings.Builder
	if err := f.WriteCSV(&got); err != nil {
		t.Fatal(err)
	}
	// With two degrees of freedom t is 4.302653, and the standard error 1/√3.
	const want = "series,'@x,time (ms),ci95_low,ci95_high,samples\n'=1+1,1,2,-0.48413771,4.4841377,3\n'=1+1,2,-7,,,1\n"
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
	if got := f.At("=1+1", 1).String(); got != "2 ± 2.5" {
		t.Errorf("got %q", got)
	}
}

func TestAnyFigureGivesAWellFormedPlot(t *testing.T) {
	for _, log := range []bool{false, true} {
		for _, points := range []int{0, 1, 2, 5, maxMarkers + 5} {
			f := Figure{Name: "f", Title: "a <b> & c", X: Axis{Log: log}, Y: Axis{Log: log}}
			for i := range points {
				f.Add("<wide>", float64(i), 0, float64(i*i))
				f.Add("zero", float64(i), 0)
				f.Add("undefined", float64(i), math.NaN())
			}
			if points > 1 {
				f.References = []Reference{{Y: []float64{3}}, {X: []float64{9}}, {X: []float64{0, 1}, Y: []float64{1, 2}}}
			}
			paths, err := f.Save(t.TempDir())
			if err != nil {
				t.Fatal(err)
			}
			svg, _ := os.ReadFile(paths[1])
			if err := xml.Unmarshal(svg, new(any)); err != nil || strings.Contains(string(svg), "NaN") {
				t.Errorf("log %v, %d points: a broken plot: %v", log, points, err)
			}
		}
	}
}

func TestFlagsAreBoundedAndOutrankQuick(t *testing.T) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	nodes := Number(flags, "nodes", "", Range[int]{Default: 20, Quick: 8, Min: 2, Max: 30})
	wait := Number(flags, "wait", "", Range[time.Duration]{Default: time.Second, Max: time.Hour})
	rates := List(flags, "rates", "", Sweep[float64]{Default: []float64{0.5}, Max: 1})
	quick := Options{Quick: true}
	if nodes(Options{}) != 20 || nodes(quick) != 8 || wait(quick) != time.Second {
		t.Error("wrong defaults")
	}
	if err := flags.Parse([]string{"--nodes=30", "--wait=1m", "--rates=0, 1"}); err != nil {
		t.Fatal(err)
	}
	if nodes(quick) != 30 || wait(quick) != time.Minute || !slices.Equal(rates(quick), []float64{0, 1}) {
		t.Error("the given values were not used")
	}
	for _, bad := range []string{"--nodes=1", "--nodes=31", "--nodes=3,4", "--wait=5", "--rates=NaN", "--rates=", "--rates=0" + strings.Repeat(",0", maxListLength)} {
		if flags.Parse([]string{bad}) == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}

func TestStepsReportProgressAndCancellation(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var seen []int
	step := Options{Progress: func(done, total int) { seen = append(seen, done, total) }}.Steps(ctx, 2)
	first := step()
	cancel()
	if second := step(); first != nil || !errors.Is(second, context.Canceled) || !slices.Equal(seen, []int{0, 2, 1, 2, 2, 2}) {
		t.Errorf("got %v, then %v, and progress %v", first, second, seen)
	}
}
