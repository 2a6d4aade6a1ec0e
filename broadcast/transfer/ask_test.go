package transfer_test

import (
	"bytes"
	"crypto/sha256"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

func TestSeveralHoldersAreAskedAtOnceAndEachChunkOnce(t *testing.T) {
	d, f := startOnLAN(t, ann, bob, cat), newFile(30)
	d.tell(f.pull(ann), f.holdsAll(ann), f.holdsAll(bob), f.holdsAll(cat))
	d.wait(0)
	a, b, c := len(d.wanted(ann, f)), len(d.wanted(bob, f)), len(d.wanted(cat, f))
	if min(a, b, c) == 0 || a+b+c == 30 {
		t.Fatalf("it asks for %d, %d and %d of 30 chunks", a, b, c)
	}
	d.serveFor(time.Second, f, ann, bob, cat)
	d.wantPulled(step.Broadcast, f)
	if got := d.everWanted(f, ann, bob, cat); !slices.Equal(got, upTo(30)) || len(d.sent) > 0 {
		t.Errorf("it asked for the chunks %v, and for %d ranges", got, len(d.sent))
	}
	d.wantIdle()
}

func TestAHolderIsAskedOnlyForWhatItHasAndHearsOfTheRest(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(4)
	d.tell(f.pull(), f.fetches(ann, 0, 3), f.fetches(bob, 1))
	d.serveFor(200*time.Millisecond, f, ann, bob)
	if a, b := d.everWanted(f, ann), d.everWanted(f, bob); !slices.Equal(a, []int{0, 3}) || !slices.Equal(b, []int{1}) {
		t.Errorf("it asked for %v and %v", a, b)
	}
	if got := d.shown(bob, f); !slices.Equal(got, []int{0, 1, 3}) {
		t.Errorf("it shows %v", got)
	}
}

func TestAPullAsksTheSourceAtOnceAndThenEveryNeighborAgainAndAgain(t *testing.T) {
	d, f := startOnLAN(t, ann, source), newFile(4)
	d.tell(f.pull())
	if d.wait(0); !d.lastHave(source, f).GetAsks() {
		t.Fatal("it has not asked the source")
	}
	for range 3 {
		d.reports = nil // they are lost
		d.waitUntil("it asks both", func() bool { return d.lastHave(ann, f).GetAsks() && d.lastHave(source, f).GetAsks() })
	}
}

func TestAWrongChunkInPiecesIsAskedOfAnother(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(1)
	d.tell(f.pull(), f.holdsAll(ann))
	d.wait(0)
	d.tell(f.holdsAll(bob))
	if d.send(ann, f, 0, flipped(f.data)); len(d.blobs) > 0 || d.counts["frames_rejected"] != 1 {
		t.Fatalf("it has %d blobs, and counted %v", len(d.blobs), d.counts)
	}
	if d.wait(moment); len(d.wanted(ann, f)) > 0 {
		t.Fatal("it asks the liar again at once")
	}
	d.serveFor(moment, f, bob)
	d.wantPulled(step.Broadcast, f)
}

func TestALateChunkIsAskedOfAnotherAndTheFirstToSendItWins(t *testing.T) {
	for _, winner := range []member.ID{ann, bob} {
		d, f := startOnLAN(t, ann, bob), newFile(1)
		d.tell(f.pull(), f.holdsAll(ann))
		d.wait(0)
		d.tell(f.holdsAll(bob))
		if d.wait(moment); len(d.wanted(bob, f)) > 0 {
			t.Fatal("it asks two before the first is late")
		}
		d.waitUntil("both are asked", func() bool { return len(d.everWanted(f, ann)) > 0 && len(d.wanted(bob, f)) > 0 })
		d.send(winner, f, 0, f.data)
		d.wantPulled(step.Broadcast, f)
		if d.wantIdle(); len(d.wanted(ann, f))+len(d.wanted(bob, f)) > 0 {
			t.Error("it did not withdraw the other want")
		}
	}
}

func TestASilentHolderDoesNotHoldUpAPull(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(30)
	d.tell(f.pull(), f.holdsAll(ann))
	d.wait(0)
	d.tell(f.holdsAll(bob))
	d.serveFor(3*time.Second, f, bob)
	d.wantPulled(step.Broadcast, f)
}

func TestAChunkIsAskedOfAnotherAtOnce(t *testing.T) {
	f := newFile(1)
	for name, event := range map[string]step.Event{
		"when the link goes down": step.LinkDown{Peer: ann}, "when its holder no longer has it": f.fetches(ann),
	} {
		t.Run(name, func(t *testing.T) {
			d := startOnLAN(t, ann, bob)
			d.tell(f.pull(), f.holdsAll(ann))
			d.wait(0)
			d.tell(f.holdsAll(bob), event)
			d.serveFor(moment, f, bob)
			d.wantPulled(step.Broadcast, f)
		})
	}
}

func TestAChunkThatLostAPieceIsAskedForAgain(t *testing.T) {
	d, f := startOnLAN(t, ann), newFile(1)
	d.tell(f.pull(), f.holdsAll(ann))
	d.wait(0)
	d.settle(ann, chunkID{f.blob, 0})
	d.tell(f.piece(ann, 0, f.data, 0, 100), f.piece(ann, 0, f.data, 200, len(f.data)))
	d.waitUntil("it repeats the want", func() bool { return len(d.wanted(ann, f)) > 0 })
	d.send(ann, f, 0, f.data)
	if d.wantPulled(step.Broadcast, f); d.counts["frames_rejected"] > 0 {
		t.Error("it took a loss for a lie")
	}
}

func TestStrayPiecesAreAcknowledgedAndSpoilNothing(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(1)
	d.tell(f.pull(), f.holdsAll(ann))
	d.wait(0)
	junk := make([]byte, payload.ChunkBytes+1)
	d.tell(f.piece(ann, 0, f.data, 0, 100),
		f.piece(bob, 0, junk[:len(f.data)], 100, 200), // from a member that was not asked
		f.piece(ann, 1, junk[:len(f.data)], 100, 200), // of another chunk
		f.piece(ann, 0, junk[:len(f.data)], 50, 200),  // out of place
		f.piece(ann, 0, junk, 0, len(junk)),           // too long
		f.piece(ann, 0, f.data, 100, len(f.data)))
	d.wantPulled(step.Broadcast, f)
	d.wait(0)
	if !slices.ContainsFunc(d.reports, func(s sent) bool { return s.to == bob && s.Report.Ack == 101 }) {
		t.Error("the stray piece still takes room in its sender's window")
	}
}

func TestAnOldMemberIsFollowedAndServedByRangesAndGetsNoReport(t *testing.T) {
	d, f := start(t), newFile(8)
	d.connect(viewWithOld(ann, cat), ann, bob, cat)
	d.tell(f.pull(ann), f.request(cat, 0, 8))
	d.wantSuppliers(f, ann)
	d.supply(ann, f, 0, 4)
	d.wait(500 * time.Millisecond)
	d.tell(f.holdsAll(bob))
	d.serveFor(time.Second, f, bob)
	d.wantPulled(step.Broadcast, f)
	d.wantServed(cat, f, 8)
	if slices.ContainsFunc(d.reports, func(s sent) bool { return s.to != bob }) {
		t.Error("an old member was sent a report")
	}
}

func TestOnlyTheLatestEarlyHavesOfAMemberAreKept(t *testing.T) {
	d, f := startOnLAN(t, ann, bob), newFile(1)
	d.tell(f.holdsAll(bob))
	for i := range 2000 {
		d.tell(f.named(i).holdsAll(ann))
	}
	d.tell(f.pull(), f.named(1).pull(), f.named(1999).pull())
	d.wait(0)
	if old, recent, others := d.wanted(ann, f.named(1)), d.wanted(ann, f.named(1999)), d.wanted(bob, f); len(old) > 0 || len(recent) == 0 || len(others) == 0 {
		t.Fatalf("it asks for %v of an old have, %v of a recent one, and %v of another member's", old, recent, others)
	}
}

func TestAReportIsReadOnlyWithinItsLimits(t *testing.T) {
	f := newFile(1)
	useful, idle := &transferpb.Have{Name: f.name(), Whole: true}, &transferpb.Have{Name: f.named(1).name()}
	for name, report := range map[string]*transferpb.Report{
		"too many haves":      {Haves: append(slices.Repeat([]*transferpb.Have{idle}, 1000), useful)},
		"too many wants":      {Wants: append(make([]*transferpb.Want, 1000), &transferpb.Want{Name: f.named(2).name()})},
		"too many bytes":      {Haves: []*transferpb.Have{useful, {Chunks: make([]byte, 512<<10)}}},
		"too many chunks":     {Haves: []*transferpb.Have{{Name: f.name(), Chunks: bytes.Repeat([]byte{1}, payload.MaxBytes/payload.ChunkBytes/8+1)}}},
		"too long a stream":   {Haves: []*transferpb.Have{{Name: &transferpb.Name{Blob: f.blob[:], Stream: make([]byte, 100)}, Whole: true}}},
		"malformed names":     {Haves: []*transferpb.Have{{Whole: true}}, Wants: []*transferpb.Want{{Name: &transferpb.Name{Blob: f.blob[:5]}}}},
		"an impossible chunk": {Wants: []*transferpb.Want{{Name: f.named(2).name(), Index: math.MaxUint32}}},
	} {
		t.Run(name, func(t *testing.T) {
			d := startOnLAN(t, ann)
			d.blobs[f.named(2).blob] = f.data
			d.tell(f.pull(), reportFrom(ann, report))
			if d.wait(moment); len(d.wanted(ann, f))+len(d.sent) > 0 {
				t.Fatalf("it asks for %v, and sent %d pieces", d.wanted(ann, f), len(d.sent))
			}
		})
	}
}

func TestMuchNewsLeavesInReportsThatTheReceiverReadsWhole(t *testing.T) {
	const bodies = 600
	teller, listener := startOnLAN(t, ann), startOnLAN(t, bob)
	var last step.Detached
	for seq := range uint64(bodies) {
		last = step.Detached{Seq: seq, Digest: sha256.Sum256([]byte("x"))}
		teller.tell(step.ShareBody{Detached: last, Body: []byte("x")})
	}
	teller.wait(500 * time.Millisecond)
	haves := 0
	for _, s := range teller.reports {
		haves += len(s.Report.Haves)
		listener.tell(frameFrom(bob, s.Frame))
	}
	listener.tell(step.PullBody{Detached: last, Source: source, Notify: step.PBFT})
	if listener.wait(0); haves != bodies || len(listener.wants[bob]) != 1 {
		t.Fatalf("it told of %d bodies, and the listener wants %v", haves, listener.wants[bob])
	}
}
