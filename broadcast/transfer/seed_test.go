package transfer_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

var everyNeighbor = []member.ID{ann, bob, cat}

// startSeed makes the machine the source of f, which its three neighbors have asked about.
func startSeed(t testing.TB, f file) *driver {
	d := startOnLAN(t, everyNeighbor...)
	d.blobs[f.blob] = f.data
	d.tell(step.Seed{Blob: f.blob, Manifest: f.manifest}, f.fetches(ann), f.fetches(bob), f.fetches(cat))
	d.wait(0)
	return d
}

// shownTo lists the neighbors that have been shown a chunk.
func (d *driver) shownTo(f file, index int) []member.ID {
	return slices.DeleteFunc(slices.Clone(everyNeighbor), func(id member.ID) bool { return !slices.Contains(d.shown(id, f), index) })
}

func TestASeedShowsEachChunkToOneNeighborAndSendsOneCopy(t *testing.T) {
	f := newFile(12)
	d := startSeed(t, f)
	var taken, spread []int
	for end := d.now + 10*time.Second; len(spread) < 12 && d.now < end; {
		for _, id := range everyNeighbor {
			for _, index := range d.shown(id, f) {
				if slices.Contains(taken, index) {
					continue
				}
				if got := d.shownTo(f, index); len(got) != 1 {
					t.Fatalf("chunk %d is shown to %v", index, got)
				}
				taken = append(taken, index)
				d.tell(f.want(id, index))
			}
		}
		d.acknowledgeFor(5*time.Millisecond, everyNeighbor...)
		// The neighbors pass on what they get at once.
		spread = slices.Concat(d.received(ann, f), d.received(bob, f), d.received(cat, f))
		d.tell(f.fetches(ann, spread...), f.fetches(bob, spread...), f.fetches(cat, spread...))
	}
	if d.wantIdle(); d.bytesSent(everyNeighbor...) != len(f.data) || d.counts["chunks_offered_again"] > 0 {
		t.Errorf("it sent %d bytes of %d, and counted %v", d.bytesSent(everyNeighbor...), len(f.data), d.counts)
	}
	if a, b, c := d.bytesSent(ann), d.bytesSent(bob), d.bytesSent(cat); min(a, b, c) == 0 {
		t.Errorf("the neighbors got %d, %d and %d bytes", a, b, c)
	}
}

func TestAChunkThatOnlyOneNeighborClaimsIsOfferedToAnother(t *testing.T) {
	f := newFile(1)
	d := startSeed(t, f)
	d.tell(f.holdsAll(d.shownTo(f, 0)[0]))
	d.waitUntil("another is shown the chunk", func() bool { return len(d.shownTo(f, 0)) > 1 })
	if got := d.shownTo(f, 0); len(got) != 2 || d.counts["chunks_offered_again"] != 1 {
		t.Fatalf("it is shown to %v, and counted %v", got, d.counts)
	}
}

func TestAChunkThatHasSpreadIsNotOfferedAgainButRevealedInTheEnd(t *testing.T) {
	f := newFile(1)
	d := startSeed(t, f)
	first := d.shownTo(f, 0)[0]
	others := slices.DeleteFunc(slices.Clone(everyNeighbor), func(id member.ID) bool { return id == first })
	d.tell(f.holdsAll(first), f.holdsAll(others[0]))
	if d.wait(moment); len(d.shown(others[1], f)) > 0 {
		t.Fatal("the last neighbor had no time to get it from the others")
	}
	d.waitUntil("the last neighbor is shown the chunk", func() bool { return len(d.shown(others[1], f)) > 0 })
	d.tell(f.want(others[1], 0))
	d.acknowledgeFor(time.Second, others[1])
	if d.wantReceived(others[1], f, 0); d.counts["chunks_offered_again"] > 0 {
		t.Errorf("it counted %v", d.counts)
	}
	d.wantIdle()
}

func TestASeedServesAnOldMemberEveryChunk(t *testing.T) {
	d, f := start(t), newFile(8)
	d.connect(viewWithOld(ann), ann, bob)
	d.blobs[f.blob] = f.data
	d.tell(step.Seed{Blob: f.blob, Manifest: f.manifest}, f.request(ann, 0, 8))
	d.wantServed(ann, f, 8)
	if d.wait(time.Minute); d.lastHave(ann, f) != nil {
		t.Error("an old member was sent a report")
	}
}

func TestBodySpreadIsToldOnce(t *testing.T) {
	b := newBody(1)
	for name, spread := range map[string]func(*driver){
		"when half of the neighbors have the body": func(d *driver) { d.tell(b.holdsAll(bob)); d.wait(0) },
		"when no more of them take it":             func(d *driver) { d.wait(20 * time.Second) },
		"even if it is abandoned":                  func(d *driver) { d.tell(step.Abandon{Blob: b.blob}); d.wait(20 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			d := startOnLAN(t, everyNeighbor...)
			d.tell(b.seed(), b.fetches(ann))
			d.wait(0)
			d.tell(b.want(ann, 0))
			d.acknowledgeFor(moment, ann)
			d.wantReceived(ann, b.file, 0)
			d.tell(b.holdsAll(ann))
			if d.wait(moment); len(told[step.BodySpread](d, step.PBFT)) > 0 {
				t.Fatal("one neighbor's word was enough")
			}
			spread(d)
			for _, pause := range []time.Duration{0, time.Minute} {
				d.wait(pause)
				if got := told[step.BodySpread](d, step.PBFT); !slices.Equal(got, []step.BodySpread{{Detached: b.Detached}}) {
					t.Fatalf("it told %v", got)
				}
			}
			d.wantIdle()
		})
	}
}
