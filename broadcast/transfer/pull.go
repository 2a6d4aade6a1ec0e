package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	activePerSource = 8
	maxPreferred    = 32

	// A supplier that sends no chunk within the patience is replaced. Patience doubles
	// once every candidate has had a turn, so a slow network costs few repeated chunks.
	firstPatience = time.Second
	maxPatience   = 8 * time.Second
	// Those who asked for a blob are told when no chunk has come for starvedAfter.
	starvedAfter = 4 * time.Second
	// retryPause keeps a pull whose suppliers all fail at once from spinning.
	retryPause = 20 * time.Millisecond

	// A damaged blob is given up after mendLife without a chunk. So many are mended,
	// or wait for it, at once. The driver reports the others again.
	mendLife = time.Minute
	maxMends = 1024
)

// pull is a blob on its way here. Chunks are taken in order, so the length of
// the file is the progress.
type pull struct {
	step.Pull
	notify []step.Proto
	active bool
	have   int
	// grewAt is when the pull became active, or last got a chunk.
	grewAt time.Duration

	supplier member.ID
	asked    int // the end of the range asked of the supplier
	tried    []member.ID
	patience time.Duration
	// review is when the supplier is replaced, unless a chunk comes.
	review time.Duration

	trial trial
}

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
		if len(m.store.ReadBlob(ask.Blob, ask.Manifest.Size-1, 1)) > 0 {
			out.Tell(ask.Notify, step.Pulled{Blob: ask.Blob})
			return
		}
		p = &pull{Pull: ask, patience: firstPatience}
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
	m.pulls = append(m.pulls, &pull{Pull: step.Pull{Blob: damaged.Blob, Manifest: damaged.Manifest}, patience: firstPatience})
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
	i := slices.IndexFunc(candidates, func(id member.ID) bool { return !slices.Contains(p.tried, id) })
	if i < 0 {
		i, p.tried, p.patience = 0, nil, min(2*p.patience, maxPatience)
	}
	p.review = now + p.patience
	if len(candidates) > 0 {
		p.supplier, p.tried = candidates[i], append(p.tried, candidates[i])
		p.ask(false, out)
	}
}

func (p *pull) ask(extend bool, out *step.Output) {
	p.asked = min(p.have+window, p.Manifest.Chunks())
	p.request(p.supplier, p.asked, extend, out)
}

// request asks a member for the chunks from the next one up to end.
func (p *pull) request(from member.ID, end int, extend bool, out *step.Output) {
	out.Early.Send(from, wire.Encode(&transferpb.Frame{Blob: p.Blob[:], Index: uint32(p.have), End: uint32(end), Extend: extend}))
}

// cancel withdraws the requests under way.
func (p *pull) cancel(out *step.Output) {
	p.withdraw(&p.supplier, out)
	p.withdraw(&p.trial.rival, out)
}

func (p *pull) withdraw(from *member.ID, out *step.Output) {
	if !from.IsZero() {
		out.Early.Send(*from, wire.Encode(&transferpb.Frame{Blob: p.Blob[:]}))
		*from = member.ID{}
	}
}

func (p *pull) giveUpOnSupplier(now time.Duration) {
	p.supplier, p.review = member.ID{}, min(p.review, now+retryPause)
}

func (m *Machine) reviewPulls(now time.Duration, out *step.Output) {
	for _, p := range slices.Clone(m.pulls) {
		switch {
		case !p.active:
		case p.mending() && now-p.grewAt >= mendLife:
			m.abandon(now, p.Blob, out)
		case p.review <= now:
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
		if in.From == p.supplier {
			p.cancel(out)
			p.giveUpOnSupplier(now)
		}
		return
	}
	out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: p.Blob, Offset: int64(p.have) * payload.ChunkBytes, Data: frame.Data})
	m.recent.add(now, chunkFrame{p.Blob, p.have, in.Data})
	m.forward(p.Blob, p.have, in.Data, out)
	p.have, p.grewAt = p.have+1, now
	if in.From == p.supplier {
		p.review = now + p.patience
	}
	won := p.trial.arrived(in.From)
	if won {
		m.demote(now, p.supplier)
	}
	switch {
	case p.have == p.Manifest.Chunks():
		m.finish(now, p, in.From, out)
	case won:
		m.promoteRival(now, p, out)
	case !p.supplier.IsZero() && p.asked-p.have <= window/2 && p.asked < p.Manifest.Chunks():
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
	if from == p.supplier {
		p.supplier = member.ID{} // it has nothing left to send
	}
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
