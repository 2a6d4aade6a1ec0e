package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/storepb"
)

// Entry is a batch or a gap in the log. A batch's messages have consecutive cursors.
// A gap takes up one cursor, and so does a batch of no messages.
type Entry struct {
	step.Delivery
	Time time.Time
	end  logOffset
	// bodyKey is set if the body is stored under a machine's key, and not in the entry.
	bodyKey []byte
}

// First is the cursor of the entry's first message.
func (e *Entry) First() uint64 { return e.end.cursor + 1 - uint64(max(e.Count, 1)) }

// Last is the cursor of the entry's last message.
func (e *Entry) Last() uint64 { return e.end.cursor }

// Silent reports whether the entry is there only for its proof, so readers pass it.
func (e *Entry) Silent() bool { return e.Count == 0 && e.Lost == 0 }

// logOffset is a place in the log, measured in cursors, in bytes and in time. The time is how
// long the member has run, so a wall clock that jumps makes retention remove nothing.
type logOffset struct {
	cursor, bytes uint64
	uptime        time.Duration
}

func (m logOffset) encode() *storepb.Mark {
	return &storepb.Mark{Cursor: m.cursor, Bytes: m.bytes, Uptime: uint64(m.uptime.Milliseconds())}
}

func decodeOffset(pb *storepb.Mark) logOffset {
	return logOffset{pb.GetCursor(), pb.GetBytes(), time.Duration(pb.GetUptime()) * time.Millisecond}
}

func (s *Store) uptime() time.Duration { return s.uptimeAtOpen + time.Since(s.opened) }

func logKey(cursor uint64) []byte { return binary.BigEndian.AppendUint64([]byte(keyLog), cursor) }

func indexKey(stream step.Stream, seq uint64) []byte {
	return slices.Concat([]byte(keyIndex), stream[:], number(seq))
}

// entryOverhead is roughly what an entry takes on disk besides its body and proof.
const entryOverhead = 160

// appendEntry adds d to batch, as the entry that follows the offset end.
func (s *Store) appendEntry(batch *pebble.Batch, end logOffset, proto step.Proto, d *step.Delivery) Entry {
	end.cursor += uint64(max(d.Count, 1))
	end.bytes += uint64(entryOverhead + len(d.Body) + len(d.Proof))
	end.uptime = s.uptime()
	pb := &storepb.Entry{
		Source: d.Source[:], Guarantee: uint32(d.Guarantee), Stream: d.Stream[:], Seq: d.Seq,
		Count: uint32(d.Count), Position: d.Position, Proof: d.Proof, Lost: d.Lost, Joined: d.Joined, Time: time.Now().UnixMicro(),
	}
	if d.Blob != (step.Blob{}) {
		pb.Blob = d.Blob[:]
		_ = batch.Set(largeKey(end.cursor), nil, nil)
		if _, manifest, _ := payload.Check(d.Body); manifest != nil {
			end.bytes += uint64(manifest.Size)
		}
	}
	pb.End = end.encode()
	body := d.Body
	if d.BodyKey != nil {
		pb.BodyKey, body = machineKey(proto, d.BodyKey), nil
	}
	head := wire.Encode(pb)
	head = append(binary.AppendUvarint(nil, uint64(len(head))), head...)
	key := logKey(end.cursor)
	op := batch.SetDeferred(len(key), len(head)+len(body))
	copy(op.Key, key)
	copy(op.Value[copy(op.Value, head):], body)
	_ = op.Finish() // fails only for an indexed batch
	if d.Lost == 0 {
		_ = batch.Set(indexKey(d.Stream, d.Seq), number(end.cursor), nil)
	}
	return Entry{*d, time.UnixMicro(pb.Time), end, pb.BodyKey}
}

var errBadEntry = errors.New("a log entry is damaged")

// decodeEntry returns an entry whose body is a slice of value, or empty if it has a bodyKey.
func decodeEntry(value []byte) (Entry, error) {
	var pb storepb.Entry
	size, n := binary.Uvarint(value)
	if n <= 0 || size > uint64(len(value)-n) || !wire.Decode(value[n:n+int(size)], &pb) {
		return Entry{}, errBadEntry
	}
	e := Entry{Time: time.UnixMicro(pb.Time), end: decodeOffset(pb.End), bodyKey: pb.BodyKey, Delivery: step.Delivery{
		Guarantee: step.Guarantee(pb.Guarantee), Seq: pb.Seq, Count: int(pb.Count), Position: pb.Position,
		Proof: pb.Proof, Lost: pb.Lost, Joined: pb.Joined, Body: value[n+int(size):],
	}}
	copy(e.Source[:], pb.Source)
	copy(e.Stream[:], pb.Stream)
	copy(e.Blob[:], pb.Blob)
	return e, nil
}

// fetchBody replaces e.Body with a copy that the caller may keep. It reports false if
// retention has removed the body since e was read.
func (s *Store) fetchBody(e *Entry) (held bool, err error) {
	if len(e.bodyKey) == 0 {
		e.Body = bytes.Clone(e.Body)
		return true, nil
	}
	if e.Body, held, err = s.get(e.bodyKey); err == nil && !held && e.Last() > s.trimmedCursor.Load() {
		err = fmt.Errorf("%w, at cursor %d: its body is missing", errBadEntry, e.Last())
	}
	return held, err
}

// scanLog visits the entries that end in (after, until]. A body lasts only for
// the call.
func (s *Store) scanLog(after, until uint64, visit func(Entry) bool) error {
	if after >= until {
		return nil
	}
	var damage error
	err := s.scan(logKey(after+1), append(logKey(until), 0), func(key, value []byte) bool {
		entry, err := decodeEntry(value)
		if err != nil {
			damage = fmt.Errorf("%w, at cursor %d", err, binary.BigEndian.Uint64(key[len(keyLog):]))
		}
		return err == nil && visit(entry)
	})
	return errors.Join(err, damage)
}

// Read returns durable entries with messages after the given cursor, about
// maxBytes of them. If the first does not follow on, retention has removed some.
func (s *Store) Read(after uint64, maxBytes int) (entries []Entry, err error) {
	until, _ := s.Durable()
	if entries = s.tail.read(max(after, s.trimmedCursor.Load()), until, maxBytes); entries != nil {
		return entries, nil
	}
	var bodyErr error
	err = s.scanLog(after, until, func(e Entry) bool {
		var held bool
		if held, bodyErr = s.fetchBody(&e); held {
			entries = append(entries, e)
			maxBytes -= entryOverhead + len(e.Body)
		}
		return bodyErr == nil && maxBytes > 0
	})
	return entries, s.explain(errors.Join(err, bodyErr))
}

// Durable returns the last durable cursor, and a channel that is closed when
// there is a later one.
func (s *Store) Durable() (cursor uint64, grown <-chan struct{}) {
	s.durableMu.Lock()
	defer s.durableMu.Unlock()
	return s.durable, s.grown
}

// Find returns the first batch of stream, numbered seq or later, that the log
// holds. It may not be durable yet.
func (s *Store) Find(stream step.Stream, seq uint64) (Entry, bool, error) {
	cursor, ok, err := s.first(indexKey(stream, seq), append(indexKey(stream, math.MaxUint64), 0))
	if !ok {
		return Entry{}, false, s.explain(err)
	}
	value, ok, err := s.get(append([]byte(keyLog), cursor...))
	if !ok { // retention has just removed it
		return Entry{}, false, s.explain(err)
	}
	entry, err := decodeEntry(value)
	if err == nil && len(entry.bodyKey) > 0 {
		ok, err = s.fetchBody(&entry)
	}
	return entry, ok && err == nil, s.explain(err)
}

func (s *Store) loadBounds() error {
	var bounds storepb.Bounds
	value, _, err := s.get([]byte(keyBounds))
	if err != nil || !wire.Decode(value, &bounds) {
		return errors.Join(err, errBadEntry)
	}
	s.trimmed, s.end = decodeOffset(bounds.Trimmed), decodeOffset(bounds.End)
	iter, err := s.db.NewIter(&pebble.IterOptions{LowerBound: logKey(s.end.cursor + 1)})
	if err != nil {
		return err
	}
	if iter.Last() {
		var last Entry
		last, err = decodeEntry(iter.Value())
		s.end = last.end
	}
	s.setBounds(s.trimmed, s.end)
	s.lastRemoved.Store(s.trimmed.cursor - bounds.Silent)
	s.durable, s.uptimeAtOpen = s.end.cursor, s.end.uptime
	return errors.Join(err, iter.Close())
}
