package node

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"time"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
	"github.com/peerd/peerd/p2p"
)

const (
	// readBytes is how much of the log one reader holds at a time.
	readBytes = 256 << 10
	// nameWait is how long a message waits to be read while its source's record,
	// which may be just behind it, has not arrived.
	nameWait = 2 * time.Second
)

// Log yields the delivery log in order. It reads from disk at the caller's pace,
// so a slow reader holds up nobody. An error ends it.
func (n *Node) Log(ctx context.Context, q LogQuery) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		r := logReader{node: n, query: q, yield: yield}
		if err := r.run(ctx); err != nil {
			yield(Message{}, err)
		}
	}
}

// Cursor is that of the last entry in the log, or 0.
func (n *Node) Cursor() uint64 {
	cursor, _ := n.store.Durable()
	return cursor
}

type logReader struct {
	node  *Node
	query LogQuery
	yield func(Message, error) bool
	done  bool
}

func (r *logReader) run(ctx context.Context) error {
	n := r.node
	for last := n.Cursor(); !r.done && (r.query.Follow || r.query.After < last); {
		durable, grown := n.store.Durable()
		if r.query.After >= durable {
			if r.query.CaughtUp != nil {
				r.query.CaughtUp()
			}
			select {
			case <-grown:
				continue
			case <-ctx.Done():
			case <-n.Done():
			}
		}
		if ctx.Err() != nil {
			return ended(ctx)
		}
		var entries []store.Entry
		err := n.withStore(func() (err error) {
			entries, err = n.store.Read(r.query.After, readBytes)
			return err
		})
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			r.skipTo(durable)
		}
		for i := 0; i < len(entries) && !r.done; i++ {
			r.skipTo(entries[i].First() - 1)
			r.read(ctx, &entries[i])
		}
	}
	return nil
}

func (r *logReader) emit(m Message) {
	if r.done || m.Cursor <= r.query.After {
		return
	}
	r.query.After = m.Cursor
	if m.Gap != nil || r.query.Topic == nil || m.Topic == *r.query.Topic {
		r.done = !r.yield(m, nil)
	}
}

// skipTo passes the entries up to cursor, which retention has removed, and reports
// a gap unless they were all silent.
func (r *logReader) skipTo(cursor uint64) {
	if cursor <= r.query.After {
		return
	}
	if last := min(cursor, r.node.store.LastRemoved()); last > r.query.After {
		r.emit(Message{Cursor: last, Gap: &Gap{Lost: last - r.query.After, Reason: "this member's retention removed them before they were read"}})
	}
	r.query.After = cursor
}

func (r *logReader) read(ctx context.Context, e *store.Entry) {
	if e.Silent() {
		r.query.After = max(r.query.After, e.Last())
		return
	}
	m := Message{Cursor: e.First(), Guarantee: Guarantee(e.Guarantee.String()), Time: e.Time}
	if !e.Source.IsZero() {
		m.Source, m.SourceID = r.node.awaitName(ctx, e.Source, e.Time), r.node.peerID(e.Source)
	}
	if e.Lost > 0 {
		m.Gap = &Gap{Lost: e.Lost, Reason: "the neighbors' retention removed them before they reached this member"}
		r.emit(m)
		return
	}
	id := e.Stream.MessageIDs(e.Seq, e.Count)
	emit := func(index int, topic string, size int64, data []byte) {
		m.Cursor, m.Topic, m.Size, m.Data = e.First()+uint64(index), topic, size, data
		if m.ID = id(index); e.Position > 0 {
			m.Position = e.Position + uint64(index)
		}
		r.emit(m)
	}
	_, large, _ := payload.Visit(e.Body, func(index int, small payload.Message) {
		if small.Data == nil {
			small.Data = []byte{}
		}
		emit(index, small.Topic, int64(len(small.Data)), small.Data[:len(small.Data):len(small.Data)])
	})
	if large != nil {
		emit(0, large.Topic, large.Size, nil)
	}
}

func (n *Node) awaitName(ctx context.Context, id member.ID, delivered time.Time) string {
	for {
		view, changed := n.view.get()
		if m := view.Lookup(id); m != nil {
			return m.Name
		}
		if age := time.Since(delivered); age < 0 || age >= nameWait || ctx.Err() != nil {
			return n.peerID(id)
		}
		select {
		case <-changed:
		case <-time.After(nameWait / 8):
		}
	}
}

// peerID is the form of a key that users see. Base 58 is slow to write, and the
// log needs it for every batch.
func (n *Node) peerID(id member.ID) string {
	text, ok := n.peerIDs.Load(id)
	if !ok {
		text = p2p.PeerID(id).String()
		n.peerIDs.Store(id, text)
	}
	return text.(string)
}

// Payload is a delivered message's bytes, on disk.
type Payload struct {
	Size int64

	node     *Node
	id       string
	data     []byte
	blob     step.Blob
	manifest *payload.Manifest
}

// Payload finds a delivered message, of any size, by its ID.
func (n *Node) Payload(id string) (*Payload, error) {
	stream, seq, index, err := step.ParseMessageID(id)
	if err != nil {
		return nil, errs.Mark(ErrInvalid, err)
	}
	var e store.Entry
	var found bool
	if err := n.withStore(func() (err error) { e, found, err = n.store.Find(stream, seq); return err }); err != nil {
		return nil, err
	}
	p := &Payload{node: n, id: id, blob: e.Blob}
	if !found || e.Seq != seq || index >= e.Count || e.Last() > n.Cursor() {
		return nil, p.missing()
	}
	_, p.manifest, err = payload.Visit(e.Body, func(i int, m payload.Message) {
		if i == index {
			p.data, p.Size = m.Data, int64(len(m.Data))
		}
	})
	if p.manifest != nil {
		p.Size = p.manifest.Size
	}
	return p, err
}

func (p *Payload) missing() error {
	return errs.Errorf(ErrNotFound, "this member does not hold message %s: it has not been delivered here, or retention has removed it", p.id)
}

// Copy writes the payload to w, verifying a large one as it goes. If that is
// damaged, Copy fails before the first bad byte, and the member fetches it again.
func (p *Payload) Copy(w io.Writer) error {
	if p.manifest == nil {
		_, err := w.Write(p.data)
		return err
	}
	err := p.node.store.Copy(w, p.blob, p.manifest)
	bad, ok := errors.AsType[*store.BadPayloadError](err)
	if !ok {
		return err
	}
	if held, err := p.node.mend(bad); err != nil {
		return err
	} else if !held {
		return p.missing()
	}
	return fmt.Errorf("%w; %w", bad, errMending)
}

// SHA256 hashes a message's payload, in hexadecimal. It reads a large one from disk.
func (n *Node) SHA256(m Message) (string, error) {
	if m.Data != nil {
		sum := sha256.Sum256(m.Data)
		return hex.EncodeToString(sum[:]), nil
	}
	p, err := n.Payload(m.ID)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	if err := p.Copy(hash); err != nil {
		return "", err
	}
	return hex.EncodeToString(hash.Sum(nil)), nil
}
