package transfer_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

func TestOnlyABodyThatMatchesItsDigestIsPulledAndPassedOn(t *testing.T) {
	d, b := startOnLAN(t, ann, bob, cat), newBody(1)
	d.tell(b.pull(), b.holdsAll(ann))
	d.wait(0)
	d.send(ann, b.file, 0, flipped(b.data))
	d.tell(b.want(cat, 0))
	if d.wait(0); len(told[step.BodyPulled](d, step.PBFT))+len(d.sent) > 0 {
		t.Fatal("it took a wrong body")
	}
	d.tell(b.holdsAll(bob))
	d.serveFor(2*moment, b.file, bob)
	if got := told[step.BodyPulled](d, step.PBFT); len(got) != 1 || got[0].Detached != b.Detached || !bytes.Equal(got[0].Body, b.data) {
		t.Fatalf("it told of %d bodies, or of a wrong one", len(got))
	}
	d.waitUntil("a neighbor hears of it", func() bool { return len(d.shown(cat, b.file)) > 0 })
	d.tell(b.want(cat, 0))
	d.acknowledgeFor(moment, cat)
	d.wantReceived(cat, b.file, 0)
	if d.tell(b.pull()); len(told[step.BodyPulled](d, step.PBFT)) != 2 || len(d.blobs) > 0 {
		t.Error("a second pull was not answered from memory")
	}
	d.wantIdle()
}

func TestABodyThatNobodyHasStarvesUntilItIsAbandoned(t *testing.T) {
	d, b := startOnLAN(t, ann), newBody(1)
	overdue := b.pull()
	overdue.Overdue = true
	d.tell(overdue)
	if d.wait(moment); !d.lastHave(ann, b.file).GetAsks() || d.lastHave(ann, b.file).Name.Seq != b.Seq {
		t.Fatalf("of an overdue body it asked %v", d.lastHave(ann, b.file))
	}
	d.waitUntil("it tells Starved", func() bool { return len(told[step.Starved](d, step.PBFT)) > 0 })
	d.tell(step.Abandon{Blob: b.blob}, b.chunk(ann, 0))
	if d.wantIdle(); len(told[step.BodyPulled](d, step.PBFT)) > 0 {
		t.Error("it pulled an abandoned body")
	}
}

func TestABodyIsServedFromMemoryUntilSoonAfterItIsAbandoned(t *testing.T) {
	b := newBody(1)
	share, abandon := step.ShareBody{Detached: b.Detached, Body: b.data}, step.Abandon{Blob: b.blob}
	for name, events := range map[string][]step.Event{
		"pulled":                  {b.pull(), b.chunk(ann, 0)},
		"seeded":                  {b.seed()},
		"shared":                  {share},
		"shared during its pull":  {b.pull(), share},
		"pulled while it lingers": {share, abandon, b.pull()},
		"shared while it lingers": {share, abandon, share},
	} {
		t.Run(name, func(t *testing.T) {
			d := startOnLAN(t, ann, bob)
			d.tell(events...)
			d.wait(time.Minute)
			d.tell(b.want(ann, 0))
			d.acknowledgeFor(moment, ann)
			d.wantReceived(ann, b.file, 0)
			d.tell(abandon)
			d.wantIdle()
			d.tell(b.want(bob, 0))
			d.acknowledgeFor(moment, bob)
			d.wantReceived(bob, b.file)
		})
	}
}

func TestABodyIsServedFromTheLogOnlyUnderItsOwnName(t *testing.T) {
	logged, forged := newBody(5), newBody(5)
	forged.Digest[0]++
	forged.blob = forged.Blob()
	for name, b := range map[string]body{"logged": logged, "trimmed": newBody(4), "to come": newBody(6), "another digest": forged} {
		t.Run(name, func(t *testing.T) {
			d := startOnLAN(t, ann)
			d.log[logged.Stream] = []step.Delivery{{Stream: logged.Stream, Seq: logged.Seq, Body: logged.data}}
			inLog := &transferpb.Name{Blob: b.blob[:], Stream: b.Stream[:], Seq: b.Seq}
			d.tell(haveFrom(ann, &transferpb.Have{Name: inLog, Asks: true}))
			d.wait(moment)
			shown := d.shown(ann, b.file)
			d.tell(wantFrom(ann, inLog, 0, 1))
			d.acknowledgeFor(moment, ann)
			var want []int
			if name == "logged" {
				want = []int{0}
			}
			if d.wantReceived(ann, b.file, want...); !slices.Equal(shown, want) {
				t.Errorf("it showed %v", shown)
			}
		})
	}
}
