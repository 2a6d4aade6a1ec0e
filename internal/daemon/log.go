package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
)

// readBytes is how much of the log one reader holds at a time.
const readBytes = 256 << 10

// Log reads the delivery log and its payloads from the store.
type Log struct {
	*base
	cluster *Cluster
	mender  *mender
}

// Read yields the entries that q selects, in order. An error ends it.
func (l *Log) Read(ctx context.Context, q client.LogQuery) iter.Seq2[client.Message, error] {
	return func(yield func(client.Message, error) bool) {
		r := logReader{log: l, query: q, yield: yield}
		if err := r.run(ctx); err != nil {
			yield(client.Message{}, err)
		}
	}
}

// Cursor is that of the last entry in the log, or 0.
func (l *Log) Cursor() uint64 {
	cursor, _ := l.store.Durable()
	return cursor
}

type logReader struct {
	log   *Log
	query client.LogQuery
	yield func(client.Message, error) bool
	done  bool
}

func (r *logReader) run(ctx context.Context) error {
	l := r.log
	for last := l.Cursor(); !r.done && (r.query.Follow || r.query.After < last); {
		durable, grown := l.store.Durable()
		if r.query.After >= durable {
			if r.query.CaughtUp != nil {
				r.query.CaughtUp()
			}
			select {
			case <-grown:
				continue
			case <-ctx.Done():
			case <-l.Done():
			}
		}
		if ctx.Err() != nil {
			return Ended(ctx)
		}
		var entries []store.Entry
		err := l.withStore(func() (err error) {
			entries, err = l.store.Read(r.query.After, readBytes)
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

func (r *logReader) emit(m client.Message) {
	if r.done || m.Cursor <= r.query.After {
		return
	}
	r.query.After = m.Cursor
	if m.Gap != nil || r.query.Topic == nil || m.Topic == *r.query.Topic {
		r.done = !r.yield(m, nil)
	}
}

// skipTo passes the entries up to cursor, which retention has removed, and reports
// a gap unless none of them held a message for readers.
func (r *logReader) skipTo(cursor uint64) {
	if cursor <= r.query.After {
		return
	}
	if last := min(cursor, r.log.store.LastRemoved()); last > r.query.After {
		r.emit(client.Message{Cursor: last, Gap: &client.Gap{Lost: last - r.query.After, Reason: "this member's retention removed them before they were read"}})
	}
	r.query.After = cursor
}

func (r *logReader) read(ctx context.Context, e *store.Entry) {
	if e.Silent() {
		r.query.After = max(r.query.After, e.Last())
		return
	}
	m := client.Message{Cursor: e.First(), Guarantee: client.Guarantee(e.Guarantee.String()), Time: e.Time}
	if !e.Source.IsZero() {
		m.Source, m.SourceID = r.log.cluster.awaitName(ctx, e.Source, e.Time), r.log.cluster.PeerID(e.Source)
	}
	if e.Lost > 0 {
		m.Gap = &client.Gap{Lost: e.Lost, Reason: "the neighbors' retention removed them before they reached this member"}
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

// Payload is a delivered message's bytes, on disk.
type Payload struct {
	Size int64

	log      *Log
	id       string
	data     []byte
	blob     step.Blob
	manifest *payload.Manifest
}

// Payload finds a delivered message, of any size, by its ID.
func (l *Log) Payload(id string) (*Payload, error) {
	stream, seq, index, err := step.ParseMessageID(id)
	if err != nil {
		return nil, errs.Mark(client.ErrInvalid, err)
	}
	var e store.Entry
	var found bool
	if err := l.withStore(func() (err error) { e, found, err = l.store.Find(stream, seq); return err }); err != nil {
		return nil, err
	}
	p := &Payload{log: l, id: id, blob: e.Blob}
	if !found || e.Seq != seq || index >= e.Count || e.Last() > l.Cursor() {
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
	return errs.Errorf(client.ErrNotFound, "this member does not hold message %s: it has not been delivered here, or retention has removed it", p.id)
}

// Copy writes the payload to w, verifying a large one as it goes. If that is
// damaged, Copy fails before the first bad byte, and the member fetches it again.
func (p *Payload) Copy(w io.Writer) error {
	if p.manifest == nil {
		_, err := w.Write(p.data)
		return err
	}
	err := p.log.store.Copy(w, p.blob, p.manifest)
	bad, ok := errors.AsType[*store.BadPayloadError](err)
	if !ok {
		return err
	}
	if held, err := p.log.mender.mend(bad); err != nil {
		return err
	} else if !held {
		return p.missing()
	}
	return fmt.Errorf("%w; %w", bad, errMending)
}

// awaitWhole gives a damaged payload time to be mended. Whatever else is wrong
// with it shows when it is read.
func (l *Log) awaitWhole(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(ctx, mendWait)
	defer cancel()
	p, err := l.Payload(id)
	for err == nil && errors.Is(p.Copy(io.Discard), errMending) {
		err = pause.For(ctx, mendEvery)
	}
}
