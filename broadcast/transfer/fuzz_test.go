package transfer_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// FuzzFrames hands two of a neighbor's frames to a machine that pulls and seeds a payload and a
// body each. It must still get the right bytes from an honest neighbor, and send only right ones.
func FuzzFrames(f *testing.F) {
	pulled, pulledBody, seededBody := newFile(2), newBody(1), newBody(2)
	seeded := pulled.named(1)
	inLog := &transferpb.Name{Blob: pulledBody.blob[:], Stream: pulledBody.Stream[:], Seq: pulledBody.Seq}
	for _, pair := range [][2]step.Frame{
		{pulled.piece(ann, 0, pulled.bytesOf(0), 0, 50), pulled.piece(ann, 0, pulled.bytesOf(0), 50, 100)},
		{pulledBody.piece(ann, 0, []byte("wrong"), 0, 2), pulledBody.piece(ann, 0, []byte("wrong"), 2, 5)},
		{frameFrom(ann, &transferpb.Frame{Blob: pulled.blob[:], Index: 1, Data: []byte("wrong")}), pulled.fetches(ann, 1)},
		{seeded.want(ann, 0, 1, 2), reportFrom(ann, &transferpb.Report{Ack: 3, Backlog: 500})},
		{seededBody.want(ann, 0), seededBody.holdsAll(ann)},
		{seeded.request(ann, 0, 2), pulled.request(ann, 1, 9)},
		{haveFrom(ann, &transferpb.Have{Name: inLog, Asks: true}), wantFrom(ann, inLog, 0)},
		{seeded.want(ann, 1), reportFrom(ann, &transferpb.Report{Wants: []*transferpb.Want{{Name: seeded.name(), Index: 1, Cancel: true}}})},
	} {
		f.Add(pair[0].Data, pair[1].Data, uint8(3))
	}
	f.Fuzz(func(t *testing.T, first, second []byte, pause uint8) {
		d := startOnLAN(t, ann, bob)
		d.blobs[seeded.blob] = seeded.data
		d.tell(pulled.pull(), pulledBody.pull(), step.Seed{Blob: seeded.blob, Manifest: seeded.manifest}, seededBody.seed())
		d.tell(pulled.holdsAll(ann), pulledBody.holdsAll(ann), seeded.fetches(ann), seededBody.fetches(ann))
		for _, data := range [][]byte{first, second} {
			d.wait(time.Duration(pause) * 10 * time.Millisecond)
			d.tell(step.Frame{From: ann, Data: data})
		}
		d.tell(pulled.holdsAll(bob), pulledBody.holdsAll(bob), seeded.want(bob, 0, 1))
		for range 20 {
			d.serveFor(2*moment, pulled, bob)
			d.serveFor(moment, pulledBody.file, bob)
			d.acknowledgeFor(moment, bob)
			d.wait(200 * time.Millisecond)
		}
		d.wantPulled(step.Broadcast, pulled)
		if got := told[step.BodyPulled](d, step.PBFT); len(got) != 1 || !bytes.Equal(got[0].Body, pulledBody.data) {
			t.Fatalf("it told of %d bodies, or of a wrong one", len(got))
		}
		d.wantReceived(bob, seeded, 0, 1)
		d.received(ann, pulled)
		d.received(ann, seeded)
		if d.wait(time.Minute); len(told[step.BodySpread](d, step.PBFT)) != 1 {
			t.Fatal("BodySpread was not told once")
		}
	})
}
