package main

import (
	"bytes"
	"os"
	"slices"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	if os.Getenv(roleVariable) == workerRole {
		serveWorker()
		return
	}
	m.Run()
}

// Every system delivers everything, and gives every figure that a row asks for.
func TestSystems(t *testing.T) {
	o := &options{repeat: 1, shrink: 8, period: 100 * time.Millisecond, tuning: defaultTuning()}
	rows, err := selectRows(allRows(), "large-wire,ordered,coding")
	if err != nil {
		t.Fatal(err)
	}
	measured, err := o.measure(t.Context(), rows)
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range rows {
		for _, c := range []cell{r.ours, r.theirs} {
			// No system can bring a member a random byte in less than one.
			if values := measured.values(c); len(values) != 1 || values[0] <= 0 || c.figure == "large/wire" && values[0] < 1 {
				t.Errorf("%s of %s: %v", c.figure, c.stage.name, values)
			}
		}
	}
}

func TestTally(t *testing.T) {
	a, message := newAuthor(0), make([]byte, smallSize)
	var seen tally
	for range 200 {
		a.write(message)
		if bytes.ContainsAny(message[digits+1:], separators) {
			t.Fatalf("a separator in %q", message)
		}
		for i := range message {
			damaged := slices.Clone(message)
			if damaged[i] ^= 1; seen.add(damaged) == nil {
				t.Fatalf("damage at byte %d passed", i)
			}
		}
		if seen.add(message[:100]) == nil || seen.add(nil) == nil {
			t.Fatal("part of a message passed")
		}
		if first, second := seen.add(message), seen.add(message); first != nil || second == nil {
			t.Fatalf("the first copy: %v; the second: %v", first, second)
		}
	}
}

func TestColumns(t *testing.T) {
	ours, theirs := &stage{name: "ours"}, &stage{name: "theirs"}
	measured := results{ours: {{"x": 30}, {"x": 10}, {"x": 80}}, theirs: {{"x": 10}, {"x": 10}, {"x": 20}}}
	r := versus("row", "title", "x", ours, theirs)
	want := []string{"row", "title", "30.0 (10.0–80.0)", "theirs", "10.0 (10.0–20.0)", "3.00 (1.00–4.00)"}
	if got := r.columns(measured); !slices.Equal(got, want) {
		t.Errorf("%q, want %q", got, want)
	}
	// A repetition that failed must not be left out in silence.
	measured[ours][1] = nil
	if got := r.columns(measured); got[2] != "not measured" || got[5] != "not measured" {
		t.Errorf("after a failure: %q", got)
	}
}

func TestGrowth(t *testing.T) {
	if err := (series{slack: 2, values: []float64{10, 20, 30, 50, 52, 49, 51, 90, 50}}).growth(); err != nil {
		t.Errorf("warming up and a spike: %v", err)
	}
	if (series{slack: 2, values: []float64{40, 43, 46, 49, 52, 55, 58, 61, 64}}).growth() == nil {
		t.Error("steady growth passed")
	}
}
