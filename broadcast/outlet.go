package broadcast

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// maxUncertified is how many reliable batches may await their certificates.
	maxUncertified = 4
	// A source waits while more than f neighbors trail it by leadMarks marks of
	// markBytes each, as long as they keep moving. Otherwise a fast source could
	// push a payload out of retention before a slow member has it.
	markBytes    = 4 << 20
	leadMarks    = 32
	leadPatience = 15 * time.Second
)

// publication is a user's call that is not answered yet.
type publication struct {
	call step.CallID
	step.Publish
}

// outlet turns this member's publications under one guarantee into a stream.
// Whatever gathers while one batch is on its way to the disk, or several to the
// replicas, makes up the next. So an idle source never waits for a timer.
type outlet struct {
	// next is the header of the next batch, but for its plan.
	next   slot.Header
	stream step.Stream

	queue       []publication
	flushAt     time.Duration
	notBefore   time.Duration
	pace        ratelimit.Limiter
	writing     bool
	uncertified []*ballot
	// disowned says that a replica will not sign for the stream. The outlet moves to a new
	// one if a certificate is then overdue, but not before reopenAt.
	disowned bool
	reopenAt time.Duration

	// marks holds the batch numbers at which each of the last markBytes ended.
	marks     []uint64
	sinceMark int
}

func (m *Machine) newOutlet(g step.Guarantee) *outlet {
	o := &outlet{flushAt: step.Never, pace: ratelimit.New(sourceRate/2, sourceBurst/4)}
	o.next = slot.Header{Source: m.env.Self, Guarantee: g, Boot: m.env.Boot, Nonce: m.env.Rand.Uint64(), Seq: 1}
	if previous, ok := m.env.Store.Get(key(keyOwn, []byte{byte(g)})); ok {
		o.next.AfterStream = step.Stream(previous)
		o.next.AfterSeq = m.head(o.next.AfterStream)
	}
	o.stream = o.next.Stream()
	return o
}

func (m *Machine) outlet(g step.Guarantee) *outlet {
	if g == step.Reliable {
		return m.outlets[1]
	}
	return m.outlets[0]
}

func (o *outlet) enqueue(now time.Duration, p publication) {
	o.queue = append(o.queue, p)
	o.wake(now)
}

func (o *outlet) wake(now time.Duration) {
	if len(o.queue) > 0 && !o.writing && len(o.uncertified) < maxUncertified {
		o.flushAt = max(now, o.notBefore)
	}
}

// cancel withdraws a publication that has not been signed yet.
func (m *Machine) cancel(call step.CallID, out *step.Output) {
	for _, o := range m.outlets {
		if i := slices.IndexFunc(o.queue, func(p publication) bool { return p.call == call }); i >= 0 {
			if blob := o.queue[i].Blob; blob != (step.Blob{}) {
				out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: blob})
			}
			o.queue = slices.Delete(o.queue, i, i+1)
		}
	}
}

// flush signs and sends the next batch.
func (m *Machine) flush(now time.Duration, o *outlet, out *step.Output) {
	o.flushAt = step.Never
	if len(o.queue) == 0 {
		return
	}
	if m.tooFarAhead(now, o) {
		o.flushAt = now + upkeepEvery
		return
	}
	batch, body := o.take()
	header := o.next
	header.Plan = m.router.Plan(out).Bytes()
	o.next.Seq, o.next.AfterStream, o.next.AfterSeq = o.next.Seq+1, step.Stream{}, 0
	e := m.hold(now, slot.Sign(m.env.Identity, header, body), body, nil, out)
	size := len(body)
	if e.manifest != nil {
		out.ChangeBlob(step.BlobChange{Op: step.BlobRename, Blob: batch[0].Blob, To: e.blob})
		batch[0].Blob, e.pull, size = e.blob, pullOwn, int(e.manifest.Size)
	}
	o.mark(header.Seq, size)
	o.notBefore = o.pace.Spend(now, batchCost+len(body))

	// A signed batch is on disk before anyone sees it. A reliable one need not
	// be: nobody delivers it until this member seals its certificate.
	if header.Guarantee == step.Reliable {
		m.spread(now, &out.Early, e.route(arrival{}, e.claim.Batch(body)), &e.bodyMark, out)
		o.uncertified = append(o.uncertified, &ballot{entry: e, batch: batch, askAt: now + firstAsk, wait: firstAsk})
		m.due(now + firstAsk)
		m.vote(e.claim, out)
	} else {
		m.spread(now, &out.Effects, e.route(arrival{}, e.claim.Batch(body)), &e.bodyMark, out)
		m.accept(now, e, batch, out)
		o.writing = true
		out.Tell(step.Broadcast, step.Synced[struct{}]{})
	}
	o.wake(now)
}

// take removes from the queue as much as fits in one body.
func (o *outlet) take() (batch []publication, body []byte) {
	n, size, count := 1, len(o.queue[0].Body), o.queue[0].Count
	for ; n < len(o.queue) && o.queue[0].Blob == (step.Blob{}); n++ {
		p := o.queue[n]
		if size, count = size+len(p.Body), count+p.Count; p.Blob != (step.Blob{}) || size > payload.MaxBodyBytes || count > payload.MaxMessages {
			break
		}
	}
	batch = slices.Clone(o.queue[:n])
	o.queue = slices.Delete(o.queue, 0, n)
	body = slices.Clip(batch[0].Body)
	for _, p := range batch[1:] {
		body = append(body, p.Body...)
	}
	return batch, body
}

// accept delivers this member's own batch, and answers the calls behind it.
func (m *Machine) accept(now time.Duration, e *entry, batch []publication, out *step.Output) {
	c := e.claim
	if c.Seq == 1 {
		out.Put(key(keyOwn, []byte{byte(c.Guarantee)}), c.Stream[:])
	}
	m.advance(now, m.streams[c.Stream], out)
	index := 0
	for _, p := range batch {
		out.Reply(p.call, step.Published{Stream: c.Stream, Seq: c.Seq, Index: index})
		index += p.Count
	}
}

func (o *outlet) mark(seq uint64, size int) {
	for o.sinceMark += size; o.sinceMark >= markBytes; o.sinceMark -= markBytes {
		o.marks = append(o.marks[max(0, len(o.marks)-leadMarks+1):], seq)
	}
}

func (m *Machine) tooFarAhead(now time.Duration, o *outlet) bool {
	if len(o.marks) < leadMarks {
		return false
	}
	trailing := 0
	for _, p := range m.peers {
		if heard := p.following[o.next.Guarantee-1]; heard.seq < o.marks[0] && now-heard.at < leadPatience {
			trailing++
		}
	}
	return trailing > 0 && trailing >= min(m.config.Faults+1, len(m.peers))
}
