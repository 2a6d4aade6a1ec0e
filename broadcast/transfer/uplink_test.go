package transfer_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

func TestPiecesLeaveOnlyAsTheyAreAcknowledged(t *testing.T) {
	d, f := startOnLAN(t, ann, bob, cat), newFile(8)
	d.blobs[f.blob] = f.data
	d.tell(f.want(ann, upTo(8)...), f.want(bob, 7, 2), f.want(cat, 3))
	if d.wait(0); d.bytesSent(ann, bob, cat) > 2*payload.ChunkBytes || len(d.sent) < 2 {
		t.Fatalf("it sent %d bytes at once, in %d pieces", d.bytesSent(ann, bob, cat), len(d.sent))
	}
	d.acknowledgeFor(time.Second, ann, bob, cat)
	d.wantReceived(ann, f, upTo(8)...)
	d.wantReceived(bob, f, 7, 2)
	d.wantReceived(cat, f, 3)
	d.wantIdle()
}

func TestAPeerThatNeverAcknowledgesHoldsUpOnlyItself(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(20)
	d.blobs[f.blob] = f.data
	d.tell(f.want(ann, upTo(20)...))
	d.wait(0)
	d.tell(f.want(bob, upTo(20)...))
	d.acknowledgeFor(time.Second, bob)
	d.wantReceived(bob, f, upTo(20)...)
	stuck := d.bytesSent(ann)
	if stuck > len(f.data)/2 {
		t.Fatalf("the silent peer was sent %d bytes", stuck)
	}
	d.waitUntil("its pieces count as lost", func() bool { return d.bytesSent(ann) > stuck })
}

func TestAPeerOnThisHostGetsWholeChunksBesideAFullWindow(t *testing.T) {
	d, f := startOnLAN(t, ann), newFile(8)
	d.blobs[f.blob] = f.data
	d.tell(step.LinkUp{Peer: bob, Local: true}, f.want(ann, upTo(8)...), f.want(bob, upTo(8)...))
	d.wait(0)
	if d.wantReceived(bob, f, upTo(8)...); d.chunksSent(bob) != 8 {
		t.Errorf("8 chunks took %d frames", d.chunksSent(bob))
	}
}

func TestAWantIsServedOnceUnlessItEnds(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(4)
	d.blobs[f.blob] = f.data
	cancel := reportFrom(ann, &transferpb.Report{Wants: []*transferpb.Want{{Name: f.name(), Index: 1, Cancel: true}}})
	d.tell(f.want(ann, 0, 1, 2), f.want(ann, 0), cancel, f.want(bob, 3), step.LinkDown{Peer: bob})
	d.acknowledgeFor(time.Second, ann, bob)
	d.wantReceived(ann, f, 0, 2)
	d.wantReceived(bob, f)
}

func TestAMemberHas64WantsWaiting(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(1)
	f.data = f.data[:100]
	for i := range 100 {
		d.blobs[f.named(i).blob] = f.data
		d.tell(f.named(i).want(ann, 0))
	}
	d.tell(f.want(bob, 0))
	if d.acknowledgeFor(time.Second, ann, bob); d.chunksSent(ann) != 64 || d.chunksSent(bob) != 1 {
		t.Fatalf("it served %d and %d, want 64 and 1", d.chunksSent(ann), d.chunksSent(bob))
	}
}

func TestAWantOfAMissingChunkIsAnsweredWithWhatIsHere(t *testing.T) {
	d, f := startOnLAN(t, ann), newFile(4)
	d.tell(f.pull(), f.chunk(ann, 2), f.want(bob, 1), f.named(1).want(bob, 0))
	d.wait(0)
	if got := d.shown(bob, f); !slices.Equal(got, []int{2}) || d.lastHave(bob, f.named(1)) == nil || len(d.shown(bob, f.named(1)))+len(d.sent) > 0 {
		t.Fatalf("it sent %d pieces, and the reports %v", len(d.sent), d.reports)
	}
}

// lastUplink returns the last note, which Broadcast and PBFT must both have had.
func (d *driver) lastUplink() step.Uplink {
	d.t.Helper()
	d.wait(0)
	notes := told[step.Uplink](d, step.Broadcast)
	if other := told[step.Uplink](d, step.PBFT); !slices.Equal(notes, other) {
		d.t.Fatalf("Broadcast was told %v, and PBFT %v", notes, other)
	}
	if len(notes) == 0 {
		return step.Uplink{}
	}
	return notes[len(notes)-1]
}

func (d *driver) wantUplink(when string, neighbors int) {
	d.t.Helper()
	if got := d.lastUplink(); got.Neighbors != neighbors || (got.Rate > 0) != (neighbors > 0) {
		d.t.Fatalf("%s it told %+v, want %d neighbors", when, got, neighbors)
	}
}

func TestUplinkCountsOnlyNeighborsOnOtherHosts(t *testing.T) {
	d := start(t, ann, bob, cat)
	d.tell(viewWithOld(), step.LinkUp{Peer: ann, Local: true}, step.LinkUp{Peer: source})
	d.wantUplink("with a local neighbor", 0)
	d.tell(step.LinkUp{Peer: bob}, step.LinkUp{Peer: cat})
	d.wantUplink("with two remote ones", 2)
	d.tell(step.LinkDown{Peer: bob})
	d.wantUplink("after one has gone", 1)
	d.tell(step.Neighbors{IDs: []member.ID{ann}})
	d.wantUplink("after both have", 0)
}

func TestUplinkIsZeroUntilEveryMemberKnowsSwarmsAndThenOnForGood(t *testing.T) {
	down, partial, left := viewWithOld(cat), viewWithOld(), viewWithOld(cat)
	down.Lookup(cat).Live, partial.Partial, left.Lookup(cat).Left = false, true, true
	alone := &step.View{Members: []step.Member{{ID: self, Live: true}}}
	d := start(t)
	d.connect(viewWithOld(cat), ann)
	d.wantUplink("with an old member", 0)
	for when, view := range map[string]*step.View{"with an old member down": down, "with a partial view": partial, "alone": alone} {
		d.tell(view)
		d.wantUplink(when, 0)
	}
	d.restart()
	d.connect(viewWithOld(cat), ann)
	d.wantUplink("after an early restart", 0)
	d.tell(left)
	d.wantUplink("once the old member has left", 1)
	d.tell(viewWithOld(bob))
	d.wantUplink("when a member claims to be old", 1)
	d.restart()
	d.connect(viewWithOld(bob), ann)
	d.wantUplink("after a restart", 1)
}

func TestAnOldMemberThatStaysDownDoesNotHoldUpTheOthers(t *testing.T) {
	view := viewWithOld(cat)
	view.Lookup(cat).Live = false
	d := start(t)
	d.connect(view, ann)
	d.wantUplink("at the start", 0)
	d.wait(2 * time.Minute)
	d.wantUplink("later", 1)
}

func TestUplinkFindsTheRateOfTheLink(t *testing.T) {
	f := newFile(60)
	for _, rate := range []int{400_000, 10_000_000} {
		d := startOnLAN(t, ann)
		d.blobs[f.blob] = f.data
		d.tell(f.want(ann, upTo(60)...))
		d.wait(0)
		for i := 0; i < len(d.sent); i++ {
			d.wait(time.Duration(len(d.sent[i].Data)) * time.Second / time.Duration(rate))
			d.tell(reportFrom(ann, &transferpb.Report{Ack: d.sent[i].Serial}))
			d.wait(0)
		}
		if got := d.lastUplink().Rate; got < rate/2 || got > 2*rate {
			t.Errorf("it takes a link of %d bytes a second for one of %d", rate, got)
		}
	}
}
