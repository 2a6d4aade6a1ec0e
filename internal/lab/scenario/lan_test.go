package scenario

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

const (
	mbit         = 125_000
	messageBytes = 256
)

// lan is a cluster on links of one speed, with 4 replicas. Its last member is the source.
type lan struct {
	*Cluster
	t      testing.TB
	rate   int
	source *sim.Member
	// sent counts each member's bytes, with what TCP and TLS add to a frame.
	sent map[*sim.Member]int
}

type lanOptions struct {
	members, rate int
	delay         time.Duration
	liars         map[int]misbehave.Mode
}

func newLAN(t testing.TB, o lanOptions) *lan {
	o.members, o.rate, o.delay = cmp.Or(o.members, 16), cmp.Or(o.rate, 20*mbit), cmp.Or(o.delay, 200*time.Microsecond)
	config := sim.Config{Replicas: min(4, o.members-1), Bandwidth: o.rate, MinDelay: o.delay, MaxDelay: o.delay}
	c := formed(t, Options{Sim: config, Members: o.members, Liars: o.liars}, config.Replicas)
	c.Run(10 * time.Second)
	c.Coalition.Dormant = false
	l := &lan{Cluster: c, t: t, rate: o.rate, source: c.Members[o.members-1], sent: map[*sim.Member]int{}}
	c.Filter = func(from, _ *sim.Member, _ step.Proto, data []byte) bool {
		l.sent[from] += len(data) + 80
		return true
	}
	return l
}

// bulk is a way to send so many bytes: as one file, or as 256-byte messages.
type bulk struct {
	name      string
	guarantee step.Guarantee
}

var (
	oneFile = bulk{"file", step.Signed}
	bulks   = []bulk{oneFile, {"signed", step.Signed}, {"reliable", step.Reliable}, {"ordered", step.Ordered}}
)

// send has a member broadcast so many bytes, as fast as its daemon would take them.
func (l *lan) send(from *sim.Member, w bulk, bytes int) {
	const perCall = 60
	if w == oneFile {
		l.Publish(from, w.guarantee, bytes)
		return
	}
	for left := bytes / messageBytes; left > 0; left -= perCall {
		l.publish(from, w.guarantee, messageBytes, min(left, perCall))
	}
}

// deliveredFrom is how many bytes of a source's payload a member has delivered.
func deliveredFrom(m, source *sim.Member) (bytes int) {
	for _, d := range m.Log() {
		if d.Source != source.ID {
			continue
		}
		if d.Blob == (step.Blob{}) {
			bytes += d.Count * messageBytes
		} else {
			bytes += len(m.Disk().Blob(d.Blob))
		}
	}
	return bytes
}

// await returns how long the members take to deliver so many bytes, in times of one copy on one link.
func (l *lan) await(bytes int, members []*sim.Member) float64 {
	l.t.Helper()
	began, oneCopy := l.Now(), time.Duration(bytes)*time.Second/time.Duration(l.rate)
	for left := slices.Clone(members); len(left) > 0; l.Run(oneCopy / 100) {
		if l.Now()-began > 30*oneCopy {
			l.t.Fatalf("%s has %d of %d bytes:\n%s", left[0].Name, deliveredFrom(left[0], l.source), bytes, l.Describe())
		}
		if left = slices.DeleteFunc(left, func(m *sim.Member) bool { return deliveredFrom(m, l.source) >= bytes }); len(left) == 0 {
			break
		}
	}
	return float64(l.Now()-began) / float64(oneCopy)
}

func (l *lan) measure(w bulk, bytes int) (times, copies float64) {
	l.send(l.source, w, bytes)
	return l.await(bytes, l.Honest()), float64(l.sent[l.source]) / float64(bytes)
}

// shares has four members send at once, and returns the least that every member has of one
// sender, over the most, once it has three quarters of that one's.
func (l *lan) shares(w bulk, bytes int) float64 {
	senders := l.Members[len(l.Members)-4:]
	for _, m := range senders {
		l.send(m, w, bytes)
	}
	everywhere := make([]int, len(senders))
	l.RunUntil(time.Minute, func() bool {
		for i, sender := range senders {
			everywhere[i] = bytes
			for _, m := range l.Members {
				everywhere[i] = min(everywhere[i], deliveredFrom(m, sender))
			}
		}
		return slices.Max(everywhere) >= bytes*3/4
	})
	return float64(slices.Min(everywhere)) / float64(slices.Max(everywhere))
}

// commitsBeside returns how long small ordered messages take while a file spreads, in rising order.
func (l *lan) commitsBeside(bytes int) (took []time.Duration) {
	l.send(l.source, oneFile, bytes)
	for l.Run(200 * time.Millisecond); slices.ContainsFunc(l.Members, func(m *sim.Member) bool { return deliveredFrom(m, l.source) < bytes }); {
		result := l.Order(l.Members[len(l.Members)-2], 1)
		if !l.RunUntil(acceptLimit, func() bool { return result.Done }) {
			l.t.Fatalf("a message did not commit:\n%s", l.Describe())
		}
		took = append(took, result.Returned-result.Called)
		l.Run(50 * time.Millisecond)
	}
	slices.Sort(took)
	return took
}

func report(b *testing.B, figures map[string]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, value := range figures {
		b.ReportMetric(value, unit)
	}
}

// BenchmarkLAN gives the figures for links with a delay, which the real benchmark cannot add.
func BenchmarkLAN(b *testing.B) {
	for _, delay := range []time.Duration{200 * time.Microsecond, time.Millisecond, 25 * time.Millisecond} {
		for _, w := range bulks {
			b.Run(fmt.Sprintf("%v/%s", delay, w.name), func(b *testing.B) {
				l := newLAN(b, lanOptions{delay: delay})
				times, copies := l.measure(w, 8<<20)
				report(b, map[string]float64{"times": times, "copies": copies, "views": float64(l.highestView)})
			})
		}
	}
}

// BenchmarkLANCommit gives the time to commit beside a file, with no processor to wait for.
func BenchmarkLANCommit(b *testing.B) {
	took := newLAN(b, lanOptions{}).commitsBeside(16 << 20)
	report(b, map[string]float64{"median-ms": took[len(took)/2].Seconds() * 1e3, "worst-ms": took[len(took)-1].Seconds() * 1e3})
}

func BenchmarkLANShares(b *testing.B) {
	for _, w := range bulks[1:] {
		b.Run(w.name, func(b *testing.B) {
			report(b, map[string]float64{"share": newLAN(b, lanOptions{}).shares(w, 4<<20)})
		})
	}
}

// BenchmarkLANVotes compares the two ways to relay votes on long links, with every member a replica.
func BenchmarkLANVotes(b *testing.B) {
	for _, replicas := range []int{16, 32} {
		for _, rate := range []int{2 * mbit, 100 * mbit} {
			for _, mode := range []votes.Mode{votes.Coded, votes.Forward} {
				b.Run(fmt.Sprintf("%d/%dMbit/%s", replicas, rate/mbit, mode), func(b *testing.B) {
					const hop, commits = 25 * time.Millisecond, 15
					config := sim.Config{Faults: 1, Replicas: replicas, Bandwidth: rate, MinDelay: hop, MaxDelay: hop}
					c := NewCluster(Options{Sim: config, Members: replicas, Votes: mode})
					c.Run(time.Minute)
					var took []time.Duration
					for i := range commits {
						result := c.Order(c.Members[1+i], 1)
						c.RunUntil(time.Minute, func() bool { return result.Done })
						took = append(took, result.Returned-result.Called)
						c.Run(2 * time.Second)
					}
					slices.Sort(took)
					report(b, map[string]float64{"ms": took[commits/2].Seconds() * 1e3})
				})
			}
		}
	}
}

// small is a LAN that is quick to simulate.
var small = lanOptions{members: 8}

func TestEachLinkCarriesAboutOneCopy(t *testing.T) {
	for _, w := range bulks {
		t.Run(w.name, func(t *testing.T) {
			l := newLAN(t, small)
			if times, copies := l.measure(w, 3<<20); times > 1.7 || copies > 1.3 || l.highestView > 0 {
				t.Errorf("it took %.2f times one copy's time, %.2f copies from the source and %d views", times, copies, l.highestView)
			}
		})
	}
}

func TestLiarsAndSlowLinksHardlyDelayTheOthers(t *testing.T) {
	const bytes = 3 << 20
	for _, w := range bulks[:2] {
		sound, _ := newLAN(t, small).measure(w, bytes)
		for _, mode := range []misbehave.Mode{misbehave.Drop, misbehave.Corrupt, misbehave.Stall, "a slow link"} {
			o := small
			if mode != "a slow link" {
				o.liars = map[int]misbehave.Mode{5: mode}
			}
			l := newLAN(t, o)
			if o.liars == nil {
				l.Members[5].Bandwidth /= 10
			}
			l.send(l.source, w, bytes)
			if times := l.await(bytes, slices.Delete(slices.Clone(l.Members), 5, 6)); times > 1.5*sound {
				t.Errorf("%s beside %s took %.2f times one copy's time, and otherwise %.2f", w.name, mode, times, sound)
			}
			l.await(bytes, l.Honest())
		}
	}
}

func TestASmallMessageCommitsWhileAFileFillsTheLinks(t *testing.T) {
	l := newLAN(t, small)
	if took := l.commitsBeside(3 << 20); len(took) < 5 || took[len(took)-1] > 100*time.Millisecond || l.highestView > 0 {
		t.Errorf("the commits took %v, and %d views", took, l.highestView)
	}
}

func TestSendersShareTheLinks(t *testing.T) {
	if share := newLAN(t, small).shares(bulks[1], 5<<20); share < 0.6 {
		t.Errorf("the slowest sender got %.2f of the quickest's rate", share)
	}
}

func TestALoneSmallMessageTakesOnlyTheRoutes(t *testing.T) {
	l := newLAN(t, small)
	l.measure(bulks[1], 1<<20)
	l.Run(5 * time.Second)
	before := l.Count("broadcast_frames_sent")
	l.Filter = func(_, _ *sim.Member, p step.Proto, _ []byte) bool {
		if p == step.Transfer {
			t.Error("Transfer sent a frame")
		}
		return true
	}
	l.Publish(l.source, step.Signed, 256)
	l.Run(time.Second)
	if frames := l.Count("broadcast_frames_sent") - before; frames != 7 || l.Complete() != nil {
		t.Errorf("it took %d frames to reach 7 neighbors (%v)", frames, l.Complete())
	}
}

func TestAMemberThatWasDownPullsWhatItMissedOnce(t *testing.T) {
	const bytes = 3 << 20
	for _, w := range bulks[1:] {
		t.Run(w.name, func(t *testing.T) {
			l := newLAN(t, small)
			late, received := l.Members[5], 0
			late.Crash()
			l.Run(10 * time.Second)
			l.measure(w, bytes)
			l.Run(10 * time.Second)
			l.Filter = func(_, to *sim.Member, _ step.Proto, data []byte) bool {
				if to == late {
					received += len(data)
				}
				return true
			}
			late.Restart()
			if times := l.await(bytes, l.Members); times > 4 || received > bytes*5/4 {
				t.Errorf("it took %.2f times one copy's time, and %d bytes for %d", times, received, bytes)
			}
		})
	}
}

// The link has never carried bulk, so its rate is only assumed, and far too low.
func TestAFastLinkIsMeasuredBeforeItHoldsSmallMessagesBack(t *testing.T) {
	l := newLAN(t, lanOptions{members: 8, rate: 1000 * mbit})
	var last time.Duration
	for end := l.Now() + 2*time.Second; l.Now() < end; l.Run(3 * time.Millisecond) {
		result := l.Publish(l.source, step.Signed, messageBytes)
		l.After(100*time.Millisecond, func() { last = result.Returned - result.Called })
	}
	if last <= 0 || last > 3*time.Millisecond || l.Count("chunk_bytes_sent") == 0 {
		t.Errorf("in the end a message took %v, after %d bytes of padding", last, l.Count("chunk_bytes_sent"))
	}
}
