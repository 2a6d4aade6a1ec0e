package ledger

import (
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

// yield commits the rival that has taken the place of the operation's entry, and forgets that entry.
func (m *Machine) yield(o *operation, rival *entry, then func()) {
	own := o.entry
	m.commit(&operation{entry: rival, attempt: func() { m.attemptAfter(o, 0) }}, func() {
		if o.finished {
			return
		}
		if o.journaled {
			o.journaled = false
			m.out.Delete(journalKey(own.subject))
		}
		then()
	})
}

// journaled returns the journal's entry for an account, or nil.
func (m *Machine) journaled(about subject) *entry {
	if value, _ := m.env.Store.Get(journalKey(about)); len(value) > 0 {
		return parseEntry(m.env.Cluster, value[1:])
	}
	return nil
}

// lastWritten returns the journal's entry for an account, if it is certified.
func (m *Machine) lastWritten(about subject) *entry {
	if e := m.journaled(about); e != nil && e.certified() {
		return e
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
	m.ask(o, e.subject, nil, func(p *poll) {
		if e.transfer == nil {
			done := func() { m.complete(o, nil) }
			if held := p.book[slotOpening]; held != nil {
				o.entry = held
				m.commit(o, done)
			} else {
				m.write(o, p.holders, done, func(rival *entry) { m.yield(o, rival, done) })
			}
			return
		}
		switch held := p.book[slotPaid+e.transfer.To]; {
		case held != nil && held.sameBody(e):
			o.entry = held
			m.commit(o, func() { m.complete(o, e.command()) })
		case !e.certified() && p.book.totals().last >= e.order: // the disk came from a backup
			o.journaled = false
			m.out.Delete(journalKey(e.subject))
			m.startOver(o)
		default:
			m.transfer(o, p.holders)
		}
	})
}
