package fetch

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

var abc = []string{"a", "b", "c"}

// oneAtATime asks so many times, and returns who was asked.
func oneAtATime(l *Line[string], candidates []string, turns int) (asked string) {
	for range turns {
		s, _ := l.AskNext(candidates, nil, time.Second)
		asked += s
		l.Settle(s)
	}
	return asked
}

func TestSuppliersTakeTurns(t *testing.T) {
	var l Line[string]
	if got := oneAtATime(&l, abc, 2); got != "ab" || l.RoundOver(abc) {
		t.Fatalf("asked %q; the round is over: %v", got, l.RoundOver(abc))
	}
	if got := oneAtATime(&l, abc, 3); got != "cab" || !l.RoundOver(abc) {
		t.Fatalf("asked %q; the round is over: %v", got, l.RoundOver(abc))
	}
	if l.Retain([]string{"a", "c"}); oneAtATime(&l, abc, 1) != "b" {
		t.Error("a supplier that came back kept its old place")
	}
	if l.NewRound(); oneAtATime(&l, abc, 3) != "abc" || l.Rounds() != 1 {
		t.Error("a new round did not restore the caller's order")
	}
}

func TestSeveralAreAskedAtOnceAndEachOnlyOnce(t *testing.T) {
	var l Line[string]
	notB := func(s string) bool { return s != "b" }
	first, _ := l.AskNext(abc, notB, 9)
	second, _ := l.AskNext(abc, notB, 5)
	if third, ok := l.AskNext(abc, notB, 1); first+second != "ac" || ok || l.InFlight() != 2 {
		t.Fatalf("asked %q, %q and %q", first, second, third)
	}
	awaits := func(want string, deadline time.Duration) {
		t.Helper()
		if s, at := l.Awaited(); s != want || at != deadline {
			t.Fatalf("awaits %q by %d, want %q by %d", s, at, want, deadline)
		}
	}
	awaits("c", 5)
	l.Ask("c", 12) // it has made progress
	awaits("a", 9)
	if !l.Settle("a") || l.Settle("a") || l.Asked("a") {
		t.Error("a request was not settled exactly once")
	}
	awaits("c", 12)
	l.Settle("c")
	awaits("", step.Never)
}

func TestAQuickerSupplierIsAskedMoreOften(t *testing.T) {
	var l Line[string]
	var now time.Duration
	takes, turns := map[string]time.Duration{"a": 100, "b": 1}, map[string]int{}
	for range 5000 {
		s, _ := l.Next([]string{"a", "b"}, nil)
		now += takes[s]
		turns[s]++
		l.MoveBack(s, now+8*takes[s])
	}
	if turns["a"] < 2 || turns["b"] < 100*turns["a"] {
		t.Errorf("turns: %v", turns)
	}
	place := l.Place("a")
	if l.MoveBack("a", 1); l.Place("a") != place {
		t.Error("a supplier moved forward")
	}
}
