package broadcast

import (
	"time"

	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// maxUncertified is how many reliable batches may await their certificates.
	maxUncertified = 4
	// A source pauses while more than f neighbors are 128 MiB behind it, unless they have
	// not moved for leadTimeout. Otherwise a fast source could push a payload out of
	// retention before a slow member has it. It measures the distance by noting the batch
	// number after every markBytes, and keeping the last leadMarks of those.
	markBytes   = 4 << 20
	leadMarks   = 32
	leadTimeout = 15 * time.Second
)

// sendQueue turns this member's messages under one guarantee into a stream.
// Whatever gathers while one batch is on its way to the disk, or several to the
// replicas, makes up the next. So an idle source never waits for a timer.
type sendQueue struct {
	// next is the header of the next batch, but for its plan.
	next   slot.Header
	stream step.Stream

	waiting     batch.Queue
	flushAt     time.Duration
	notBefore   time.Duration
	pace        ratelimit.Limiter
	writing     bool
	uncertified []*ballot
	// disowned says that a replica will not sign for the stream. The send queue moves to a new
	// one if a certificate is then overdue, but not before reopenAt.
	disowned bool
	reopenAt time.Duration

	// marks holds the batch numbers at which each of the last markBytes ended.
	marks     []uint64
	sinceMark int
}

func (m *Machine) newSendQueue(g step.Guarantee) *sendQueue {
	o := &sendQueue{flushAt: step.Never, pace: ratelimit.New(sourceRate/2, sourceBurst/4)}
	o.next = slot.Header{Source: m.env.Self, Guarantee: g, Boot: m.env.Boot, Nonce: m.env.Rand.Uint64(), Seq: 1}
	if previous, ok := m.env.Store.Get(key(keyOwn, []byte{byte(g)})); ok {
		o.next.AfterStream = step.Stream(previous)
		o.next.AfterSeq = m.head(o.next.AfterStream)
	}
	o.stream = o.next.Stream()
	return o
}

func (m *Machine) sendQueue(g step.Guarantee) *sendQueue {
	if g == step.Reliable {
		return m.sendQueues[1]
	}
	return m.sendQueues[0]
}

func (o *sendQueue) wake(now time.Duration) {
	if o.waiting.Len() > 0 && !o.writing && len(o.uncertified) < maxUncertified {
		o.flushAt = max(now, o.notBefore)
	}
}

// flush signs and sends the next batch.
func (m *Machine) flush(now time.Duration, o *sendQueue, out *step.Output) {
	o.flushAt = step.Never
	if o.waiting.Len() == 0 {
		return
	}
	if m.tooFarAhead(now, o) {
		o.flushAt = now + upkeepEvery
		return
	}
	plan := m.pacer.Plan(now, &o.waiting, out)
	if plan.At > now {
		o.flushAt = plan.At
		return
	}
	calls := o.waiting.Take(plan.Bytes)
	body := calls.Body()
	header := o.next
	header.Detached = plan.Detach
	header.Plan = m.router.Plan(out).Bytes()
	o.next.Seq, o.next.AfterStream, o.next.AfterSeq = o.next.Seq+1, step.Stream{}, 0
	e := m.hold(now, slot.Sign(m.env.Identity, header, body), body, nil, out)
	o.mark(header.Seq, m.share(now, e, calls, out))
	o.notBefore = o.pace.Spend(now, batchCost+len(body))

	// A signed batch is on disk before anyone sees it. A reliable one need not
	// be: nobody delivers it until this member seals its certificate.
	if header.Guarantee == step.Reliable {
		m.spread(now, &out.Early, e.route(arrival{}, e.relayed(body)), &e.bodyMark, out)
		b := &ballot{entry: e, calls: calls}
		b.ask.Schedule(now, askAgainAfter)
		o.uncertified = append(o.uncertified, b)
		m.upkeep.Set(b.ask.At)
		m.vote(e.header, out)
	} else {
		m.spread(now, &out.Effects, e.route(arrival{}, e.relayed(body)), &e.bodyMark, out)
		m.accept(now, e, calls, out)
		o.writing = true
		out.Tell(step.Broadcast, step.Synced[struct{}]{})
	}
	o.wake(now)
}

// share gives Transfer the bulk of this member's batch, if it has any, and returns its size.
func (m *Machine) share(now time.Duration, e *entry, calls batch.Batch, out *step.Output) int {
	switch {
	case e.large():
		e.blob.Adopt(calls[0].Blob, out)
		calls[0].Blob = e.blob.Name
		return int(e.blob.Manifest.Size)
	case e.header.Detached:
		m.pacer.Detached(now)
		e.bodyShared = true
		out.Early.Tell(step.Transfer, step.ShareBody{Detached: e.header.Body(), Body: e.body, Notify: step.Broadcast})
	default:
		m.pacer.Sent(now, len(e.body))
	}
	return len(e.body)
}

// wakeSendQueues follows a change in what the pacer allows.
func (m *Machine) wakeSendQueues(now time.Duration) {
	for _, o := range m.sendQueues {
		o.wake(now)
	}
}

// accept delivers this member's own batch, and answers the calls behind it.
func (m *Machine) accept(now time.Duration, e *entry, calls batch.Batch, out *step.Output) {
	c := e.header
	if c.Seq == 1 {
		out.Put(key(keyOwn, []byte{byte(c.Guarantee)}), c.Stream[:])
	}
	m.advance(now, m.streams[c.Stream], out)
	calls.Reply(step.Published{Stream: c.Stream, Seq: c.Seq}, &out.Effects)
}

func (o *sendQueue) mark(seq uint64, size int) {
	for o.sinceMark += size; o.sinceMark >= markBytes; o.sinceMark -= markBytes {
		o.marks = append(o.marks[max(0, len(o.marks)-leadMarks+1):], seq)
	}
}

func (m *Machine) tooFarAhead(now time.Duration, o *sendQueue) bool {
	if len(o.marks) < leadMarks {
		return false
	}
	trailing := 0
	for _, p := range m.peers {
		if heard := p.following[o.next.Guarantee-1]; heard.seq < o.marks[0] && now-heard.at < leadTimeout {
			trailing++
		}
	}
	return trailing > 0 && trailing >= min(m.config.Faults+1, len(m.peers))
}
