package step

import (
	"fmt"
	"log/slog"

	"github.com/peerd/peerd/internal/core/member"
)

// Output collects what a step asks of the driver. Byte slices and notes put
// into it must not be changed afterwards.
type Output struct {
	// Effects wait until the machine's writes are durable.
	Effects
	// Early effects promise nothing about this member's disk, and do not wait.
	Early Effects

	Writes     []Write
	Deliveries []Delivery
	Blobs      []BlobChange
	Contacts   []Contact
	Counts     []Count
	Logs       []Log

	// Mark, if not nil, replaces the machine's one record outside the member's data:
	// the promises that it must keep even if the data is lost. A power cut can take
	// the last second's marks, so the same facts belong in Writes too.
	Mark []byte
}

// Effects are what other members, other machines and the user get to see.
type Effects struct {
	Sends   []Send
	Notes   []Note
	Replies []Reply
}

// Send is a frame for the same machine at another member, which the driver
// dials if need be.
type Send struct {
	// To is the receiver. The zero ID publishes on the directory's gossip topic.
	To   member.ID
	Data []byte
	// Origin is the member whose message this relays, or zero for our own. Each
	// origin has a bounded share of a link's queue.
	Origin member.ID
}

// Note is an event for a machine of this member, possibly the teller itself.
type Note struct {
	To    Proto
	Event Event
}

// Reply answers a Call.
type Reply struct {
	ID     CallID
	Result any
	Err    error
}

// Write sets Key to Value. If End is not nil it deletes [Key, End); otherwise,
// if Value is nil, it deletes Key.
type Write struct{ Key, Value, End []byte }

// Contact is a hint of where a member can be dialled.
type Contact struct {
	ID    member.ID
	Addrs []string
}

// Count adds to a counter that status and the metrics show.
type Count struct {
	Name  string
	Delta uint64
}

// Log is a line for the daemon's log.
type Log struct {
	Level   slog.Level
	Message string
	// Fields alternates keys and values. A member.ID is shown as a name.
	Fields []any
}

// Send queues a frame of our own.
func (e *Effects) Send(to member.ID, data []byte) {
	e.Sends = append(e.Sends, Send{To: to, Data: data})
}

// Relay queues a frame that carries origin's message.
func (e *Effects) Relay(to, origin member.ID, data []byte) {
	e.Sends = append(e.Sends, Send{To: to, Data: data, Origin: origin})
}

// Gossip publishes data, best effort, to every member's directory.
func (e *Effects) Gossip(data []byte) { e.Send(member.ID{}, data) }

// Tell queues a note.
func (e *Effects) Tell(to Proto, event Event) { e.Notes = append(e.Notes, Note{to, event}) }

// Reply answers a call.
func (e *Effects) Reply(id CallID, result any) {
	e.Replies = append(e.Replies, Reply{ID: id, Result: result})
}

// Fail answers a call with an error.
func (e *Effects) Fail(id CallID, err error) { e.Replies = append(e.Replies, Reply{ID: id, Err: err}) }

// FailUnknown answers a call whose command the machine does not have.
func (e *Effects) FailUnknown(call Call) {
	e.Fail(call.ID, fmt.Errorf("unknown command %T", call.Command))
}

// Empty reports whether there is nothing to do.
func (e *Effects) Empty() bool { return len(e.Sends)+len(e.Notes)+len(e.Replies) == 0 }

// Put stores value under key.
func (o *Output) Put(key, value []byte) {
	if value == nil {
		value = []byte{}
	}
	o.Writes = append(o.Writes, Write{Key: key, Value: value})
}

// Delete removes key.
func (o *Output) Delete(key []byte) { o.Writes = append(o.Writes, Write{Key: key}) }

// DeleteRange removes the keys in [from, to).
func (o *Output) DeleteRange(from, to []byte) { o.Writes = append(o.Writes, Write{Key: from, End: to}) }

// Deliver appends to the member's delivery log.
func (o *Output) Deliver(d Delivery) { o.Deliveries = append(o.Deliveries, d) }

// Meet tells the driver where id can be dialled, before this step's sends.
func (o *Output) Meet(id member.ID, addrs []string) {
	o.Contacts = append(o.Contacts, Contact{id, addrs})
}

// Count adds delta to the named counter.
func (o *Output) Count(name string, delta int) {
	o.Counts = append(o.Counts, Count{name, uint64(delta)})
}

// Log writes a line to the daemon's log.
func (o *Output) Log(level slog.Level, message string, fields ...any) {
	o.Logs = append(o.Logs, Log{level, message, fields})
}

// Persists reports whether the step asks for anything to be made durable.
func (o *Output) Persists() bool {
	for _, b := range o.Blobs {
		if b.Op == BlobFlush || b.Op == BlobKeep || b.Op == BlobDrop {
			return true
		}
	}
	return len(o.Writes)+len(o.Deliveries) > 0 || o.Mark != nil
}

// Reset empties the output for the next step, keeping its capacity.
func (o *Output) Reset() {
	o.reset()
	o.Early.reset()
	o.Mark = nil
	o.Writes, o.Deliveries, o.Blobs = emptied(o.Writes), emptied(o.Deliveries), emptied(o.Blobs)
	o.Contacts, o.Counts, o.Logs = emptied(o.Contacts), emptied(o.Counts), emptied(o.Logs)
}

func (e *Effects) reset() {
	e.Sends, e.Notes, e.Replies = emptied(e.Sends), emptied(e.Notes), emptied(e.Replies)
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}
