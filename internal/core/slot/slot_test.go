package slot_test

import (
	"bytes"
	"reflect"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

var (
	world    = sim.New(sim.Config{})
	ann, bob = member.Certify(world.Cluster, world.Authority, sim.Key(0)), member.Certify(world.Cluster, world.Authority, sim.Key(1))
	body     = []byte("body")
)

// header is a stream's first, with every field set, after edits.
func header(edits ...func(*slot.Header)) slot.Header {
	h := slot.Header{Guarantee: step.Reliable, Boot: 2, Nonce: 3, Epoch: 4, Seq: 1, Plan: []byte("plan"), AfterStream: step.Stream{5}, AfterSeq: 6}
	for _, edit := range edits {
		edit(&h)
	}
	return h
}

func TestAHeaderIsReadAsItWasSignedWithOrWithoutItsBody(t *testing.T) {
	signed := slot.Sign(ann, header(), body)
	for _, batch := range []*broadcastpb.Batch{signed.Batch(body), signed.Batch(nil)} {
		if read := slot.Read(batch); !reflect.DeepEqual(read, signed) || read.Source != ann.ID() || !read.Verify(world.Cluster) {
			t.Errorf("signed %+v, read %+v", signed, read)
		}
	}
}

func TestTheSignatureCoversTheHeaderTheBodyAndTheCluster(t *testing.T) {
	signed := slot.Sign(ann, header(), body)
	otherHeader, otherSigner, bothBodies := signed.Batch(body), *signed, signed.Batch(nil)
	otherHeader.Header = slot.Sign(ann, header(func(h *slot.Header) { h.Plan = nil }), body).Encoded
	otherSigner.SignAs(bob)
	bothBodies.Body = []byte("other")
	for name, batch := range map[string]*broadcastpb.Batch{
		"another header": otherHeader, "another body": signed.Batch([]byte("other")), "another signer": otherSigner.Batch(body),
		"another body beside the true digest": bothBodies,
	} {
		if slot.Read(batch).Verify(world.Cluster) {
			t.Errorf("it holds with %s", name)
		}
	}
	if signed.Verify(sim.New(sim.Config{Faults: 2}).Cluster) {
		t.Error("it holds in another cluster")
	}
}

func TestAMalformedBatchIsNotRead(t *testing.T) {
	type pb = broadcastpb.Header
	with := func(edit func(*pb, *broadcastpb.Batch)) *broadcastpb.Batch {
		batch, h := slot.Sign(ann, header(), body).Batch(nil), &pb{}
		wire.Decode(batch.Header, h)
		batch.Header = nil
		edit(h, batch)
		batch.Header = append(wire.Encode(h), batch.Header...)
		return batch
	}
	if slot.Read(with(func(h *pb, _ *broadcastpb.Batch) { h.Seq, h.Boot, h.AfterSeq = slot.MaxSeq, slot.MaxSeq, slot.MaxSeq })) == nil {
		t.Error("the highest numbers are refused")
	}
	for name, edit := range map[string]func(*pb, *broadcastpb.Batch){
		"a short source":         func(h *pb, _ *broadcastpb.Batch) { h.Source = h.Source[1:] },
		"number zero":            func(h *pb, _ *broadcastpb.Batch) { h.Seq = 0 },
		"too high a number":      func(h *pb, _ *broadcastpb.Batch) { h.Seq = slot.MaxSeq + 1 },
		"too high a boot":        func(h *pb, _ *broadcastpb.Batch) { h.Boot = slot.MaxSeq + 1 },
		"too late a forerunner":  func(h *pb, _ *broadcastpb.Batch) { h.AfterSeq = slot.MaxSeq + 1 },
		"the ordered guarantee":  func(h *pb, _ *broadcastpb.Batch) { h.Guarantee = uint32(step.Ordered) },
		"a guarantee that wraps": func(h *pb, _ *broadcastpb.Batch) { h.Guarantee = 256 + uint32(step.Signed) },
		"a long header":          func(h *pb, _ *broadcastpb.Batch) { h.Plan = bytes.Repeat([]byte{1}, 160) },
		"stray bytes":            func(_ *pb, b *broadcastpb.Batch) { b.Header = []byte{0xff} },
		"a short signature":      func(_ *pb, b *broadcastpb.Batch) { b.Signature = b.Signature[1:] },
		"a short digest":         func(_ *pb, b *broadcastpb.Batch) { b.BodyDigest = b.BodyDigest[1:] },
	} {
		if slot.Read(with(edit)) != nil {
			t.Errorf("a batch with %s is read", name)
		}
	}
}

func TestOnlyAStreamsFirstBatchNamesTheOneBefore(t *testing.T) {
	second := slot.Sign(ann, header(func(h *slot.Header) { h.Seq = 2 }), body)
	if read := slot.Read(second.Batch(nil)); read.AfterSeq != 0 || read.AfterStream != (step.Stream{}) {
		t.Errorf("read %+v", read.Header)
	}
}

func TestAConflictIsTwoDifferentBatchesThatOneSourceSignedForOnePlace(t *testing.T) {
	first, other := slot.Sign(ann, header(), body), []byte("other")
	forged := slot.Sign(ann, header(), other)
	forged.SignAs(bob)
	edited := func(edit func(*slot.Header)) *broadcastpb.Batch {
		return slot.Sign(ann, header(edit), other).Batch(nil)
	}
	for name, c := range map[string]struct {
		second  *broadcastpb.Batch
		refusal string
	}{
		"another body":      {slot.Sign(ann, header(), other).Batch(other), ""},
		"another plan":      {slot.Sign(ann, header(func(h *slot.Header) { h.Plan = nil }), body).Batch(nil), ""},
		"the same batch":    {first.Batch(body), "are the same"},
		"another source":    {slot.Sign(bob, header(), other).Batch(nil), "same place"},
		"another number":    {edited(func(h *slot.Header) { h.Seq++ }), "same place"},
		"another boot":      {edited(func(h *slot.Header) { h.Boot++ }), "same place"},
		"another nonce":     {edited(func(h *slot.Header) { h.Nonce++ }), "same place"},
		"another epoch":     {edited(func(h *slot.Header) { h.Epoch++ }), "same place"},
		"another guarantee": {edited(func(h *slot.Header) { h.Guarantee = step.Signed }), "same place"},
		"a forgery":         {forged.Batch(nil), "signature"},
		"nothing":           {nil, "malformed"},
	} {
		for _, proof := range []*broadcastpb.Equivocation{{First: first.Batch(nil), Second: c.second}, {First: c.second, Second: first.Batch(nil)}} {
			a, b, err := slot.Conflict(world.Cluster, proof)
			if c.refusal == "" && (err != nil || a.Source != ann.ID() || a.Digest == b.Digest) ||
				c.refusal != "" && (err == nil || !strings.Contains(err.Error(), c.refusal)) {
				t.Errorf("with %s: %v", name, err)
			}
		}
	}
}
