package ledger

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// A holder has two tasks for the entries on its disk, and retries each until it is done.
//
// It settles a transfer: a quorum must hold it under both the payer and the payee. The payer does
// that itself, unless it stops halfway, or lies and stores only one side. The disk notes which
// transfers are settled, so after a power cut the others are taken up again.
//
// It renews an entry whose certificate is too weak: one that witnesses certified, or a record from
// an epoch whose replicas tolerated fewer liars than today's do.

const (
	// maxRunning run at once. A sweep looks at so many entries of the queue.
	maxRunning  = 4
	sweepLength = 256
	sweepEvery  = 500 * time.Millisecond
)

// taskBackoff spaces the tries of a task. Its first wait gives the payer, or another holder, the
// time to go first.
var taskBackoff = timer.Backoff{First: 8 * time.Second, Max: time.Minute}

// settler is the part that keeps a queue of those entries, with at most one task for each slot in
// the holder's store. It has the writer carry each task out.
type settler struct {
	*base
	holder *holder
	writer *writer
	queue  []*task
	bySlot map[string]*task
	// running counts the tasks under way, and scheduled says that a sweep of the queue is.
	running   int
	scheduled bool
}

type task struct {
	// key is the slot's key in the store.
	key string
	// id is the entry that has the slot.
	id    entryID
	retry timer.Retry
	// settledBy have said that the transfer is settled.
	settledBy []member.ID
}

// findTasks looks through the whole store. It queues the tasks in a random order, so that the
// holders do not all start with the same one.
func (s *settler) findTasks() {
	ids := s.holder.store.ids(s.holder.store.subjects(func(subject) bool { return true }))
	s.env.Rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	for _, id := range ids {
		s.noteTask(s.holder.store.byID[id])
	}
}

func (s *settler) noteTask(h header) {
	key := string(h.key())
	switch t := s.bySlot[key]; {
	case t != nil && t.id != h.id:
		t.id, t.settledBy = h.id, nil
	case t == nil && (s.holder.store.unsettled(h) || s.holder.outdated(h)):
		s.bySlot[key] = &task{key: key, id: h.id}
		s.postpone(s.bySlot[key])
	}
}

func (s *settler) postpone(t *task) {
	t.retry.After(s.now, s.jitter(taskBackoff.Wait(t.retry.Waits)))
	s.queue = append(s.queue, t)
	s.scheduleSweep()
}

func (s *settler) scheduleSweep() {
	if !s.scheduled && len(s.queue) > 0 {
		s.scheduled = true
		s.after(sweepEvery, func() {
			s.scheduled = false
			s.sweep()
		})
	}
}

func (s *settler) sweep() {
	for n := min(len(s.queue), sweepLength); n > 0 && len(s.queue) > 0 && s.running < maxRunning; n-- {
		t := s.queue[0]
		s.queue = s.queue[1:]
		switch h, held := s.holder.store.byID[t.id]; {
		case !held || !s.holder.store.unsettled(h) && !s.holder.outdated(h):
			delete(s.bySlot, t.key)
		case s.now < t.retry.At || s.holder.group == nil:
			s.queue = append(s.queue, t)
		default:
			s.startTask(t, h)
		}
	}
	s.scheduleSweep()
}

func (s *settler) startTask(t *task, h header) {
	stored := s.holder.store.read([]header{h})
	if len(stored) == 0 {
		s.postpone(t)
		return
	}
	o := &operation{entry: parseEntry(s.env.Cluster, stored[0])}
	o.ended = func() {
		s.running--
		s.postpone(t) // the sweep drops it if it is done
		s.after(0, s.sweep)
	}
	done := func() { s.writer.finish(o, nil, nil) }
	o.attempt = func() {
		if s.holder.store.unsettled(h) {
			s.writer.commit(o, done)
		} else {
			s.writer.renew(o, done)
		}
	}
	s.running++
	if s.writer.begin(o, 2*pollTime) != nil {
		o.ended()
	}
}

// onSettled counts a transfer as settled once f+1 members say that it is. The payer is usually the
// first.
func (s *settler) onSettled(from member.ID, settled *pb.Settled) {
	if len(settled.Id) != len(entryID{}) {
		return
	}
	h := s.holder.store.byID[entryID(settled.Id)]
	if t := s.bySlot[string(h.key())]; t != nil && len(t.settledBy) <= s.env.Cluster.Faults && !slices.Contains(t.settledBy, from) {
		if t.settledBy = append(t.settledBy, from); len(t.settledBy) > s.env.Cluster.Faults {
			s.holder.store.settle(t.id, s.out)
		}
	}
}
