package transfer_test

import (
	"math"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

func TestARequestIsServedUpToAWindowAndAnExtensionRepeatsNothing(t *testing.T) {
	d, f := start(t), newFile(40)
	d.blobs[f.blob] = f.data
	d.tell(f.request(ann, 0, 3), f.request(bob, 0, math.MaxInt32), f.request(cat, math.MaxInt32-1, math.MaxInt32))
	d.wantServed(ann, f, 3)
	d.wantServed(bob, f, window)
	d.wantServed(cat, f, 0)
	d.tell(frameFrom(bob, &transferpb.Frame{Blob: f.blob[:], Index: 16, End: 48, Extend: true}))
	d.wantServed(bob, f, 40)
	if got := d.counts["chunk_bytes_sent"]; got < 42*payload.ChunkBytes || got > 44*payload.ChunkBytes {
		t.Errorf("it counted %d bytes for 43 chunks", got)
	}
	d.wantIdle()
}

func TestARequestThatIsNoExtensionIsServedAnew(t *testing.T) {
	d, f := start(t), newFile(4)
	d.blobs[f.blob] = f.data
	if d.tell(f.request(ann, 0, 4), f.request(ann, 1, 4)); d.chunksSent(ann) != 7 {
		t.Fatalf("it sent %d chunks", d.chunksSent(ann))
	}
}

func TestChunksArePassedOnAsTheyArrive(t *testing.T) {
	d, f := start(t, ann), newFile(8)
	d.tell(f.request(cat, 0, 5), f.pull(ann))
	d.supply(ann, f, 0, 2)
	d.tell(f.request(bob, 0, 8))
	for have := 2; have < 8; have++ {
		d.wantServed(bob, f, have)
		d.wantServed(cat, f, min(have, 5))
		d.tell(f.chunk(ann, have))
	}
	d.wantServed(bob, f, 8)
}

func TestARequestWaitsForTheSourcesOwnUpload(t *testing.T) {
	d, f := start(t), newFile(4)
	d.tell(f.request(ann, 0, 4))
	d.wait(5 * time.Second)
	d.blobs[f.blob] = f.data
	d.wait(100 * time.Millisecond)
	d.wantServed(ann, f, 4)
}

func TestARequestEnds(t *testing.T) {
	f := newFile(4)
	for name, end := range map[string]func(*driver){
		"when it is withdrawn":    func(d *driver) { d.tell(f.request(ann, 0, 0)) },
		"when its link goes down": func(d *driver) { d.tell(step.LinkDown{Peer: ann}) },
		"when it is old":          func(d *driver) { d.wait(17 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			d := start(t)
			d.tell(step.LinkUp{Peer: ann}, f.request(ann, 0, 4))
			end(d)
			d.tell(f.request(bob, 0, 4))
			d.blobs[f.blob] = f.data
			d.wait(time.Second)
			d.wantServed(ann, f, 0)
			d.wantServed(bob, f, 4)
		})
	}
}

func TestAMemberHas64RequestsWaitingAndAnyNumberServed(t *testing.T) {
	d, f := start(t), newFile(1)
	for i := range 100 {
		d.tell(f.named(i).request(ann, 0, 1))
	}
	d.tell(f.named(99).request(bob, 0, 1))
	for i := range 100 {
		d.blobs[f.named(i).blob] = f.data
		d.tell(f.named(i).request(cat, 0, 1))
	}
	d.wait(time.Second)
	if a, b, c := d.chunksSent(ann), d.chunksSent(bob), d.chunksSent(cat); a != 64 || b != 1 || c != 100 {
		t.Fatalf("it served %d, %d and %d, want 64, 1 and 100", a, b, c)
	}
}

func TestOneMemberIsServedAtALimitedRate(t *testing.T) {
	const burst = 64 << 20 / payload.ChunkBytes
	d, f := start(t), newFile(window)
	d.blobs[f.blob] = f.data
	served := 0
	for range burst/window + 5 {
		d.tell(f.request(ann, 0, window))
		served, d.sent = served+d.chunksSent(ann), nil
	}
	if served < burst || served > burst+1 { // the last may be on credit
		t.Fatalf("it served %d chunks in no time, want %d", served, burst)
	}
	d.tell(f.request(bob, 0, window))
	d.wantServed(bob, f, window)
	d.wait(50 * time.Millisecond)
	d.wantServed(ann, f, window)
}
