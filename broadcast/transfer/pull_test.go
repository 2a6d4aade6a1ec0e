package transfer_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

func TestAPullAsksOneMemberForAWindowAtATime(t *testing.T) {
	d, f := start(t, ann, bob, cat), newFile(80)
	d.tell(f.pull(bob))
	for d.have(f) < 80 {
		_, end := d.asked(bob, f)
		if ahead := end - d.have(f); ahead > window || ahead < min(window/2, 80-d.have(f)) || end > 80 {
			t.Fatalf("with %d chunks it has asked up to %d", d.have(f), end)
		}
		if len(d.notes) > 0 {
			t.Fatalf("with %d chunks it told %v", d.have(f), d.notes)
		}
		d.answer(bob, f)
	}
	d.wantPulled(step.Broadcast, f)
	for i, s := range d.sent {
		if s.to != bob || s.Extend != (i > 0) {
			t.Errorf("request %d went to %v, with extend = %v", i, s.to, s.Extend)
		}
	}
	d.wantIdle()
}

func TestABlobThatIsHereIsPulledAtOnce(t *testing.T) {
	d, f := start(t, ann), newFile(4)
	d.blobs[f.blob] = f.data
	d.tell(f.pull(ann))
	if got := told[step.Pulled](d, step.Broadcast); len(got) != 1 || len(d.sent) > 0 {
		t.Fatalf("it told %v and sent %d frames", got, len(d.sent))
	}
}

func TestRepeatingAPullAddsAnAskerAndASupplier(t *testing.T) {
	d, f := startAmongOld(t), newFile(4)
	again := f.pull(cat)
	again.Notify = step.PBFT
	d.tell(f.pull(ann), f.pull(ann), again)
	d.wantSuppliers(f, ann)
	d.wait(time.Second)
	d.wantSuppliers(f, cat)
	d.supply(cat, f, 0, 4)
	d.wantPulled(step.Broadcast, f)
	d.wantPulled(step.PBFT, f)
}

func TestAPullWaitsForItsFirstNeighbor(t *testing.T) {
	d, f := startAmongOld(t), newFile(4)
	d.tell(f.pull())
	d.wait(time.Minute)
	d.tell(step.Neighbors{IDs: []member.ID{bob}})
	d.wait(8 * time.Second)
	d.wantSuppliers(f, bob)
}

func TestAWrongChunkIsNotStoredAndItsSenderIsAskedLast(t *testing.T) {
	f := newFile(8)
	flipped := bytes.Clone(f.bytesOf(1))
	flipped[5] ^= 1
	for name, wrong := range map[string][]byte{"flipped": flipped, "short": f.bytesOf(1)[1:], "another": f.bytesOf(2)} {
		t.Run(name, func(t *testing.T) {
			d := startAmongOld(t, ann, bob)
			d.tell(f.pull(ann), f.request(cat, 0, 8), f.chunk(ann, 0))
			d.tell(frameFrom(ann, &transferpb.Frame{Blob: f.blob[:], Index: 1, Data: wrong}))
			if d.have(f) != 1 || d.counts["frames_rejected"] != 1 {
				t.Fatalf("it has %d chunks, and counted %v", d.have(f), d.counts)
			}
			d.wantServed(cat, f, 1)
			d.wait(50 * time.Millisecond)
			d.wantSuppliers(f, bob)
			if first, _ := d.asked(bob, f); first != 1 {
				t.Errorf("it goes on from chunk %d", first)
			}
			d.supply(bob, f, 1, 8)
			d.wantPulled(step.Broadcast, f)

			d.tell(f.named(1).pull(ann))
			d.wantSuppliers(f.named(1), bob)
			d.wait(time.Minute)
			d.tell(f.named(2).pull(ann))
			d.wantSuppliers(f.named(2), ann)
		})
	}
}

func TestAWrongChunkFromABystanderLeavesTheSupplierInPlace(t *testing.T) {
	d, f := start(t, ann, bob), newFile(8)
	d.tell(f.pull(ann), frameFrom(bob, &transferpb.Frame{Blob: f.blob[:], Data: f.bytesOf(1)}))
	d.wait(50 * time.Millisecond)
	d.wantSuppliers(f, ann)
}

func TestOnlyAWellFormedChunkOfAWantedBlobIsStored(t *testing.T) {
	d, f := start(t, ann, bob), newFile(4)
	padded := f.chunk(ann, 0)
	padded.Data = append(padded.Data, bytes.Repeat([]byte{15 << 3, 0}, 100)...) // a field that nobody knows
	d.tell(f.pull(ann), frameFrom(ann, &transferpb.Frame{Blob: f.blob[:], Index: 4, Data: f.bytesOf(0)}), f.named(1).chunk(ann, 0), padded,
		step.Frame{From: ann, Data: []byte{0xff}}, frameFrom(ann, &transferpb.Frame{Blob: f.blob[:5], Data: f.bytesOf(0)}))
	if len(d.blobs) > 0 {
		t.Fatalf("it stored %d blobs", len(d.blobs))
	}
	d.tell(f.chunk(bob, 0), f.chunk(ann, 0))
	if d.have(f) != 1 || d.counts["frames_rejected"] != 0 {
		t.Fatalf("after two copies of a chunk it has %d, and counted %v", d.have(f), d.counts)
	}
}

func TestSilentSuppliersAreAskedInTurnAndEverMoreSlowly(t *testing.T) {
	d, f := startAmongOld(t, ann, bob, cat), newFile(8)
	d.tell(f.pull(cat))
	for _, timeout := range []time.Duration{1, 2, 4, 8, 8} {
		for _, supplier := range []member.ID{cat, ann, bob} {
			d.wantSuppliers(f, supplier)
			d.wait(timeout*time.Second - time.Millisecond)
			d.wantSuppliers(f, supplier)
			d.wait(time.Millisecond)
		}
	}
}

func TestASupplierWhoseLinkGoesDownIsReplacedSoon(t *testing.T) {
	d, f := startAmongOld(t, ann, bob), newFile(8)
	d.tell(f.pull(ann), step.LinkDown{Peer: bob})
	d.wait(50 * time.Millisecond)
	d.wantSuppliers(f, ann)
	d.tell(step.LinkDown{Peer: ann})
	d.wait(50 * time.Millisecond)
	if !slices.Contains(d.suppliers(f), bob) {
		t.Fatal("it has not asked the other neighbor")
	}
}

func TestLinksThatFailAtOnceDoNotMakeAPullSpin(t *testing.T) {
	d, f := startAmongOld(t, ann, bob), newFile(8)
	d.tell(f.pull())
	for range 1000 {
		d.tell(step.LinkDown{Peer: ann}, step.LinkDown{Peer: bob})
		d.wait(time.Millisecond)
	}
	if len(d.sent) < 10 || len(d.sent) > 100 {
		t.Fatalf("it sent %d frames in a second", len(d.sent))
	}
}

func TestAQuickerNeighborTakesOverFromASupplierThatDrips(t *testing.T) {
	d, f := start(t, ann, bob), newFile(40)
	d.tell(f.pull(ann), f.holdsAll(bob))
	for dripped := 0; d.have(f) < 40 && dripped < 20; dripped++ {
		d.tell(f.chunk(ann, dripped))
		d.serveFor(100*time.Millisecond, f, bob)
	}
	d.wantPulled(step.Broadcast, f)
	if _, end := d.asked(ann, f); end > 0 {
		t.Error("the first supplier is still asked")
	}
	d.tell(f.named(1).pull(ann))
	d.wantSuppliers(f.named(1), bob)
}

func TestAskersHearWhenNoChunkComes(t *testing.T) {
	d, f := start(t, ann, bob), newFile(8)
	ordered := f.pull()
	ordered.Notify = step.PBFT
	d.tell(f.pull(), ordered)
	d.wait(3 * time.Second)
	d.tell(f.chunk(ann, 0))
	if d.wait(3900 * time.Millisecond); len(d.notes) > 0 {
		t.Fatalf("it told %v too soon", d.notes)
	}
	d.wait(30 * time.Second)
	var last time.Duration
	for _, starved := range told[step.Starved](d, step.Broadcast) {
		if starved.Blob != f.blob || starved.For <= last || starved.For > last+8*time.Second || starved.For > d.now-3*time.Second {
			t.Fatalf("after %v it told %+v", last, starved)
		}
		last = starved.For
	}
	if last < 25*time.Second {
		t.Fatalf("the last Starved was for %v", last)
	}
	if got := told[step.Starved](d, step.PBFT); !slices.Equal(got, told[step.Starved](d, step.Broadcast)) {
		t.Fatalf("the second asker was told %v", got)
	}
}

func TestAbandonWithdrawsTheRequestAndDropsTheChunks(t *testing.T) {
	d, f := start(t, ann, bob), newFile(8)
	d.tell(f.pull(ann), f.chunk(ann, 0), step.Abandon{Blob: f.blob}, f.chunk(ann, 1), f.request(bob, 0, 8))
	d.wantSuppliers(f)
	d.wantServed(bob, f, 0)
	if d.wantIdle(); len(d.blobs) > 0 || len(d.notes) > 0 {
		t.Fatalf("it kept %d blobs, and told %v", len(d.blobs), d.notes)
	}
}

func TestEachSourceHasEightPullsUnderWay(t *testing.T) {
	d, f := start(t, ann), newFile(4)
	for i := range 11 {
		d.tell(f.named(i).pull(ann))
	}
	other := f.named(11).pull(ann)
	other.Source = cat
	d.tell(other)
	wantUnderWay := func(want ...int) {
		t.Helper()
		var got []int
		for i := range 12 {
			if len(d.suppliers(f.named(i))) > 0 && d.have(f.named(i)) < 4 {
				got = append(got, i)
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("pulls %v are under way, want %v", got, want)
		}
	}
	wantUnderWay(0, 1, 2, 3, 4, 5, 6, 7, 11)
	if d.tell(f.named(10).chunk(ann, 0)); len(d.blobs) > 0 {
		t.Fatal("it stored a chunk of a pull that waits its turn")
	}
	d.supply(ann, f.named(3), 0, 4)
	wantUnderWay(0, 1, 2, 4, 5, 6, 7, 8, 11)
	d.tell(step.Abandon{Blob: f.named(0).blob})
	wantUnderWay(1, 2, 4, 5, 6, 7, 8, 9, 11)
}

func TestMendWritesOverADamagedBlob(t *testing.T) {
	d, f := start(t, ann), newFile(4)
	d.blobs[f.blob], d.delivered[f.blob] = bytes.Clone(f.data), true
	d.blobs[f.blob][7] ^= 1
	d.tell(f.request(cat, 0, 1)) // so the machine has read the damaged chunk
	mend := step.Mend{Blob: f.blob, Manifest: f.manifest}
	d.tell(mend, f.request(bob, 0, 4))
	d.wait(0)
	d.wantServed(bob, f, 0)
	d.tell(mend)
	d.supply(ann, f, 0, 1)
	d.wait(0)
	d.wantServed(bob, f, 4)
	if !bytes.Equal(d.blobs[f.blob], f.data) || d.counts["payloads_mended"] != 1 || len(d.notes) > 0 {
		t.Fatalf("mended: %v; it counted %v and told %v", bytes.Equal(d.blobs[f.blob], f.data), d.counts, d.notes)
	}
	d.wantIdle()
}

func TestAMendedBlobThatRetentionLetGoIsDropped(t *testing.T) {
	d, f := start(t, ann), newFile(4)
	d.tell(step.Mend{Blob: f.blob, Manifest: f.manifest})
	if d.supply(ann, f, 0, 4); len(d.blobs) > 0 || d.counts["payloads_mended"] != 1 {
		t.Fatalf("it kept %d blobs, and counted %v", len(d.blobs), d.counts)
	}
}

func TestAMendEndsAfterAMinuteWithoutAChunkAndAPullGoesOn(t *testing.T) {
	d, f := startAmongOld(t, ann), newFile(8)
	d.tell(step.Mend{Blob: f.blob, Manifest: f.manifest}, f.named(1).pull())
	d.wait(30 * time.Second)
	d.tell(f.chunk(ann, 0))
	d.wait(59 * time.Second)
	d.wantSuppliers(f, ann)
	d.wait(10 * time.Second)
	d.wantSuppliers(f)
	d.wantSuppliers(f.named(1), ann)
}

func TestAtMost1024MendsWait(t *testing.T) {
	d, f := start(t, ann), newFile(1)
	for i := range 1100 {
		d.tell(step.Mend{Blob: f.named(i).blob, Manifest: f.manifest})
	}
	for i := range 1100 {
		d.tell(f.named(i).chunk(ann, 0))
	}
	if got := d.counts["payloads_mended"]; got != 1024 {
		t.Fatalf("it mended %d", got)
	}
}

func TestAMendFetchesOnlyTheDamagedChunks(t *testing.T) {
	d, f := startOnLAN(t, ann), newFile(40)
	d.blobs[f.blob], d.delivered[f.blob] = bytes.Clone(f.data[:len(f.data)-1]), true
	d.blobs[f.blob][2*payload.ChunkBytes] ^= 1
	d.tell(step.Mend{Blob: f.blob, Manifest: f.manifest}, f.holdsAll(ann))
	d.serveFor(time.Second, f, ann)
	if got := d.everWanted(f, ann); !slices.Equal(got, []int{2, 39}) {
		t.Errorf("it asked for the chunks %v", got)
	}
	if !bytes.Equal(d.blobs[f.blob], f.data) || d.counts["payloads_mended"] != 1 {
		t.Fatalf("it has %d sound chunks, and counted %v", d.have(f), d.counts)
	}
}
