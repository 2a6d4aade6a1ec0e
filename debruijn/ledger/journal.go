package ledger

import (
	"fmt"
	"slices"
)

// The journal holds, for each account, the last opening or transfer that this
// member began, after a byte that says whether it is complete.
const (
	begun     = 0
	completed = 1
)

func journalKey(about subject) []byte { return append([]byte{keyJournal}, about[:]...) }

// journal makes the operation's entry outlast a timeout and a crash. Nobody sees
// the entry before it is on disk.
func (m *Machine) journal(o *operation) {
	m.out.Put(journalKey(o.entry.subject), append([]byte{begun}, o.entry.encoded...))
	if o.journaled = true; o.entry.transfer != nil {
		o.attempt = func() { m.resume(o) }
	}
}

func (m *Machine) complete(o *operation, result any) {
	if o.journaled {
		m.out.Put(journalKey(o.entry.subject), append([]byte{completed}, o.entry.encoded...))
	}
	m.finish(o, result, nil)
}

// lastWritten returns the journal's entry for an account, if it is certified.
func (m *Machine) lastWritten(about subject) *entry {
	if value, _ := m.env.Store.Get(journalKey(about)); len(value) > 0 {
		if e := parseEntry(m.env.Cluster, value[1:]); e != nil && e.certified() {
			return e
		}
	}
	return nil
}

func (m *Machine) resumeJournal() {
	m.env.Store.Scan([]byte{keyJournal}, []byte{keyJournal + 1}, func(_, value []byte) bool {
		if len(value) > 0 && value[0] == begun {
			if e := parseEntry(m.env.Cluster, value[1:]); e != nil {
				m.resumeFirst(e)
			}
		}
		return true
	})
}

// resumeFirst sees an entry through, ahead of all other writes to its subject.
func (m *Machine) resumeFirst(e *entry) {
	o := &operation{writes: &e.subject, entry: e, journaled: true}
	o.attempt = func() { m.resume(o) }
	m.operations++
	m.writers[e.subject] = slices.Insert(m.writers[e.subject], 0, o)
	m.attemptAfter(o, 0)
}

// resume goes on with a journaled entry from wherever it stopped.
func (m *Machine) resume(o *operation) {
	e := o.entry
	if e.transfer == nil {
		m.ask(o, e.subject, nil, func(p *poll) {
			if held := p.book[slotOpening]; held != nil {
				o.entry = held
			}
			m.commit(o, func() { m.complete(o, nil) })
		})
		return
	}
	done := func() { m.complete(o, e.command()) }
	if e.certified() {
		m.commit(o, done)
		return
	}
	m.ask(o, e.subject, nil, func(p *poll) {
		switch held := p.book[slotPaid+e.transfer.To]; {
		case held != nil && held.sameBody(e):
			o.entry = held
			m.commit(o, done)
		case p.book.totals().last >= e.order: // the disk came from a backup
			m.out.Delete(journalKey(e.subject))
			m.finish(o, nil, fmt.Errorf("number %d is %w by account %q", e.order, ErrConflict, e.opening.Account))
		default:
			m.write(o, p.holders, done)
		}
	})
}
