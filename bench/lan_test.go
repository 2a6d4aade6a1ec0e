package main

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// -only needs a name's rows side by side, and a profile's file is named after its stage.
func TestLANRowsAreDistinct(t *testing.T) {
	names := rowNames(allRows())
	if len(slices.Compact(slices.Sorted(slices.Values(names)))) != len(names) {
		t.Errorf("a name's rows are apart: %q", names)
	}
	stages, _ := plan(allRows())
	seen := map[string]bool{}
	for _, s := range stages {
		if seen[s.name] {
			t.Errorf("two stages are called %q", s.name)
		}
		seen[s.name] = true
	}
}

func TestLANSaysWhatItLacks(t *testing.T) {
	o := &options{shrink: 8, period: time.Second, tuning: defaultTuning()}
	if _, err := usualRace(file).stage("file").run(t.Context(), o, nil); err == nil || !strings.Contains(err.Error(), "namespaces") {
		t.Errorf("outside a namespace: %v", err)
	}
	t.Setenv("PATH", t.TempDir())
	if err := newLink(o.tuning, 1000).limit("none"); err == nil || !strings.Contains(err.Error(), "iproute2") {
		t.Errorf("without tc: %v", err)
	}
}

func TestBucket(t *testing.T) {
	for kbit, want := range map[int]int{20_000: 16 << 10, 100_000: 80 << 10, 500: 2 * 1514} {
		if got := newLink(defaultTuning(), kbit).BucketBytes; got != want {
			t.Errorf("%d bytes at %d kbit/s, want %d", got, kbit, want)
		}
	}
}

func TestTuningOverridesShrink(t *testing.T) {
	o, r := &options{shrink: 8, tuning: defaultTuning()}, usualRace(ordered)
	if size, offer := r.size(o), r.offer(o); size != replicas+1 || offer.Count != 4096 {
		t.Errorf("shrunk: %d members, %+v", size, offer)
	}
	o.tuning["lan.members"], o.tuning["lan.kib"], r.senders = 12, 4, 4
	if size, offer := r.size(o), r.offer(o); size != 12 || offer.Count != 4 {
		t.Errorf("tuned: %d members, %+v", size, offer)
	}
}

func TestSources(t *testing.T) {
	r, states := usualRace(signed), make([]State, 16)
	r.senders = 2
	if got := r.sources(states); !slices.Equal(got, []source{{15, 0}, {14, 1}}) {
		t.Errorf("two senders: %v", got)
	}
	r.senders, r.liar, states[9].Neighbors = 0, "drop", []string{"node15"}
	if got := r.sources(states); !slices.Equal(got, []source{{9, 0}}) {
		t.Errorf("the source is not the liar's neighbor: %v", got)
	}
}

func TestStreams(t *testing.T) {
	message := make([]byte, smallSize)
	for stream := range streams {
		newAuthor(stream).write(message)
		if err := new(tally).add(message); err != nil || streamOf(message) != stream {
			t.Errorf("stream %d is read as %d: %v", stream, streamOf(message), err)
		}
	}
}

func TestNobodyWaitsForTheExcused(t *testing.T) {
	b := make(board, 2)
	b[1].delivered.Store(3)
	b[1].at.Store(10)
	b[0].at.Store(20)
	if b.reached(3) == nil {
		t.Error("a member that lacks messages passed")
	}
	b[0].excused.Store(true)
	if err := b.reached(3); err != nil || b.latest() != 10 {
		t.Errorf("the last delivery is at %d: %v", b.latest(), err)
	}
}

func TestOverloadFigures(t *testing.T) {
	// The throughput halves in the last span, and the memory doubles in the last third.
	samples := []sample{{}}
	for i := range overloadSpans * samplesInSpan {
		next := sample{delivered: samples[i].delivered + 2, resident: 1e6}
		if i >= 55 {
			next.delivered--
		}
		if i >= 40 {
			next.resident *= 2
		}
		samples = append(samples, next)
	}
	if f := overloadFigures(samples, 460); f["steady"] != 0.5 || f["throughput"] != 0.25 || f["growth"] != 2 || f["resident"] != 2 {
		t.Error(f)
	}
}

func TestDepartures(t *testing.T) {
	var d departures
	for _, names := range [][]string{{"a", "b"}, {"b", "c"}, {"a", "b", "c"}, {"c"}} {
		d.see(names)
	}
	if got := d.count.Load(); got != 3 {
		t.Errorf("%d departures, want 3", got)
	}
}

func TestPercentile(t *testing.T) {
	values := make([]float64, 20)
	values[3], values[7] = 9, 5
	if got, alone := percentile(values, 95), percentile([]float64{4}, 95); got != 5 || alone != 4 {
		t.Errorf("%v and %v, want 5 and 4", got, alone)
	}
}
