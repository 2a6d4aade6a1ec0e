package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/transferpb"
)

const (
	activePerSource = 8
	maxPreferred    = 32
	// A supplier that sends fewer than minProgress chunks within the patience is
	// replaced. Patience doubles once every candidate has had a turn, so a slow
	// network costs few repeated chunks, and a liar cannot drip-feed for long.
	minProgress   = 4
	firstPatience = time.Second
	maxPatience   = 8 * time.Second
	// retryPause keeps a pull whose suppliers all fail at once from spinning.
	retryPause = 20 * time.Millisecond
)

// pull is a blob on its way here. Chunks are taken in order, so the length of
// the file is the progress.
type pull struct {
	step.Pull
	notify []step.Proto
	active bool
	have   int

	supplier member.ID
	asked    int // the end of the range asked of the supplier
	tried    []member.ID
	patience time.Duration
	review   time.Duration
	reviewed int // have, at the last review
}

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

// activate starts the oldest waiting pulls of source that its share allows.
func (m *Machine) activate(now time.Duration, source member.ID, out *step.Output) {
	count := 0
	for _, p := range m.pulls {
		if p.Source != source {
			continue
		}
		if count++; count <= activePerSource && !p.active {
			p.active = true
			m.switchSupplier(now, p, out)
		}
	}
}

func (m *Machine) switchSupplier(now time.Duration, p *pull, out *step.Output) {
	p.cancel(out)
	candidates := slices.Concat(p.From, m.neighbors)
	i := slices.IndexFunc(candidates, func(id member.ID) bool { return !slices.Contains(p.tried, id) })
	if i < 0 {
		i, p.tried, p.patience = 0, nil, min(2*p.patience, maxPatience)
	}
	p.review, p.reviewed = now+p.patience, p.have
	if len(candidates) > 0 {
		p.supplier, p.tried = candidates[i], append(p.tried, candidates[i])
		p.ask(false, out)
	}
}

func (p *pull) ask(extend bool, out *step.Output) {
	p.asked = min(p.have+window, p.Manifest.Chunks())
	out.Early.Send(p.supplier, wire.Encode(&transferpb.Frame{Blob: p.Blob[:], Index: uint32(p.have), End: uint32(p.asked), Extend: extend}))
}

func (p *pull) cancel(out *step.Output) {
	if !p.supplier.IsZero() {
		out.Early.Send(p.supplier, wire.Encode(&transferpb.Frame{Blob: p.Blob[:]}))
		p.supplier = member.ID{}
	}
}

func (p *pull) giveUpOnSupplier(now time.Duration) {
	p.supplier, p.review = member.ID{}, min(p.review, now+retryPause)
}

func (m *Machine) reviewPulls(now time.Duration, out *step.Output) {
	for _, p := range m.pulls {
		switch {
		case !p.active || p.review > now:
		case p.supplier.IsZero() || p.have-p.reviewed < minProgress:
			m.switchSupplier(now, p, out)
		default:
			p.review, p.reviewed = now+p.patience, p.have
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
		if in.From == p.supplier {
			p.cancel(out)
			p.giveUpOnSupplier(now)
		}
		return
	}
	out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: p.Blob, Offset: int64(p.have) * payload.ChunkBytes, Data: frame.Data})
	m.recent.add(now, chunkFrame{p.Blob, p.have, in.Data})
	m.forward(p.Blob, p.have, in.Data, out)
	p.have++
	switch {
	case p.have == p.Manifest.Chunks():
		out.ChangeBlob(step.BlobChange{Op: step.BlobFlush, Blob: p.Blob})
		for _, proto := range p.notify {
			out.Tell(proto, step.Pulled{Blob: p.Blob})
		}
		if in.From != p.supplier {
			p.cancel(out)
		}
		m.end(now, p, out)
	case !p.supplier.IsZero() && p.asked-p.have <= window/2 && p.asked < p.Manifest.Chunks():
		p.ask(true, out)
	}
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
