package ratelimit

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

func TestTakeAllowsTheBurstAndThenTheRate(t *testing.T) {
	l := Rate{Burst: 3, Tokens: 1, Per: time.Second}.Limiter()
	for _, test := range []struct {
		now, next time.Duration
		want      int
	}{{0, time.Second, 3}, {time.Second - 1, time.Second, 0}, {2 * time.Second, 3 * time.Second, 2}, {time.Hour, time.Hour + time.Second, 3}} {
		taken := 0
		for taken < 10 && l.Take(test.now) {
			taken++
		}
		if taken != test.want || l.Next() != test.next {
			t.Errorf("at %v it allowed %d and the next at %v, want %d and %v", test.now, taken, l.Next(), test.want, test.next)
		}
	}
}

func TestAllowServesOnCreditUntilTheDebtIsPaid(t *testing.T) {
	l := New(100, 200)
	if !l.Allow(0, 120) || !l.Allow(0, 180) {
		t.Fatal("it refused while tokens were left")
	}
	if l.Allow(time.Second, 1) || !l.Available(time.Second+1) {
		t.Error("a debt of 100 tokens did not last exactly a second")
	}
	if paid := l.Spend(time.Hour, 1_000_000); paid != time.Hour {
		t.Errorf("one request cost more than a burst: it is paid at %v", paid)
	}
	if paid := l.Spend(time.Hour, 50); paid != time.Hour+time.Second/2 {
		t.Errorf("a debt of 50 tokens is paid at %v", paid)
	}
}

func TestAMemberSpendsOnlyItsOwnTokens(t *testing.T) {
	p, a, b := NewPerPeer(1, 10), member.ID{1}, member.ID{2}
	if !p.Allow(0, a, 10) || p.Allow(0, a, 1) || !p.Exhausted(0, a) {
		t.Error("a member did not get exactly its burst")
	}
	if p.Exhausted(0, b) || len(p.buckets) != 1 {
		t.Error("asking about a stranger refused it, or added it")
	}
	if !p.Allow(0, b, 1) {
		t.Error("one member used up another's tokens")
	}
	if paid := p.Of(5*time.Second, a).Spend(5*time.Second, 10); paid != 10*time.Second || len(p.buckets) != 1 {
		t.Errorf("after a sweep a debt is paid at %v, and %d members are tracked, want 10s and 1", paid, len(p.buckets))
	}
}

func TestAFullTableRefusesStrangersUntilABucketHasRefilled(t *testing.T) {
	p := Rate{Burst: 2, Tokens: 1, Per: time.Second}.PerPeer(3)
	for i := range byte(5) {
		if ok := p.Of(0, member.ID{i}).Take(0); ok != (i < 3) || len(p.buckets) > 3 {
			t.Fatalf("member %d: %v, with %d tracked", i, ok, len(p.buckets))
		}
	}
	if !p.Allow(0, member.ID{0}, 1) || p.Allow(0, member.ID{9}, 1) {
		t.Error("a full table refused a tracked member, or allowed a stranger")
	}
	if !p.Allow(time.Second, member.ID{9}, 1) {
		t.Error("there is no room after a sweep")
	}
}
