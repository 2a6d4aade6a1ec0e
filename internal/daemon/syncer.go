package daemon

import (
	"sync"
	"sync/atomic"

	"github.com/peerd/peerd/internal/core/step"
)

// held is effects that wait for the disk.
type held struct {
	step.Effects
	// dirty says that the steps wrote something, and blobs lists the files to flush.
	dirty bool
	blobs []step.Blob
	// mark is the last mark that the steps set, or nil. If it is set, so is dirty.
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

// syncer holds one machine's effects back until its writes are durable. The event loop calls
// hold after each step, and handOver after each run of steps. The goroutine run does the rest.
//
// Say that step 1 stores a vote and sends it, and step 2 only sends it again. Step 2 wrote
// nothing, but if its frame left at once, a power cut could make the member forget a vote that
// others have seen. So effects leave at once only if nothing is gathered, waiting or being synced.
type syncer struct {
	machines *Machines
	proto    step.Proto
	// gathered is what the steps since the last hand-over left waiting. Only the event loop uses it.
	gathered held

	mu sync.Mutex
	// waiting has been handed over, and its sync has not begun.
	waiting held
	// busy is set from a hand-over until all that was handed over is released.
	busy atomic.Bool
	wake chan struct{}
}

// hold releases a step's effects, or keeps them behind the writes before them.
func (s *syncer) hold(out *step.Output) {
	this := held{Effects: out.Effects, dirty: out.Persists(), mark: out.Mark}
	if !this.dirty && s.gathered.empty() && !s.busy.Load() {
		s.machines.release(s.proto, &out.Effects)
		return
	}
	for _, change := range out.Blobs {
		if change.Op == step.BlobFlush {
			this.blobs = append(this.blobs, change.Blob)
		}
	}
	s.gathered.add(&this)
}

// handOver starts one sync for all the steps that ran together.
func (s *syncer) handOver() {
	if s.gathered.empty() {
		return
	}
	s.mu.Lock()
	if s.waiting.empty() {
		s.waiting = s.gathered
	} else {
		s.waiting.add(&s.gathered)
	}
	s.busy.Store(true)
	s.mu.Unlock()
	s.gathered = held{}
	signal(s.wake)
}

func (s *syncer) run() {
	ms := s.machines
	for {
		s.mu.Lock()
		work := s.waiting
		s.waiting = held{}
		s.busy.Store(!work.empty())
		s.mu.Unlock()
		if work.empty() {
			if !receive(ms.ctx, s.wake) {
				return
			}
			continue
		}
		if ms.fail(s.persist(&work)); ms.ctx.Err() != nil {
			return
		}
		ms.release(s.proto, &work.Effects)
	}
}

// persist does all that must come before work's effects. The mark is last: one
// that is ahead of the data tells its machine that data has been lost.
func (s *syncer) persist(work *held) error {
	disk := s.machines.store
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
	return disk.SetMark(s.proto, work.mark)
}
