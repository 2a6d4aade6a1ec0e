package ledger

import "slices"

// The journal holds, for each account, the last opening or transfer that this
// member began, after a byte that says whether it is complete.
const (
	begun     = 0
	completed = 1
)

func journalKey(about subject) []byte { return append([]byte{keyJournal}, about[:]...) }

// journal makes the operation's entry outlast a timeout and a crash. Nobody sees
// the entry before it is on disk.
func (w *writer) journal(o *operation) {
	w.out.Put(journalKey(o.entry.subject), append([]byte{begun}, o.entry.encoded...))
	if o.journaled = true; o.entry.transfer != nil {
		o.attempt = func() { w.resume(o) }
	}
}

func (w *writer) complete(o *operation, result any) {
	if o.journaled {
		w.out.Put(journalKey(o.entry.subject), append([]byte{completed}, o.entry.encoded...))
	}
	w.finish(o, result, nil)
}

// yield gives up the operation's entry, whose place the replicas have given to rival. It stores
// rival at the holders, removes its own entry from the journal, and calls then.
func (w *writer) yield(o *operation, rival *entry, then func()) {
	own := o.entry
	w.commit(&operation{entry: rival, attempt: func() { w.attemptAfter(o, 0) }}, func() {
		if o.finished {
			return
		}
		if o.journaled {
			o.journaled = false
			w.out.Delete(journalKey(own.subject))
		}
		then()
	})
}

// journaled returns the journal's entry for an account, or nil.
func (w *writer) journaled(about subject) *entry {
	if value, _ := w.env.Store.Get(journalKey(about)); len(value) > 0 {
		return parseEntry(w.env.Cluster, value[1:])
	}
	return nil
}

// lastWritten returns the journal's entry for an account, if it is certified.
func (w *writer) lastWritten(about subject) *entry {
	if e := w.journaled(about); e != nil && e.certified() {
		return e
	}
	return nil
}

func (w *writer) resumeJournal() {
	w.env.Store.Scan([]byte{keyJournal}, []byte{keyJournal + 1}, func(_, value []byte) bool {
		if len(value) > 0 && value[0] == begun {
			if e := parseEntry(w.env.Cluster, value[1:]); e != nil {
				w.resumeFirst(e)
			}
		}
		return true
	})
}

// resumeFirst sees an entry through, ahead of all other writes to its subject.
func (w *writer) resumeFirst(e *entry) {
	o := &operation{writes: &e.subject, entry: e, journaled: true}
	o.attempt = func() { w.resume(o) }
	w.operations++
	w.queues[e.subject] = slices.Insert(w.queues[e.subject], 0, o)
	w.attemptAfter(o, 0)
}

// resume goes on with a journaled entry from wherever it stopped.
func (w *writer) resume(o *operation) {
	e := o.entry
	w.ask(o, e.subject, nil, func(p *poll) {
		if e.transfer == nil {
			done := func() { w.complete(o, nil) }
			if held := p.book[slotOpening]; held != nil {
				o.entry = held
				w.commit(o, done)
			} else {
				w.write(o, p.holders, done, func(rival *entry) { w.yield(o, rival, done) })
			}
			return
		}
		switch held := p.book[slotPaid+e.transfer.To]; {
		case held != nil && held.sameBody(e):
			o.entry = held
			w.commit(o, func() { w.complete(o, e.command()) })
		case !e.certified() && p.book.totals().last >= e.order: // the disk came from a backup
			o.journaled = false
			w.out.Delete(journalKey(e.subject))
			w.startOver(o)
		default:
			w.transfer(o, p.holders)
		}
	})
}
