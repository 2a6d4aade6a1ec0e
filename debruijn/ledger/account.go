package ledger

import (
	"bytes"
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// readAccount passes on a whole book of an open account, and otherwise ends or
// retries the operation. What this member wrote last counts too, so it never
// reuses a number, whichever holders it reaches.
func (m *Machine) readAccount(o *operation, name string, then func(*poll, Account)) {
	about := accountSubject(name)
	m.ask(o, about, nil, func(p *poll) {
		if last := m.lastWritten(about); last != nil {
			p.book.merge(last)
		}
		if p.book[slotOpening] == nil {
			m.finish(o, nil, fmt.Errorf("account %q %w", name, ErrNotFound))
		} else if account, whole := p.book.account(); whole {
			then(p, account)
		} else {
			m.retry(o)
		}
	})
}

func (m *Machine) prepareBalance(o *operation, balance Balance) error {
	o.attempt = func() {
		m.readAccount(o, balance.Account, func(_ *poll, account Account) { m.finish(o, account, nil) })
	}
	return checkName("an account's name", balance.Account)
}

func (m *Machine) prepareOpen(o *operation, open Open) error {
	e := m.verify(open.opening)
	if e == nil {
		return fmt.Errorf("%w opening: it is not signed by this cluster's authority", ErrInvalid)
	}
	o.writes, o.entry = &e.subject, e
	// The same opening may have been signed before, with another floor.
	follow := func(earlier *entry) bool {
		if !bytes.Equal(earlier.opening.Owner, e.opening.Owner) || earlier.opening.Credit != e.opening.Credit {
			m.finish(o, nil, fmt.Errorf("the name %q is %w for an account with another owner or credit", e.opening.Account, ErrConflict))
			return false
		}
		o.entry = earlier
		return true
	}
	o.attempt = func() {
		m.ask(o, e.subject, nil, func(p *poll) {
			held := p.book[slotOpening]
			if last := m.lastWritten(e.subject); held == nil && last != nil && last.transfer == nil {
				held = last
			}
			if held != nil && !follow(held) {
				return
			}
			p.book.merge(o.entry)
			account, whole := p.book.account()
			if !whole {
				m.retry(o)
				return
			}
			done := func() { m.complete(o, account) }
			if held != nil {
				m.commit(o, done)
				return
			}
			if m.journaled(e.subject) == nil {
				m.journal(o)
			}
			m.write(o, p.holders, done, func(rival *entry) {
				m.yield(o, rival, func() {
					if follow(rival) {
						m.retry(o)
					}
				})
			})
		})
	}
	return nil
}

func (m *Machine) prepareTransfer(o *operation, t Transfer) error {
	about := accountSubject(t.From)
	o.writes = &about
	o.attempt = func() {
		m.readAccount(o, t.From, func(p *poll, account Account) {
			lock, earlier := p.book[slotLock], p.book[slotPaid+t.To]
			switch {
			case account.Owner != m.env.Self:
				m.finish(o, nil, fmt.Errorf("account %q is %w, and only that one can pay from it", t.From, ErrNotOwner))
			case account.Transfers < m.signed[about]:
				m.retry(o) // the holders that answered have yet to learn of this member's last payment
			case lock != nil && lock.author == m.env.Self && p.book.allows(lock):
				// This member signed it before it lost its disk, and it holds the next number.
				m.resumeFirst(lock)
			case earlier != nil && earlier.command() == t:
				o.entry = earlier
				m.commit(o, func() { m.finish(o, t, nil) })
			case t.Number != 0 && t.Number <= account.Transfers:
				m.finish(o, nil, fmt.Errorf("number %d is %w by account %q, whose next is %d", t.Number, ErrConflict, t.From, account.Transfers+1))
			case t.Number > account.Transfers+1:
				m.finish(o, nil, fmt.Errorf("%w number: the next of account %q is %d", ErrInvalid, t.From, account.Transfers+1))
			default:
				m.rely(o, p, p.book.entries(), func() { m.pay(o, p, t) })
			}
		})
	}
	o.afresh = o.attempt
	return t.check()
}

// rely goes on once honest holders have the entries, so that the replicas will find them too.
func (m *Machine) rely(o *operation, p *poll, entries []*entry, then func()) {
	m.secure(p, entries, func(ok bool) {
		switch {
		case o.finished:
		case ok:
			then()
		default:
			m.retry(o)
		}
	})
}

// pay signs the next transfer. Only one that can be certified may be signed,
// since its number is then taken for good.
func (m *Machine) pay(o *operation, payer *poll, t Transfer) {
	next, err := payer.book.next(t.To, t.Amount)
	if err != nil {
		m.finish(o, nil, err)
		return
	}
	m.readAccount(o, t.To, func(payee *poll, _ Account) {
		if next.Total == next.Amount && payee.book.totals().payers >= MaxCounterparts {
			m.finish(o, nil, fmt.Errorf("%w: account %q has been paid by %d others", ErrLimit, t.To, MaxCounterparts))
			return
		}
		m.rely(o, payee, []*entry{payee.book[slotOpening]}, func() {
			next.Run, m.signed[payer.subject] = m.run, next.Number
			o.entry = m.sign(&pb.Body{Kind: &pb.Body_Transfer{Transfer: next}})
			m.journal(o)
			m.transfer(o, payer.holders)
		})
	})
}

// transfer sees a journaled transfer through. Its number goes to another only if this member
// signed that one before it lost its disk. Then the command starts again, after that one.
func (m *Machine) transfer(o *operation, holders []member.ID) {
	m.write(o, holders, func() { m.complete(o, o.entry.command()) }, func(rival *entry) {
		m.yield(o, rival, func() { m.startOver(o) })
	})
}

func (m *Machine) startOver(o *operation) {
	if o.call == nil { // the caller has been told that this number goes on
		m.finish(o, nil, nil)
		return
	}
	o.entry, o.attempt = nil, o.afresh
	m.retry(o)
}
