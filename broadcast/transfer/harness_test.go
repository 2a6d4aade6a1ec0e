package transfer_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/transfer"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// The tests see a machine as its driver and its neighbors do: through events, frames and
// the disk. They play every other member themselves.
var ann, bob, cat, self, source = member.ID{1}, member.ID{2}, member.ID{3}, member.ID{8}, member.ID{9}

// window is how many chunks a member asks for, or serves, as one range.
const window = 32

// file is a large payload, whose last chunk is short.
type file struct {
	blob     step.Blob
	data     []byte
	manifest *payload.Manifest
}

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return data
}

func newFile(chunks int) file {
	data := randomBytes(chunks*payload.ChunkBytes - 1000)
	return file{step.Blob{1}, data, payload.ManifestOf(data)}
}

// named is the same payload as another blob.
func (f file) named(n int) file {
	f.blob[len(f.blob)-1], f.blob[len(f.blob)-2] = byte(n), byte(n>>8)
	return f
}

func (f file) pull(from ...member.ID) step.Pull {
	return step.Pull{Blob: f.blob, Manifest: f.manifest, Source: source, From: from, Notify: step.Broadcast}
}

func (f file) bytesOf(index int) []byte {
	return f.data[index*payload.ChunkBytes : min((index+1)*payload.ChunkBytes, len(f.data))]
}

func (f file) chunk(from member.ID, index int) step.Frame {
	return frameFrom(from, &transferpb.Frame{Blob: f.blob[:], Index: uint32(index), Data: f.bytesOf(index)})
}

func (f file) request(from member.ID, first, end int) step.Frame {
	return frameFrom(from, &transferpb.Frame{Blob: f.blob[:], Index: uint32(first), End: uint32(end)})
}

func frameFrom(from member.ID, frame *transferpb.Frame) step.Frame {
	return step.Frame{From: from, Data: wire.Encode(frame)}
}

// disk is what outlives a restart.
type disk struct {
	step.Store
	blobs map[step.Blob][]byte
	keys  map[string][]byte
	log   map[step.Stream][]step.Delivery
}

func (d disk) Get(key []byte) ([]byte, bool) {
	value, ok := d.keys[string(key)]
	return value, ok
}

func (d disk) Delivered(stream step.Stream, seq uint64) (step.Delivery, bool) {
	for _, delivery := range d.log[stream] {
		if delivery.Seq >= seq {
			return delivery, true
		}
	}
	return step.Delivery{}, false
}

func (d disk) ReadBlob(blob step.Blob, offset int64, n int) []byte {
	data := d.blobs[blob]
	data = data[min(int(offset), len(data)):]
	return bytes.Clone(data[:min(n, len(data))])
}

type sent struct {
	*transferpb.Frame
	to member.ID
}

// driver runs one machine, and records what it does.
type driver struct {
	disk
	t       testing.TB
	machine step.Machine
	now     time.Duration

	// sent holds the frames that are not reports.
	sent, reports []sent
	// wants holds the chunks that each member is asked for and has not sent, oldest first.
	wants  map[member.ID][]chunkID
	notes  []step.Note
	counts map[string]uint64
	// flushed holds the blobs that the machine has waited for the disk to take.
	flushed map[step.Blob]bool
	// delivered holds those that the log has taken over, which a drop leaves alone.
	delivered map[step.Blob]bool
}

// start runs a machine whose neighbors have no connection yet. It follows them, as it does those on its host.
func start(t testing.TB, neighbors ...member.ID) *driver {
	d := &driver{
		t: t, counts: map[string]uint64{}, flushed: map[step.Blob]bool{}, delivered: map[step.Blob]bool{},
		disk: disk{blobs: map[step.Blob][]byte{}, keys: map[string][]byte{}, log: map[step.Stream][]step.Delivery{}},
	}
	d.restart()
	d.tell(step.Neighbors{IDs: neighbors})
	return d
}

// startAmongOld is start in a cluster whose other members know only ranges.
func startAmongOld(t testing.TB, neighbors ...member.ID) *driver {
	d := start(t, neighbors...)
	d.tell(viewWithOld(ann, bob, cat, source))
	return d
}

// viewWithOld has every member live. The given ones know only ranges.
func viewWithOld(old ...member.ID) *step.View {
	view := &step.View{}
	for _, id := range []member.ID{ann, bob, cat, self, source} {
		view.Members = append(view.Members, step.Member{ID: id, Live: true, RangesOnly: slices.Contains(old, id)})
	}
	return view
}

// restart puts a new machine on the same disk, in a cluster with f = 1.
func (d *driver) restart() {
	identity := &member.Identity{Cluster: &member.Cluster{Genesis: member.Genesis{Faults: 1}}}
	d.machine = transfer.New(step.Env{Self: self, Identity: identity, Store: d.disk, Rand: rand.New(rand.NewPCG(1, 2))})
	d.sent, d.reports, d.notes, d.wants = nil, nil, nil, map[member.ID][]chunkID{}
	d.tell(step.Start{})
}

func (d *driver) tell(events ...step.Event) {
	d.t.Helper()
	for _, event := range events {
		var out step.Output
		d.machine.Step(d.now, event, &out)
		for _, change := range out.Blobs {
			d.apply(change)
		}
		for _, write := range out.Writes {
			d.keys[string(write.Key)] = write.Value
		}
		for _, send := range slices.Concat(out.Early.Sends, out.Sends) {
			d.record(send.To, send.Data)
		}
		for _, note := range slices.Concat(out.Early.Notes, out.Notes) {
			if err := note.Check(); err != nil {
				d.t.Fatal(err)
			}
			d.notes = append(d.notes, note)
		}
		for _, count := range out.Counts {
			d.counts[count.Name] += count.Delta
		}
	}
}

func (d *driver) record(to member.ID, data []byte) {
	frame := &transferpb.Frame{}
	if !wire.Decode(data, frame) || to.IsZero() {
		d.t.Fatalf("it sent %x to %v", data, to)
	}
	if frame.Report == nil {
		d.sent = append(d.sent, sent{frame, to})
		return
	}
	d.reports = append(d.reports, sent{frame, to})
	for _, want := range frame.Report.Wants {
		id := chunkID{step.Blob(want.Name.Blob), int(want.Index)}
		if d.settle(to, id); !want.Cancel {
			d.wants[to] = append(d.wants[to], id)
		}
	}
}

func (d *driver) apply(change step.BlobChange) {
	switch old := d.blobs[change.Blob]; change.Op {
	case step.BlobWrite:
		old = append(old, make([]byte, max(int(change.Offset)+len(change.Data)-len(old), 0))...)
		copy(old[change.Offset:], change.Data)
		d.blobs[change.Blob] = old
	case step.BlobRename:
		d.blobs[change.To] = old
		delete(d.blobs, change.Blob)
	case step.BlobFlush:
		d.flushed[change.Blob] = true
	case step.BlobDrop:
		if !d.delivered[change.Blob] {
			delete(d.blobs, change.Blob)
		}
	default:
		d.t.Fatalf("it asked for blob operation %d", change.Op)
	}
}

// wait lets time pass, with a Tick at each deadline.
func (d *driver) wait(length time.Duration) {
	d.t.Helper()
	end := d.now + length
	for ticks := 0; d.machine.Deadline() <= end; ticks++ {
		if ticks > 100_000 {
			d.t.Fatalf("the machine spins at %v", d.now)
		}
		d.now = max(d.now, d.machine.Deadline())
		d.tell(step.Tick{})
	}
	d.now = end
}

// asked returns the range of f that the member is asked for. It is empty once withdrawn.
func (d *driver) asked(of member.ID, f file) (first, end int) {
	for _, s := range slices.Backward(d.sent) {
		if s.to == of && step.Blob(s.Blob) == f.blob && len(s.Data) == 0 {
			return int(s.Index), int(s.End)
		}
	}
	return 0, 0
}

// suppliers lists who is asked for a range of f.
func (d *driver) suppliers(f file) (ids []member.ID) {
	for _, id := range []member.ID{ann, bob, cat} {
		if first, end := d.asked(id, f); end > first {
			ids = append(ids, id)
		}
	}
	return ids
}

func (d *driver) wantSuppliers(f file, want ...member.ID) {
	d.t.Helper()
	if got := d.suppliers(f); !slices.Equal(got, want) {
		d.t.Fatalf("at %v it asks %v, want %v", d.now, got, want)
	}
}

// have is how many chunks of f are on the disk.
func (d *driver) have(f file) (n int) {
	data, whole := d.blobs[f.blob]
	if !whole {
		data = d.blobs[f.blob.Partial()]
	}
	for i := 0; i*payload.ChunkBytes < len(data); i++ {
		if bytes.HasPrefix(data[i*payload.ChunkBytes:], f.bytesOf(i)) {
			n++
		}
	}
	return n
}

// supply sends the chunks [first, end).
func (d *driver) supply(from member.ID, f file, first, end int) {
	d.t.Helper()
	for i := first; i < end; i++ {
		d.tell(f.chunk(from, i))
	}
}

// answer sends the next chunk if the member is asked for it, and reports whether it was.
func (d *driver) answer(from member.ID, f file) bool {
	d.t.Helper()
	_, end := d.asked(from, f)
	next := d.have(f)
	if next < end {
		d.tell(f.chunk(from, next))
	}
	return next < end
}

// wantServed checks that the member has been sent the first n chunks of f, once each and in order.
func (d *driver) wantServed(to member.ID, f file, n int) {
	d.t.Helper()
	got := 0
	for _, s := range d.sent {
		if s.to == to && step.Blob(s.Blob) == f.blob && len(s.Data) > 0 {
			if int(s.Index) != got || !bytes.Equal(s.Data, f.bytesOf(got)) {
				d.t.Fatalf("in place of chunk %d it sent one numbered %d, or other bytes", got, s.Index)
			}
			got++
		}
	}
	if got != n {
		d.t.Fatalf("it sent %v %d chunks, want %d", to, got, n)
	}
}

func (d *driver) chunksSent(to member.ID) (n int) {
	for _, s := range d.sent {
		if s.to == to && len(s.Data) > 0 {
			n++
		}
	}
	return n
}

// told returns the notes of one type for a machine.
func told[E step.Event](d *driver, to step.Proto) (events []E) {
	for _, note := range d.notes {
		if event, ok := note.Event.(E); ok && note.To == to {
			events = append(events, event)
		}
	}
	return events
}

// wantPulled checks that f is whole and flushed, and that the machine has been told so once.
func (d *driver) wantPulled(to step.Proto, f file) {
	d.t.Helper()
	if !bytes.Equal(d.blobs[f.blob], f.data) || !d.flushed[f.blob] {
		d.t.Fatalf("the disk has %d of %d bytes, or wrong ones; flushed: %v", len(d.blobs[f.blob]), len(f.data), d.flushed[f.blob])
	}
	if got := told[step.Pulled](d, to); !slices.Equal(got, []step.Pulled{{Blob: f.blob}}) {
		d.t.Fatalf("%v was told Pulled of %v", to, got)
	}
}

// wantIdle checks that the machine sends nothing more, and comes to want no Tick.
func (d *driver) wantIdle() {
	d.t.Helper()
	d.wait(0)
	before := len(d.sent) + len(d.reports)
	if d.wait(2 * time.Minute); len(d.sent)+len(d.reports) > before || d.machine.Deadline() != step.Never {
		d.t.Fatalf("it sent %d more frames, and wants a Tick at %v", len(d.sent)+len(d.reports)-before, d.machine.Deadline())
	}
}
