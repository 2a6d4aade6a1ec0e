package ledger

import (
	"bytes"
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// readAccount reads an account from its holders, and calls then if it is open and its entries add
// up. It ends the operation if there is no such account, and retries it if they do not add up. What
// this member wrote last counts too, so it never reuses a number, whichever holders it reaches.
func (w *writer) readAccount(o *operation, name string, then func(*poll, Account)) {
	about := accountSubject(name)
	w.ask(o, about, nil, func(p *poll) {
		if last := w.lastWritten(about); last != nil {
			p.book.merge(last)
		}
		if p.book[slotOpening] == nil {
			w.finish(o, nil, fmt.Errorf("account %q %w", name, ErrNotFound))
		} else if account, whole := p.book.account(); whole {
			then(p, account)
		} else {
			w.retry(o)
		}
	})
}

func (w *writer) prepareBalance(o *operation, balance Balance) error {
	o.attempt = func() {
		w.readAccount(o, balance.Account, func(_ *poll, account Account) { w.finish(o, account, nil) })
	}
	return checkName("an account's name", balance.Account)
}

func (w *writer) prepareOpen(o *operation, open Open) error {
	e := w.verify(open.opening)
	if e == nil {
		return fmt.Errorf("%w opening: it is not signed by this cluster's authority", ErrInvalid)
	}
	o.writes, o.entry = &e.subject, e
	// The same opening may have been signed before, with another floor.
	follow := func(earlier *entry) bool {
		if !bytes.Equal(earlier.opening.Owner, e.opening.Owner) || earlier.opening.Credit != e.opening.Credit {
			w.finish(o, nil, fmt.Errorf("the name %q is %w for an account with another owner or credit", e.opening.Account, ErrConflict))
			return false
		}
		o.entry = earlier
		return true
	}
	o.attempt = func() {
		w.ask(o, e.subject, nil, func(p *poll) {
			held := p.book[slotOpening]
			if last := w.lastWritten(e.subject); held == nil && last != nil && last.transfer == nil {
				held = last
			}
			if held != nil && !follow(held) {
				return
			}
			p.book.merge(o.entry)
			account, whole := p.book.account()
			if !whole {
				w.retry(o)
				return
			}
			done := func() { w.complete(o, account) }
			if held != nil {
				w.commit(o, done)
				return
			}
			if w.journaled(e.subject) == nil {
				w.journal(o)
			}
			w.write(o, p.holders, done, func(rival *entry) {
				w.yield(o, rival, func() {
					if follow(rival) {
						w.retry(o)
					}
				})
			})
		})
	}
	return nil
}

func (w *writer) prepareTransfer(o *operation, t Transfer) error {
	about := accountSubject(t.From)
	o.writes = &about
	o.attempt = func() {
		w.readAccount(o, t.From, func(p *poll, account Account) {
			lock, earlier := p.book[slotLock], p.book[slotPaid+t.To]
			switch {
			case account.Owner != w.env.Self:
				w.finish(o, nil, fmt.Errorf("account %q is %w, and only that one can pay from it", t.From, ErrNotOwner))
			case account.Transfers < w.signed[about]:
				w.retry(o) // the holders that answered have yet to learn of this member's last payment
			case lock != nil && lock.author == w.env.Self && p.book.allows(lock):
				// This member signed it before it lost its disk, and it holds the next number.
				w.resumeFirst(lock)
			case earlier != nil && earlier.command() == t:
				o.entry = earlier
				w.commit(o, func() { w.finish(o, t, nil) })
			case t.Number != 0 && t.Number <= account.Transfers:
				w.finish(o, nil, fmt.Errorf("number %d is %w by account %q, whose next is %d", t.Number, ErrConflict, t.From, account.Transfers+1))
			case t.Number > account.Transfers+1:
				w.finish(o, nil, fmt.Errorf("%w number: the next of account %q is %d", ErrInvalid, t.From, account.Transfers+1))
			default:
				w.rely(o, p, p.book.entries(), func() { w.pay(o, p, t) })
			}
		})
	}
	o.afresh = o.attempt
	return t.check()
}

// rely goes on once an honest holder has each of the entries that a transfer builds on, so that the
// replicas find them when they check it.
func (w *writer) rely(o *operation, p *poll, entries []*entry, then func()) {
	w.replicate(p, entries, func(ok bool) { w.proceed(o, ok, then) })
}

// pay signs the next transfer. It first makes sure that the replicas will certify it, because the
// member must never sign another transfer with the same number.
func (w *writer) pay(o *operation, payer *poll, t Transfer) {
	next, err := payer.book.next(t.To, t.Amount)
	if err != nil {
		w.finish(o, nil, err)
		return
	}
	w.readAccount(o, t.To, func(payee *poll, _ Account) {
		if next.Total == next.Amount && payee.book.totals().payers >= MaxCounterparts {
			w.finish(o, nil, fmt.Errorf("%w: account %q has been paid by %d others", ErrLimit, t.To, MaxCounterparts))
			return
		}
		w.rely(o, payee, []*entry{payee.book[slotOpening]}, func() {
			next.Run, w.signed[payer.subject] = w.run, next.Number
			o.entry = w.sign(&pb.Body{Kind: &pb.Body_Transfer{Transfer: next}})
			w.journal(o)
			w.transfer(o, payer.holders)
		})
	})
}

// transfer certifies and stores a journaled transfer. The replicas may have given its number to
// another, which this member signed before it lost its disk. Then that one is completed, and the
// command starts over with the next number.
func (w *writer) transfer(o *operation, holders []member.ID) {
	w.write(o, holders, func() { w.complete(o, o.entry.command()) }, func(rival *entry) {
		w.yield(o, rival, func() { w.startOver(o) })
	})
}

func (w *writer) startOver(o *operation) {
	if o.call == nil { // the caller has been told that this number goes on
		w.finish(o, nil, nil)
		return
	}
	o.entry, o.attempt = nil, o.afresh
	w.retry(o)
}
