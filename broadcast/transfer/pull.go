package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/blob"
	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	activePerSource = 8
	maxPreferred    = 32

	// Those who asked for a blob are told when no chunk has come for starvedAfter.
	starvedAfter = 4 * time.Second
	// retryPause keeps a pull whose suppliers all fail at once from spinning.
	retryPause = 20 * time.Millisecond

	// A damaged blob is given up after mendLife without a chunk. So many are mended,
	// or wait for it, at once. The driver reports the others again.
	mendLife = time.Minute
	maxMends = 1024
)

// A supplier that sends no chunk within the timeout is replaced. The timeout doubles once
// every candidate has had a turn, so a slow network costs few repeated chunks.
var chunkTimeout = timer.Backoff{First: time.Second, Max: 8 * time.Second}

// pull is a blob on its way here. Chunks are taken in order, so the length of
// the file is the progress.
type pull struct {
	step.Pull
	notify []step.Proto
	active bool
	have   int
	// grewAt is when the pull became active, or last got a chunk.
	grewAt time.Duration

	// line has one request in flight, to the supplier, for the chunks before asked.
	line  fetch.Line[member.ID]
	asked int
	// retryAt is when to look for a supplier again, while there is none.
	retryAt time.Duration

	trial trial
}

// supplier is the member that is being asked, or the zero ID.
func (p *pull) supplier() member.ID {
	id, _ := p.line.Awaited()
	return id
}

// switchAt is when another supplier is asked, unless a chunk comes.
func (p *pull) switchAt() time.Duration {
	if _, deadline := p.line.Awaited(); deadline != step.Never {
		return deadline
	}
	return p.retryAt
}

func (p *pull) timeout() time.Duration { return chunkTimeout.Wait(p.line.Rounds()) }

// mending reports whether the pull is for a damaged blob. All those share one source,
// the zero ID.
func (p *pull) mending() bool { return p.Source.IsZero() }

func (m *Machine) findPull(blob step.Blob) *pull {
	if i := slices.IndexFunc(m.pulls, func(p *pull) bool { return p.Blob == blob }); i >= 0 {
		return m.pulls[i]
	}
	return nil
}

func (m *Machine) begin(now time.Duration, ask step.Pull, out *step.Output) {
	p := m.findPull(ask.Blob)
	if p == nil {
		if blob.OnDisk(m.store, ask.Blob, ask.Manifest) {
			out.Tell(ask.Notify, step.Pulled{Blob: ask.Blob})
			return
		}
		p = &pull{Pull: ask}
		p.From = nil
		m.pulls = append(m.pulls, p)
	}
	if !slices.Contains(p.notify, ask.Notify) {
		p.notify = append(p.notify, ask.Notify)
	}
	for _, id := range ask.From {
		if len(p.From) < maxPreferred && !slices.Contains(p.From, id) {
			p.From = append(p.From, id)
		}
	}
	m.activate(now, p.Source, out)
}

func (m *Machine) mend(now time.Duration, damaged step.Mend, out *step.Output) {
	if len(m.pulls) >= maxMends || m.findPull(damaged.Blob) != nil {
		return
	}
	m.recent = recent{} // it may hold a damaged chunk
	m.pulls = append(m.pulls, &pull{Pull: step.Pull{Blob: damaged.Blob, Manifest: damaged.Manifest}})
	m.activate(now, member.ID{}, out)
}

// activate starts the oldest waiting pulls of source that its share allows.
func (m *Machine) activate(now time.Duration, source member.ID, out *step.Output) {
	count := 0
	for _, p := range m.pulls {
		if p.Source != source {
			continue
		}
		if count++; count <= activePerSource && !p.active {
			p.active, p.grewAt, p.trial = true, now, m.newTrial(now)
			m.switchSupplier(now, p, out)
		}
	}
}

// candidates lists who may supply p, best first.
func (m *Machine) candidates(now time.Duration, p *pull) []member.ID {
	var first, last []member.ID
	for _, id := range slices.Concat(p.From, m.neighbors) {
		switch {
		case slices.Contains(first, id) || slices.Contains(last, id):
		case m.demoted[id] > now:
			last = append(last, id)
		default:
			first = append(first, id)
		}
	}
	return append(first, last...)
}

func (m *Machine) switchSupplier(now time.Duration, p *pull, out *step.Output) {
	p.cancel(out)
	candidates := m.candidates(now, p)
	if p.line.RoundOver(candidates) {
		p.line.NewRound()
	}
	p.retryAt = now + p.timeout()
	if _, ok := p.line.AskNext(candidates, nil, p.retryAt); ok {
		p.ask(false, out)
	}
}

func (p *pull) ask(extend bool, out *step.Output) {
	p.asked = min(p.have+window, p.Manifest.Chunks())
	p.request(p.supplier(), p.asked, extend, out)
}

// request asks a member for the chunks from the next one up to end.
func (p *pull) request(from member.ID, end int, extend bool, out *step.Output) {
	out.Early.Send(from, wire.Encode(&transferpb.Frame{Blob: p.Blob[:], Index: uint32(p.have), End: uint32(end), Extend: extend}))
}

// cancel withdraws the requests under way.
func (p *pull) cancel(out *step.Output) {
	p.withdraw(p.supplier(), out)
	p.endTrial(out)
}

func (p *pull) withdraw(from member.ID, out *step.Output) {
	if !from.IsZero() {
		out.Early.Send(from, wire.Encode(&transferpb.Frame{Blob: p.Blob[:]}))
		p.line.Settle(from)
	}
}

// switchSoon brings the next switch forward, for a supplier that is about to be dropped.
func (p *pull) switchSoon(now time.Duration) { p.retryAt = min(p.switchAt(), now+retryPause) }

func (m *Machine) reviewPulls(now time.Duration, out *step.Output) {
	for _, p := range slices.Clone(m.pulls) {
		switch {
		case !p.active:
		case p.mending() && now-p.grewAt >= mendLife:
			m.abandon(now, p.Blob, out)
		case p.switchAt() <= now:
			for i := 0; i < len(p.notify) && now-p.grewAt >= starvedAfter; i++ {
				if starved := (step.Starved{Blob: p.Blob, For: now - p.grewAt}); p.notify[i].Takes(starved) {
					out.Early.Tell(p.notify[i], starved)
				}
			}
			m.switchSupplier(now, p, out)
		case p.trial.at <= now:
			m.nextTrial(now, p, out)
		}
	}
}

// takeChunk accepts the next chunk from anyone: a supplier just replaced may
// turn out to be quicker than its successor.
func (m *Machine) takeChunk(now time.Duration, in step.Frame, frame *transferpb.Frame, out *step.Output) {
	p := m.findPull(step.Blob(frame.Blob))
	if p == nil || !p.active || int(frame.Index) != p.have {
		return
	}
	if !p.Manifest.Verify(p.have, frame.Data) {
		out.Count("frames_rejected", 1)
		m.demote(now, in.From)
		if p.line.Asked(in.From) {
			p.switchSoon(now)
			p.cancel(out)
		}
		return
	}
	out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: p.Blob, Offset: int64(p.have) * payload.ChunkBytes, Data: frame.Data})
	m.recent.add(now, chunkFrame{p.Blob, p.have, in.Data})
	m.forward(p.Blob, p.have, in.Data, out)
	p.have, p.grewAt = p.have+1, now
	if p.line.Asked(in.From) {
		p.line.Ask(in.From, now+p.timeout())
	}
	won := p.trial.arrived(in.From)
	if won {
		m.demote(now, p.supplier())
	}
	switch {
	case p.have == p.Manifest.Chunks():
		m.finish(now, p, in.From, out)
	case won:
		m.promoteRival(now, p, out)
	case p.line.InFlight() > 0 && p.asked-p.have <= window/2 && p.asked < p.Manifest.Chunks():
		p.ask(true, out)
	}
}

// finish ends a pull whose last chunk has come from the given member.
func (m *Machine) finish(now time.Duration, p *pull, from member.ID, out *step.Output) {
	out.ChangeBlob(step.BlobChange{Op: step.BlobFlush, Blob: p.Blob})
	for _, proto := range p.notify {
		out.Tell(proto, step.Pulled{Blob: p.Blob})
	}
	if p.mending() {
		out.Count("payloads_mended", 1)
		// This removes the blob only if retention has let go of it meanwhile.
		out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: p.Blob})
	}
	p.line.Settle(from) // it has nothing left to send
	p.cancel(out)
	m.end(now, p, out)
}

func (m *Machine) abandon(now time.Duration, blob step.Blob, out *step.Output) {
	if p := m.findPull(blob); p != nil {
		p.cancel(out)
		m.end(now, p, out)
	}
	m.recent = recent{}
	out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: blob})
}

func (m *Machine) end(now time.Duration, p *pull, out *step.Output) {
	m.pulls = slices.DeleteFunc(m.pulls, func(other *pull) bool { return other == p })
	m.activate(now, p.Source, out)
}
