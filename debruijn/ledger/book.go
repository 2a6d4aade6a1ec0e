package ledger

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// book is the entries that are known of one subject, by slot.
type book map[string]*entry

func (b book) merge(e *entry) {
	if old := b[e.slot]; old == nil || e.supersedes(old.header) {
		b[e.slot] = e
	}
}

// entries lists them in the order of their slots.
func (b book) entries() (all []*entry) {
	for _, slot := range slices.Sorted(maps.Keys(b)) {
		all = append(all, b[slot])
	}
	return all
}

// totals sums up an account's book.
type totals struct {
	// last and spent come from the latest payment.
	last, spent    uint64
	paid, received uint64
	payees, payers int
}

func (b book) totals() (t totals) {
	for slot, e := range b {
		switch {
		case strings.HasPrefix(slot, slotReceived):
			t.received += e.transfer.Total
			t.payers++
		case strings.HasPrefix(slot, slotPaid):
			t.paid += e.transfer.Total
			t.payees++
			t.last, t.spent = max(t.last, e.transfer.Number), max(t.spent, e.transfer.Spent)
		}
	}
	return t
}

// account returns the state of an open account. It is false if the book
// contradicts itself, as when entries are still on their way to new holders.
func (b book) account() (Account, bool) {
	opening, t := b[slotOpening].opening, b.totals()
	funds := opening.Credit + t.received
	account := Account{Name: opening.Account, Owner: member.ID(opening.Owner), Balance: funds - t.spent, Transfers: t.last}
	return account, t.paid == t.spent && t.spent <= funds
}

// next returns the only valid transfer of amount to an account that can follow the book's entries,
// or why there is none. The entries must add up.
func (b book) next(to string, amount uint64) (*pb.Transfer, error) {
	account, _ := b.account()
	t, earlier := b.totals(), b[slotPaid+to]
	next := &pb.Transfer{
		Opening: b[slotOpening].bare(), To: to, Number: t.last + 1, Amount: amount, Total: amount, Spent: t.spent + amount,
	}
	switch {
	case amount > account.Balance:
		return nil, fmt.Errorf("%w: account %q has %d", ErrOverdraft, account.Name, account.Balance)
	case next.Spent > MaxSpent:
		return nil, fmt.Errorf("%w: an account can pay %d in all", ErrLimit, uint64(MaxSpent))
	case earlier != nil:
		next.Total += earlier.transfer.Total
	case t.payees >= MaxCounterparts:
		return nil, fmt.Errorf("%w: an account can pay %d others", ErrLimit, MaxCounterparts)
	}
	return next, nil
}

// allows reports whether a proposal may be certified, given its subject's book.
func (b book) allows(e *entry) bool {
	if e.record != nil {
		return b[slotRecord] == nil || b[slotRecord].author == e.author
	}
	opening := b[slotOpening]
	if e.transfer == nil {
		return opening == nil || opening.sameBody(e)
	}
	if opening == nil || !bytes.Equal(opening.opening.Owner, e.author[:]) || opening.opening.Floor != e.opening.Floor {
		return false
	}
	_, whole := b.account()
	t := e.transfer
	next, err := b.next(t.To, t.Amount)
	return whole && err == nil && next.Number == t.Number && next.Total == t.Total && next.Spent == t.Spent
}
