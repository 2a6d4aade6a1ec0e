package timer

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

func TestAnAlarmRingsOnceAtItsEarliestTime(t *testing.T) {
	var a Alarm
	if a.Set(step.Never); a.At() != step.Never || a.Rings(time.Hour) {
		t.Fatal("an alarm that was not set rings")
	}
	a.Set(5)
	a.Set(9)
	if a.Reached(2, 3) || !a.Reached(2, 1) || a.At() != 3 {
		t.Fatalf("it rings at %d, want 3", a.At())
	}
	if a.Rings(2) || !a.Rings(3) || a.Rings(9) {
		t.Error("it did not ring exactly once, at 3")
	}
	if a.Set(-1); !a.Rings(0) {
		t.Error("a time in the past is not due")
	}
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	b := Backoff{First: 3, Max: 20}
	for earlier, want := range map[int]time.Duration{0: 3, 1: 6, 2: 12, 3: 20, 62: 20, 1000: 20} {
		if got := b.Wait(earlier); got != want {
			t.Errorf("after %d waits: %d, want %d", earlier, got, want)
		}
	}
}

func TestARetryIsDueAtOnceAndThenEverLater(t *testing.T) {
	var r Retry
	var tries []time.Duration
	b := Backoff{First: 2, Max: 8}
	for now := range time.Duration(34) {
		if now == 25 {
			r = Retry{}
			r.Schedule(now, b)
		}
		if r.Due(now, b) {
			tries = append(tries, now)
		}
	}
	if want := []time.Duration{0, 2, 6, 14, 22, 27, 31}; !slices.Equal(tries, want) {
		t.Errorf("tried at %d, want %d", tries, want)
	}
}

func TestGentleWaitsGrowByHalfFromTheLast(t *testing.T) {
	var r Retry
	var waits []time.Duration
	for r.After(0, 8); len(waits) < 4; waits = append(waits, r.At) {
		r.Schedule(0, Backoff{First: 2, Max: 30, Gentle: true})
	}
	if want := []time.Duration{12, 18, 27, 30}; !slices.Equal(waits, want) {
		t.Errorf("waited %d, want %d", waits, want)
	}
}
