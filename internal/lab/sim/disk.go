package sim

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// Disk is a member's store. Like a write-ahead log, it loses a suffix of the
// unsynced commits in a power cut.
type Disk struct {
	boot    uint64
	records [step.Protos][]record // each sorted by key
	blobs   map[step.Blob]blob

	log        []step.Delivery
	streams    map[step.Stream][]int // places in log
	trimmed    int
	durableLog int

	// unsynced holds the commits numbered after synced.
	unsynced []commit
	synced   int
	// damaged says that a bit of the database has flipped.
	damaged bool

	// marks and losses lie outside the data.
	marks  [step.Protos]mark
	losses uint64
}

// mark is a machine's step.Output.Mark. The daemon syncs the marks when it starts and then once
// a second, so a power cut can take a value back to synced.
type mark struct {
	value, synced []byte
	setAt         time.Duration
	// stale says that a power cut has taken the last value.
	stale bool
}

func (k *mark) set(now time.Duration, value []byte) {
	if now/time.Second > k.setAt/time.Second {
		k.synced = k.value
	}
	k.value, k.setAt, k.stale = value, now, false
}

// Mark returns a machine's mark.
func (d *Disk) Mark(p step.Proto) []byte { return d.marks[p].value }

// MarksStale reports whether a power cut has left the data ahead of a mark.
func (d *Disk) MarksStale() bool {
	return slices.ContainsFunc(d.marks[:], func(k mark) bool { return k.stale })
}

// LoseMarks removes the machines' marks, and leaves the data.
func (d *Disk) LoseMarks() { clear(d.marks[:]) }

func (d *Disk) syncMarks() {
	for p := range d.marks {
		d.marks[p].synced = d.marks[p].value
	}
}

func (d *Disk) loseRecentMarks(now time.Duration, chance *rand.Rand) {
	for p := range d.marks {
		if k := &d.marks[p]; !bytes.Equal(k.value, k.synced) && now/time.Second == k.setAt/time.Second && chance.IntN(2) == 0 {
			k.value, k.stale = k.synced, true
		}
	}
}

type record struct{ key, value []byte }

type blob struct {
	data         []byte
	kept, logged bool
}

// commit is what it takes to undo a step.
type commit struct {
	proto     step.Proto
	before    []record // a nil value: the key was absent
	blobs     map[step.Blob]blob
	logBefore int
}

func newDisk() *Disk {
	return &Disk{blobs: map[step.Blob]blob{}, streams: map[step.Stream][]int{}}
}

// Backup copies the durable part of the disk.
func (d *Disk) Backup() *Disk {
	c := *d
	c.blobs, c.log, c.unsynced = maps.Clone(d.blobs), slices.Clone(d.log), slices.Clone(d.unsynced)
	c.streams = map[step.Stream][]int{}
	for s, places := range d.streams {
		c.streams[s] = slices.Clone(places)
	}
	for p := range c.records {
		c.records[p] = slices.Clone(d.records[p])
	}
	c.rollBack(0)
	maps.DeleteFunc(c.blobs, func(name step.Blob, _ blob) bool { return name.IsPartial() })
	return &c
}

// Trim plays retention: the machines can read back only the last keep deliveries.
func (d *Disk) Trim(keep int) {
	for ; d.trimmed < d.durableLog && (d.trimmed < d.durableLog-keep || d.log[d.trimmed].Joined); d.trimmed++ {
		delete(d.blobs, d.log[d.trimmed].Blob)
	}
}

// Trimmed is how many of the log's first deliveries Trim has removed.
func (d *Disk) Trimmed() int { return d.trimmed }

// Size is the number of bytes in the data: keys, retained deliveries and blobs.
func (d *Disk) Size() (n int) {
	for p := range d.records {
		n += d.Bytes(step.Proto(p))
	}
	for _, delivery := range d.log[d.trimmed:] {
		n += len(delivery.Body) + len(delivery.Proof)
	}
	for _, b := range d.blobs {
		n += len(b.data)
	}
	return n
}

// Blob returns a blob's bytes.
func (d *Disk) Blob(name step.Blob) []byte { return d.blobs[name].data }

// Upload stores a blob as the daemon does before it calls Publish.
func (d *Disk) Upload(name step.Blob, data []byte) { d.blobs[name] = blob{data: data} }

// Bytes is the size of one machine's keys and values.
func (d *Disk) Bytes(p step.Proto) (n int) {
	for _, r := range d.records[p] {
		n += len(r.key) + len(r.value)
	}
	return n
}

// apply makes a step's changes visible, and returns the number of the last commit.
func (d *Disk) apply(p step.Proto, out *step.Output) int {
	c := commit{proto: p, logBefore: len(d.log)}
	if out.Persists() && len(d.blobs) > 0 {
		c.blobs = maps.Clone(d.blobs)
	}
	for _, change := range out.Blobs {
		d.changeBlob(change)
	}
	for _, w := range out.Writes {
		if w.End == nil {
			c.before = append(c.before, record{w.Key, d.set(p, w.Key, w.Value)})
			continue
		}
		from, _ := d.find(p, w.Key)
		to, _ := d.find(p, w.End)
		c.before = append(c.before, d.records[p][from:max(from, to)]...)
		d.records[p] = slices.Delete(d.records[p], from, max(from, to))
	}
	for _, delivery := range out.Deliveries {
		if b, ok := d.blobs[delivery.Blob]; ok {
			d.blobs[delivery.Blob] = blob{b.data, true, true}
		}
		if key := delivery.BodyKey; key != nil {
			held := d.set(p, key, nil)
			if !bytes.Equal(held, delivery.Body) {
				panic("a delivery's body is not under the key that it names")
			}
			c.before = append(c.before, record{key, held})
		}
		if delivery.Lost == 0 {
			d.streams[delivery.Stream] = append(d.streams[delivery.Stream], len(d.log))
		}
		d.log = append(d.log, delivery)
	}
	if out.Persists() {
		d.unsynced = append(d.unsynced, c)
	}
	return d.synced + len(d.unsynced)
}

func (d *Disk) changeBlob(c step.BlobChange) {
	b, exists := d.blobs[c.Blob]
	switch {
	case c.Op == step.BlobWrite:
		// Copies of the disk share the arrays of all but the partial blobs.
		if !c.Blob.IsPartial() {
			b.data = bytes.Clone(b.data)
		}
		b.data = append(b.data, make([]byte, max(int(c.Offset)+len(c.Data)-len(b.data), 0))...)
		copy(b.data[c.Offset:], c.Data)
		d.blobs[c.Blob] = b
	case c.Op == step.BlobRename && exists:
		delete(d.blobs, c.Blob)
		d.blobs[c.To] = b
	case c.Op == step.BlobKeep && exists:
		b.kept = true
		d.blobs[c.Blob] = b
	case c.Op == step.BlobDrop && !b.logged:
		delete(d.blobs, c.Blob)
	}
}

func (d *Disk) find(p step.Proto, key []byte) (int, bool) {
	return slices.BinarySearchFunc(d.records[p], key, func(r record, key []byte) int { return bytes.Compare(r.key, key) })
}

// set writes or, for a nil value, deletes a key. It returns the old value.
func (d *Disk) set(p step.Proto, key, value []byte) (old []byte) {
	i, found := d.find(p, key)
	if found {
		old = d.records[p][i].value
		d.records[p] = slices.Delete(d.records[p], i, i+1)
	}
	if value != nil {
		d.records[p] = slices.Insert(d.records[p], i, record{key, value})
	}
	return old
}

// sync makes the commits up to number durable.
func (d *Disk) sync(number int) {
	if number > d.synced {
		d.unsynced, d.synced = d.unsynced[number-d.synced:], number
	}
	d.durableLog = len(d.log)
	if len(d.unsynced) > 0 {
		d.durableLog = d.unsynced[0].logBefore
	}
}

// cutPower also takes the middle third of each partial blob, since those are never synced.
func (d *Disk) cutPower(chance *rand.Rand) {
	d.rollBack(chance.IntN(len(d.unsynced) + 1))
	for name, b := range d.blobs {
		if name.IsPartial() {
			b.data = bytes.Clone(b.data)
			clear(b.data[len(b.data)/3 : 2*len(b.data)/3])
			d.blobs[name] = b
		}
	}
}

// rollBack undoes all but the first keep unsynced commits.
func (d *Disk) rollBack(keep int) {
	for _, c := range slices.Backward(d.unsynced[keep:]) {
		for _, r := range slices.Backward(c.before) {
			d.set(c.proto, r.key, r.value)
		}
		for _, undone := range d.log[c.logBefore:] {
			if places := d.streams[undone.Stream]; undone.Lost == 0 {
				d.streams[undone.Stream] = places[:len(places)-1]
			}
		}
		d.log = slices.Clip(d.log[:c.logBefore])
		clear(d.blobs)
		maps.Copy(d.blobs, c.blobs)
	}
	d.sync(d.synced + keep)
	d.unsynced = nil
	d.durableLog = len(d.log)
	maps.DeleteFunc(d.blobs, func(name step.Blob, b blob) bool { return !b.kept && !name.IsPartial() })
}

// diskView is one machine's step.Store.
type diskView struct {
	disk  *Disk
	proto step.Proto
}

func (v diskView) Get(key []byte) ([]byte, bool) {
	i, found := v.disk.find(v.proto, key)
	if !found {
		return nil, false
	}
	return bytes.Clone(v.disk.records[v.proto][i].value), true
}

func (v diskView) Scan(from, to []byte, visit func(key, value []byte) bool) {
	first, _ := v.disk.find(v.proto, from)
	for _, r := range v.disk.records[v.proto][first:] {
		if to != nil && bytes.Compare(r.key, to) >= 0 || !visit(bytes.Clone(r.key), bytes.Clone(r.value)) {
			return
		}
	}
}

func (v diskView) Delivered(stream step.Stream, seq uint64) (step.Delivery, bool) {
	for _, place := range v.disk.streams[stream] {
		if place >= v.disk.trimmed && v.disk.log[place].Seq >= seq {
			return v.disk.log[place], true
		}
	}
	return step.Delivery{}, false
}

func (v diskView) ReadBlob(name step.Blob, offset int64, n int) []byte {
	data := v.disk.blobs[name].data
	data = data[min(offset, int64(len(data))):]
	return bytes.Clone(data[:min(n, len(data))])
}
