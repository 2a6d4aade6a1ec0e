package transfer_test

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// This file plays the neighbors' part in a swarm.

// moment is long enough for news to reach every neighbor, and too short for a request to be late.
const moment = 20 * time.Millisecond

type chunkID struct {
	blob  step.Blob
	index int
}

// startOnLAN runs a machine whose neighbors are on other hosts, and know swarms.
func startOnLAN(t testing.TB, neighbors ...member.ID) *driver {
	d := start(t)
	d.connect(viewWithOld(), neighbors...)
	return d
}

func (d *driver) connect(view *step.View, neighbors ...member.ID) {
	d.tell(view, step.Neighbors{IDs: neighbors})
	for _, id := range neighbors {
		d.tell(step.LinkUp{Peer: id})
	}
	d.wait(time.Second)
}

// body is a detached body, which travels as a file of one chunk.
type body struct {
	file
	step.Detached
}

func newBody(seq uint64) body {
	data := randomBytes(20_000 + int(seq))
	name := step.Detached{Stream: step.Stream{7}, Seq: seq, Digest: sha256.Sum256(data)}
	return body{file{blob: name.Blob(), data: data}, name}
}

func (b body) pull() step.PullBody {
	return step.PullBody{Detached: b.Detached, Source: source, Notify: step.PBFT}
}

func (b body) seed() step.ShareBody {
	return step.ShareBody{Detached: b.Detached, Body: b.data, Notify: step.PBFT}
}

func (f file) name() *transferpb.Name { return &transferpb.Name{Blob: f.blob[:]} }

func reportFrom(from member.ID, report *transferpb.Report) step.Frame {
	return frameFrom(from, &transferpb.Frame{Report: report})
}

func haveFrom(from member.ID, haves ...*transferpb.Have) step.Frame {
	return reportFrom(from, &transferpb.Report{Haves: haves})
}

func (f file) holdsAll(from member.ID) step.Frame {
	return haveFrom(from, &transferpb.Have{Name: f.name(), Whole: true})
}

// fetches says that a member has these chunks, and asks to hear of the others.
func (f file) fetches(from member.ID, chunks ...int) step.Frame {
	set := make([]byte, len(f.data)/payload.ChunkBytes/8+1)
	for _, i := range chunks {
		set[i/8] |= 1 << (i % 8)
	}
	return haveFrom(from, &transferpb.Have{Name: f.name(), Chunks: set, Asks: true})
}

func wantFrom(from member.ID, name *transferpb.Name, chunks ...int) step.Frame {
	report := &transferpb.Report{}
	for _, i := range chunks {
		report.Wants = append(report.Wants, &transferpb.Want{Name: name, Index: uint32(i)})
	}
	return reportFrom(from, report)
}

func (f file) want(from member.ID, chunks ...int) step.Frame {
	return wantFrom(from, f.name(), chunks...)
}

// piece carries the bytes [offset, end) of data, which its sender says is a chunk of f.
func (f file) piece(from member.ID, index int, data []byte, offset, end int) step.Frame {
	return frameFrom(from, &transferpb.Frame{
		Blob: f.blob[:], Index: uint32(index), Data: data[offset:end], Offset: uint32(offset), Size: uint32(len(data)), Serial: uint64(1 + offset),
	})
}

func upTo(n int) (numbers []int) {
	for i := range n {
		numbers = append(numbers, i)
	}
	return numbers
}

func flipped(data []byte) []byte {
	data = bytes.Clone(data)
	data[len(data)/2] ^= 1
	return data
}

func (d *driver) settle(of member.ID, id chunkID) {
	d.wants[of] = slices.DeleteFunc(d.wants[of], func(other chunkID) bool { return other == id })
}

// wanted lists the chunks of f that the machine awaits from a member.
func (d *driver) wanted(of member.ID, f file) (chunks []int) {
	for _, id := range d.wants[of] {
		if id.blob == f.blob {
			chunks = append(chunks, id.index)
		}
	}
	return chunks
}

// everWanted lists in order the chunks that the members were asked for, once for each time.
func (d *driver) everWanted(f file, of ...member.ID) (chunks []int) {
	for _, s := range d.reports {
		for _, want := range s.Report.Wants {
			if slices.Contains(of, s.to) && step.Blob(want.Name.Blob) == f.blob && !want.Cancel {
				chunks = append(chunks, int(want.Index))
			}
		}
	}
	slices.Sort(chunks)
	return chunks
}

// send answers a want with data, in two pieces.
func (d *driver) send(from member.ID, f file, index int, data []byte) {
	d.settle(from, chunkID{f.blob, index})
	d.tell(f.piece(from, index, data, 0, len(data)/2), f.piece(from, index, data, len(data)/2, len(data)))
}

// serveFor has each of the members send one wanted chunk every 10 ms.
func (d *driver) serveFor(length time.Duration, f file, members ...member.ID) {
	for end := d.now + length; d.now < end; {
		d.wait(10 * time.Millisecond)
		for _, id := range members {
			if chunks := d.wanted(id, f); len(chunks) > 0 {
				d.send(id, f, chunks[0], f.bytesOf(chunks[0]))
			}
		}
	}
}

// lastHave returns what a member was last told of f, or nil.
func (d *driver) lastHave(to member.ID, f file) *transferpb.Have {
	for _, s := range slices.Backward(d.reports) {
		for _, have := range slices.Backward(s.Report.Haves) {
			if s.to == to && step.Blob(have.Name.Blob) == f.blob {
				return have
			}
		}
	}
	return nil
}

// shown lists the chunks of f that a member was last told the machine has.
func (d *driver) shown(to member.ID, f file) (chunks []int) {
	have := d.lastHave(to, f)
	for i, set := 0, have.GetChunks(); i*payload.ChunkBytes < len(f.data); i++ {
		if have.GetWhole() || i/8 < len(set) && set[i/8]>>(i%8)&1 != 0 {
			chunks = append(chunks, i)
		}
	}
	return chunks
}

// acknowledgeFor has the members acknowledge, every 5 ms, all that they have been sent.
func (d *driver) acknowledgeFor(length time.Duration, members ...member.ID) {
	for end, seen := d.now+length, 0; d.now < end; {
		d.wait(5 * time.Millisecond)
		for _, s := range d.sent[seen:] {
			if seen++; s.Serial > 0 && slices.Contains(members, s.to) {
				d.tell(reportFrom(s.to, &transferpb.Report{Ack: s.Serial}))
			}
		}
	}
}

// received lists the chunks of f that a member has been sent whole, in pieces. It checks their bytes.
func (d *driver) received(to member.ID, f file) (chunks []int) {
	d.t.Helper()
	var data []byte
	for _, s := range d.sent {
		if s.to != to || s.Serial == 0 || step.Blob(s.Blob) != f.blob {
			continue
		}
		if s.Offset == 0 {
			data = data[:0]
		}
		want := f.bytesOf(int(s.Index))
		if data = append(data, s.Data...); int(s.Size) != len(want) || int(s.Offset)+len(s.Data) != len(data) || !bytes.HasPrefix(want, data) {
			d.t.Fatalf("the piece at %d of chunk %d is wrong, or out of place", s.Offset, s.Index)
		}
		if len(data) == len(want) {
			chunks = append(chunks, int(s.Index))
		}
	}
	return chunks
}

func (d *driver) wantReceived(to member.ID, f file, want ...int) {
	d.t.Helper()
	if got := d.received(to, f); !slices.Equal(got, want) {
		d.t.Fatalf("it sent %v the chunks %v, want %v", to, got, want)
	}
}

func (d *driver) bytesSent(to ...member.ID) (n int) {
	for _, s := range d.sent {
		if slices.Contains(to, s.to) {
			n += len(s.Data)
		}
	}
	return n
}

// waitUntil lets time pass until a condition holds.
func (d *driver) waitUntil(what string, holds func() bool) {
	d.t.Helper()
	for end := d.now + time.Minute; !holds(); d.wait(5 * time.Millisecond) {
		if d.now > end {
			d.t.Fatalf("it waited in vain until %s", what)
		}
	}
}
