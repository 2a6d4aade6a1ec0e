package quota

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

func TestABucketAllowsItsBurstAndThenItsRate(t *testing.T) {
	var b Bucket
	for _, test := range []struct {
		now  time.Duration
		want int
	}{{0, 3}, {999 * time.Millisecond, 0}, {2 * time.Second, 2}, {time.Hour, 3}} {
		taken := 0
		for b.Take(Rate{Burst: 3, Every: time.Second}, test.now) {
			taken++
		}
		if taken != test.want {
			t.Errorf("at %v it allowed %d, want %d", test.now, taken, test.want)
		}
	}
}

func TestPerPeerTracksABoundedNumber(t *testing.T) {
	p := NewPerPeer(Rate{Burst: 1, Every: time.Second})
	for i := range MaxPeers + 1 {
		if ok := p.Take(member.ID{byte(i), byte(i >> 8)}, 0); ok != (i < MaxPeers) {
			t.Fatalf("peer %d: %v", i, ok)
		}
	}
	p.Sweep(time.Second)
	if !p.Take(member.ID{0, 0, 1}, time.Second) {
		t.Error("no room after a sweep")
	}
}
