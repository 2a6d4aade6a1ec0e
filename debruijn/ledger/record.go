package ledger

import (
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

func (e *entry) asRecord() Record {
	return Record{Key: e.record.Key, Value: e.record.Value, Owner: e.author, Version: e.record.Version}
}

func (m *Machine) prepareGet(o *operation, get Get) error {
	o.attempt = func() {
		m.ask(o, recordSubject(get.Key), nil, func(p *poll) {
			done := func() { m.finish(o, o.entry.asRecord(), nil) }
			switch o.entry = p.book[slotRecord]; {
			case o.entry == nil:
				m.finish(o, nil, fmt.Errorf("record %q %w", get.Key, ErrNotFound))
			case m.doubtful(o.entry):
				m.renew(o, func() { m.retry(o) })
			case p.widelyHeld(o.entry):
				done()
			default: // or a later read could return an older value
				m.commit(o, done)
			}
		})
	}
	return CheckKey(get.Key)
}

func (m *Machine) preparePut(o *operation, put Put) error {
	about := recordSubject(put.Key)
	done := func() { m.finish(o, o.entry.asRecord(), nil) }
	taken := func(*entry) {
		m.finish(o, nil, fmt.Errorf("record %q is %w, which wrote it first", put.Key, ErrNotOwner))
	}
	o.writes = &about
	o.attempt = func() {
		m.ask(o, about, nil, func(p *poll) {
			switch held := p.book[slotRecord]; {
			case held != nil && held.author != m.env.Self && !m.doubtful(held):
				taken(held)
			case held != nil && held.author != m.env.Self:
				m.contest(o, held, func() { m.retry(o) }, func() {
					o.entry = m.nextRecord(put, nil)
					m.write(o, p.holders, done, taken)
				})
			case o.entry != nil && o.entry.certified():
				m.write(o, p.holders, done, taken)
			case held == nil && !p.hasRoom():
				m.finish(o, nil, fmt.Errorf("%w: the key's holders keep %d of this member's records already", ErrLimit, MaxRecords))
			default:
				o.entry = m.nextRecord(put, held)
				m.write(o, p.holders, done, taken)
			}
		})
	}
	return put.check()
}

// doubtful reports whether the founder's key alone could have made a record, although today's
// replicas tolerate a liar. Nobody takes its owner for true before they have confirmed it.
func (m *Machine) doubtful(e *entry) bool {
	return m.outdated(e.header) && member.Tolerated(len(m.replicas.Sets[len(m.replicas.Sets)-1])) > 0
}

// contest has the replicas confirm a doubtful record of another member, or find it false.
func (m *Machine) contest(o *operation, held *entry, otherwise, isFalse func()) {
	if o.rival == nil || o.rival.entry.id != held.id {
		o.rival = &operation{entry: held, attempt: otherwise}
	}
	m.renew(o.rival, func() {
		if !o.finished && m.doubtful(o.rival.entry) {
			isFalse()
		} else if !o.finished {
			otherwise()
		}
	})
}

func (m *Machine) nextRecord(put Put, held *entry) *entry {
	record := &pb.Record{Key: put.Key, Value: put.Value, Owner: m.env.Self[:], Version: 1}
	if held != nil {
		record.Version, m.stamp = held.record.Version+1, max(m.stamp, held.order)
	}
	m.stamp++
	record.Stamp = m.stamp
	next := m.sign(&pb.Body{Kind: &pb.Body_Record{Record: record}})
	if held != nil && held.grade > 0 && !m.doubtful(held) { // the certificate names the owner, so it serves again
		return next.withCertificate(m.env.Cluster, held.signed.Certificate)
	}
	return next
}
