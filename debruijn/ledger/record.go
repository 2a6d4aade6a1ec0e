package ledger

import (
	"fmt"

	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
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
			case held != nil && held.author != m.env.Self:
				taken(held)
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

func (m *Machine) nextRecord(put Put, held *entry) *entry {
	record := &pb.Record{Key: put.Key, Value: put.Value, Owner: m.env.Self[:], Version: 1}
	if held != nil {
		record.Version, m.stamp = held.record.Version+1, max(m.stamp, held.order)
	}
	m.stamp++
	record.Stamp = m.stamp
	next := m.sign(&pb.Body{Kind: &pb.Body_Record{Record: record}})
	if held != nil && held.grade > 0 { // the certificate names the owner, so it serves again
		return next.withCertificate(m.env.Cluster, held.signed.Certificate)
	}
	return next
}
