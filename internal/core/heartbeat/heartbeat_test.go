package heartbeat

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

var lower, self, higher = member.ID{1}, member.ID{2}, member.ID{3}

// owner drives a Monitor whose questions are a second apart, and notes the second of each.
type owner struct {
	*Monitor
	now   time.Duration
	asked []int
}

func watching(ids ...member.ID) *owner {
	o := &owner{}
	o.Monitor = New(self, 10*time.Second, func(member.ID) { o.asked = append(o.asked, int(o.now/time.Second)) })
	for _, id := range ids {
		o.Watch(0, id)
	}
	return o
}

// runTo ticks at each deadline up to a second, and returns the seconds at which a state changed.
func (o *owner) runTo(second time.Duration) (changes []int) {
	for o.Deadline() <= second*time.Second {
		if o.now = max(o.now, o.Deadline()); o.Tick(o.now) {
			changes = append(changes, int(o.now/time.Second))
		}
	}
	o.now = second * time.Second
	return changes
}

func expect[T comparable](t *testing.T, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestPeerThatNeverAnswersIsSlowAndThenDown(t *testing.T) {
	o := watching(higher)
	for _, stage := range []struct {
		second  time.Duration
		state   State
		changes []int
	}{{1, Asked, nil}, {4, Slow, []int{2}}, {60, Down, []int{5}}} {
		expect(t, "changes", o.runTo(stage.second), stage.changes...)
		if got := o.State(higher); got != stage.state {
			t.Errorf("at second %d the state is %d, want %d", stage.second, got, stage.state)
		}
	}
	expect(t, "questions", o.asked, 0, 1, 2, 3, 4)
	expect(t, "lost", o.Lost())
	if o.Deadline() != step.Never {
		t.Errorf("with nobody to ask, it wants a tick at %v", o.Deadline())
	}
}

func TestLowerKeyAsksFirstAndSilentPeerIsLost(t *testing.T) {
	for peer, first := range map[member.ID]int{higher: 4, lower: 5} {
		o := watching(peer)
		if !o.Heard(0, peer) || o.Heard(0, peer) {
			t.Error("the first answer, and only that, should be a change")
		}
		expect(t, "changes", o.runTo(60), first+5)
		expect(t, "questions", o.asked, first, first+1, first+2, first+3, first+4)
		expect(t, "lost", o.Lost(), peer)
		o.Heard(o.now, peer)
		expect(t, "up again", o.Up(), peer)
		expect(t, "still lost", o.Lost())
	}
}

func TestOwnPauseCondemnsNobody(t *testing.T) {
	o := watching(higher)
	o.Heard(0, higher)
	o.now = 100 * time.Second
	expect(t, "changes", o.runTo(200), 105)
	expect(t, "questions", o.asked, 100, 101, 102, 103, 104)
}

func TestClosedPeerIsAskedAgainOnlyIfItWasUp(t *testing.T) {
	o := watching(lower, higher)
	o.Heard(0, higher)
	closed := []bool{o.Closed(0, lower), o.Closed(0, higher), o.Closed(0, higher), o.Closed(0, member.ID{9})}
	expect(t, "changes", closed, true, true, false, false)
	expect(t, "questions", o.asked, 0)
	expect(t, "lost", o.Lost(), higher)
}

func TestPeerThatRefusesIsDownButNotLost(t *testing.T) {
	o := watching(higher)
	o.Heard(0, higher)
	o.Refused(0, higher)
	expect(t, "up", o.Up())
	expect(t, "lost", o.Lost())
}

func TestRetriesBackOffUnlessThePeerReconnects(t *testing.T) {
	o := watching(higher)
	o.Retry(0, higher) // neither asks a peer that is not down
	o.Reconnected(higher)
	o.Closed(0, higher)
	for ; o.now < 200*time.Second; o.now += time.Second {
		o.Retry(o.now, higher)
	}
	o.Reconnected(higher)
	expect(t, "questions", o.asked, 1, 3, 7, 15, 31, 63, 123, 183, 200)
}

func TestOnlyWatchedPeersCount(t *testing.T) {
	o := watching(higher, lower, higher)
	expect(t, "peers", o.Peers(), lower, higher)
	o.Forget(lower)
	if o.Heard(0, lower) || o.State(lower) != Unwatched {
		t.Error("a forgotten peer came back by answering")
	}
	expect(t, "peers", o.Peers(), higher)
}

func TestDetectorCountsBeatsSinceAPeerWasHeardOrLinked(t *testing.T) {
	d, both := NewDetector(2), []member.ID{lower, higher}
	expect(t, "first beat", d.Beat(both))
	d.Heard(lower)
	expect(t, "second beat", d.Beat(both), higher)
	expect(t, "without links", d.Beat(nil))
	expect(t, "linked again", d.Beat(both))
	expect(t, "both silent", d.Beat(both), lower, higher)
}
