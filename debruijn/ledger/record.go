package ledger

import (
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

func (e *entry) asRecord() Record {
	return Record{Key: e.record.Key, Value: e.record.Value, Owner: e.author, Version: e.record.Version}
}

func (w *writer) prepareGet(o *operation, get Get) error {
	o.attempt = func() {
		w.ask(o, recordSubject(get.Key), nil, func(p *poll) {
			done := func() { w.finish(o, o.entry.asRecord(), nil) }
			switch o.entry = p.book[slotRecord]; {
			case o.entry == nil:
				w.finish(o, nil, fmt.Errorf("record %q %w", get.Key, ErrNotFound))
			case w.unconfirmed(o.entry):
				w.renew(o, func() { w.retry(o) })
			case p.widelyHeld(o.entry):
				done()
			default: // or a later read could return an older value
				w.commit(o, done)
			}
		})
	}
	return CheckKey(get.Key)
}

func (w *writer) preparePut(o *operation, put Put) error {
	about := recordSubject(put.Key)
	done := func() { w.finish(o, o.entry.asRecord(), nil) }
	taken := func(*entry) {
		w.finish(o, nil, fmt.Errorf("record %q is %w, which wrote it first", put.Key, ErrNotOwner))
	}
	o.writes = &about
	o.attempt = func() {
		w.ask(o, about, nil, func(p *poll) {
			switch held := p.book[slotRecord]; {
			case held != nil && held.author != w.env.Self && !w.unconfirmed(held):
				taken(held)
			case held != nil && held.author != w.env.Self:
				w.contest(o, held, func() { w.retry(o) }, func() {
					o.entry = w.nextRecord(put, nil)
					w.write(o, p.holders, done, taken)
				})
			case o.entry != nil && o.entry.certified():
				w.write(o, p.holders, done, taken)
			case held == nil && !p.hasRoom():
				w.finish(o, nil, fmt.Errorf("%w: the key's holders keep %d of this member's records already", ErrLimit, MaxRecords))
			default:
				o.entry = w.nextRecord(put, held)
				w.write(o, p.holders, done, taken)
			}
		})
	}
	return put.check()
}

// unconfirmed reports whether a record's certificate is too weak to be believed: today's replicas
// tolerate a liar, but the record comes from witnesses, or from replicas that tolerated fewer, such
// as the founder alone. Today's replicas must confirm its owner first.
func (w *writer) unconfirmed(e *entry) bool {
	return w.holder.outdated(e.header) && member.Tolerated(len(w.replicas.Sets[len(w.replicas.Sets)-1])) > 0
}

// contest asks the replicas about another member's unconfirmed record. It calls isFalse if they
// will not confirm its owner, and otherwise if they do, or if the attempt fails.
func (w *writer) contest(o *operation, held *entry, otherwise, isFalse func()) {
	if o.rival == nil || o.rival.entry.id != held.id {
		o.rival = &operation{entry: held, attempt: otherwise}
	}
	w.renew(o.rival, func() {
		if !o.finished && w.unconfirmed(o.rival.entry) {
			isFalse()
		} else if !o.finished {
			otherwise()
		}
	})
}

func (w *writer) nextRecord(put Put, held *entry) *entry {
	record := &pb.Record{Key: put.Key, Value: put.Value, Owner: w.env.Self[:], Version: 1}
	if held != nil {
		record.Version, w.stamp = held.record.Version+1, max(w.stamp, held.order)
	}
	w.stamp++
	record.Stamp = w.stamp
	next := w.sign(&pb.Body{Kind: &pb.Body_Record{Record: record}})
	if held != nil && held.grade > 0 && !w.unconfirmed(held) { // the certificate names the owner, so it serves again
		return next.withCertificate(w.env.Cluster, held.signed.Certificate)
	}
	return next
}
