package node

import (
	"sync"
	"sync/atomic"

	"github.com/peerd/peerd/internal/core/step"
)

// held is effects that wait for the disk.
type held struct {
	step.Effects
	dirty bool
	blobs []step.Blob
	// mark is the last that the steps set, or nil. It comes with dirty.
	mark []byte
}

func (h *held) empty() bool { return !h.dirty && h.Empty() }

func (h *held) add(other *held) {
	h.Sends = append(h.Sends, other.Sends...)
	h.Notes = append(h.Notes, other.Notes...)
	h.Replies = append(h.Replies, other.Replies...)
	h.blobs = append(h.blobs, other.blobs...)
	h.dirty = h.dirty || other.dirty
	if other.mark != nil {
		h.mark = other.mark
	}
}

// syncer is the state that a lane shares with its goroutine for the disk.
type syncer struct {
	mu      sync.Mutex
	waiting held
	// busy is set from a hand-over until all that was handed over is released.
	busy atomic.Bool
	wake chan struct{}
}

// hold releases a step's effects, or keeps them behind the writes before them.
func (l *lane) hold(out *step.Output) {
	this := held{Effects: out.Effects, dirty: out.Persists(), mark: out.Mark}
	if !this.dirty && l.gathered.empty() && !l.syncer.busy.Load() {
		l.node.release(l.proto, &out.Effects)
		return
	}
	for _, change := range out.Blobs {
		if change.Op == step.BlobFlush {
			this.blobs = append(this.blobs, change.Blob)
		}
	}
	l.gathered.add(&this)
}

// handOver starts one sync for all the steps that ran together.
func (l *lane) handOver() {
	if l.gathered.empty() {
		return
	}
	s := &l.syncer
	s.mu.Lock()
	if s.waiting.empty() {
		s.waiting = l.gathered
	} else {
		s.waiting.add(&l.gathered)
	}
	s.busy.Store(true)
	s.mu.Unlock()
	l.gathered = held{}
	signal(s.wake)
}

func (l *lane) syncs() {
	n, s := l.node, &l.syncer
	for {
		s.mu.Lock()
		work := s.waiting
		s.waiting = held{}
		s.busy.Store(!work.empty())
		s.mu.Unlock()
		if work.empty() {
			select {
			case <-s.wake:
				continue
			case <-n.ctx.Done():
				return
			}
		}
		if n.fail(l.persist(&work)); n.ctx.Err() != nil {
			return
		}
		n.release(l.proto, &work.Effects)
	}
}

// persist does all that must come before work's effects. The mark is last: one
// that is ahead of the data tells its machine that data has been lost.
func (l *lane) persist(work *held) error {
	disk := l.node.store
	for _, blob := range work.blobs {
		if err := disk.Flush(blob); err != nil {
			return err
		}
	}
	if !work.dirty {
		return nil
	}
	if err := disk.Sync(); err != nil || work.mark == nil {
		return err
	}
	return disk.SetMark(l.proto, work.mark)
}
