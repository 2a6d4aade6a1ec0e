package ledger

import (
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// A holder sees to two things for the entries on its disk, and never gives either up.
//
// It settles a transfer: a quorum must hold it under both the payer and the payee. The payer
// does that itself, unless it stops halfway, or lies and stores only one side. The disk notes
// which transfers are settled, so after a power cut the others are taken up again.
//
// It renews an entry that the founder's key alone could overrule: one that an earlier release
// stored, or a record from an epoch whose replicas tolerated no liar, when today's do.

const (
	// choreDelay gives the payer, or another holder, the time to go first.
	choreDelay   = 8 * time.Second
	maxChoreWait = time.Minute
	// maxChores run at once. A sweep looks at so many entries of the queue.
	maxChores   = 4
	sweepLength = 256
	sweepEvery  = 500 * time.Millisecond
)

// chores is the queue of those entries. It has one chore at most for each slot in the store.
type chores struct {
	queue   []*chore
	bySlot  map[place]*chore
	running int
	booked  bool
}

type place struct {
	subject subject
	slot    string
}

type chore struct {
	place
	// id is the entry that has the slot.
	id       entryID
	at, wait time.Duration
	// vouchers have said that the transfer is settled.
	vouchers []member.ID
}

// findChores looks through the whole store, in an order of this member's own.
func (m *Machine) findChores() {
	ids := m.store.ids(m.store.subjects(func(subject) bool { return true }))
	m.env.Rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	for _, id := range ids {
		m.noteChore(m.store.byID[id])
	}
}

func (m *Machine) noteChore(h header) {
	at := place{h.subject, h.slot}
	switch c := m.chores.bySlot[at]; {
	case c != nil && c.id != h.id:
		c.id, c.vouchers = h.id, nil
	case c == nil && (m.store.unsettled(h) || m.outdated(h)):
		m.chores.bySlot[at] = &chore{place: at, id: h.id}
		m.postpone(m.chores.bySlot[at])
	}
}

// outdated reports whether the current replicas should certify an entry anew. Of an account's
// payments only the last needs it, to take up the numbers before it.
func (m *Machine) outdated(h header) bool {
	switch {
	case len(m.replicas.Sets) == 0 || !m.certifying() || h.slot == slotLock || strings.HasPrefix(h.slot, slotReceived):
		return false
	case h.grade > 0:
		return h.slot == slotRecord && m.weak(h.grade-1)
	case h.slot == slotRecord:
		return true
	}
	later := func(other header) bool { return strings.HasPrefix(other.slot, slotPaid) && other.order > h.order }
	return !slices.ContainsFunc(m.store.shelves[h.subject], later)
}

func (m *Machine) postpone(c *chore) {
	c.wait = min(max(2*c.wait, choreDelay), maxChoreWait)
	c.at = m.now + m.about(c.wait)
	m.chores.queue = append(m.chores.queue, c)
	m.bookSweep()
}

func (m *Machine) bookSweep() {
	if !m.chores.booked && len(m.chores.queue) > 0 {
		m.chores.booked = true
		m.after(sweepEvery, func() {
			m.chores.booked = false
			m.sweep()
		})
	}
}

func (m *Machine) sweep() {
	q := &m.chores
	for n := min(len(q.queue), sweepLength); n > 0 && len(q.queue) > 0 && q.running < maxChores; n-- {
		c := q.queue[0]
		q.queue = q.queue[1:]
		switch h, held := m.store.byID[c.id]; {
		case !held || !m.store.unsettled(h) && !m.outdated(h):
			delete(q.bySlot, c.place)
		case m.now < c.at || m.group == nil:
			q.queue = append(q.queue, c)
		default:
			m.startChore(c, h)
		}
	}
	m.bookSweep()
}

func (m *Machine) startChore(c *chore, h header) {
	stored := m.store.read([]header{h})
	if len(stored) == 0 {
		m.postpone(c)
		return
	}
	o := &operation{entry: parseEntry(m.env.Cluster, stored[0])}
	o.ended = func() {
		m.chores.running--
		m.postpone(c) // the sweep drops it if it is done
		m.after(0, m.sweep)
	}
	done := func() { m.finish(o, nil, nil) }
	o.attempt = func() {
		if m.store.unsettled(h) {
			m.commit(o, done)
		} else {
			m.renew(o, done)
		}
	}
	m.chores.running++
	if m.begin(o, 2*pollTime) != nil {
		o.ended()
	}
}

// renew has the replicas certify a stored entry, and gives the holders the result.
func (m *Machine) renew(o *operation, done func()) {
	m.decide(o.proposerFor(m.env.Cluster), o.entry, func(v verdict) {
		switch {
		case o.finished:
		case v.certified != nil:
			if _, held := m.store.byID[v.certified.id]; held {
				m.keep(v.certified)
			}
			o.entry = v.certified
			m.commit(o, done)
		case v.taken || v.full:
			done()
		default:
			o.unvoted = true
			m.retry(o)
		}
	})
}

// tellSettled spares the holders of one side of a transfer their own check.
func (m *Machine) tellSettled(side *entry, p *poll) {
	m.store.settle(side.id, m.out)
	m.sendAll(p.holders, &pb.Frame{Kind: &pb.Frame_Settled{Settled: &pb.Settled{Id: side.id[:]}}})
}

// onSettled takes the word of f+1 members, of which the payer is usually the first.
func (m *Machine) onSettled(from member.ID, settled *pb.Settled) {
	if len(settled.Id) != len(entryID{}) {
		return
	}
	h := m.store.byID[entryID(settled.Id)]
	if c := m.chores.bySlot[place{h.subject, h.slot}]; c != nil && len(c.vouchers) <= m.env.Cluster.Faults && !slices.Contains(c.vouchers, from) {
		if c.vouchers = append(c.vouchers, from); len(c.vouchers) > m.env.Cluster.Faults {
			m.store.settle(c.id, m.out)
		}
	}
}
