package debruijn

import (
	"errors"
	"fmt"
	"slices"

	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

const (
	openingCredit = 1000
	// auditReaders is how many members read each account in the end.
	auditReaders = 3
)

// bank makes account traffic, and remembers what it was told.
type bank struct {
	c        *overlaytest.Cluster
	accounts []*account
}

type account struct {
	name      string
	owner     *sim.Member
	opening   *sim.Result
	transfers []*sim.Result
}

// operate opens an account one time in four, and otherwise makes a transfer.
func (b *bank) operate() {
	c := b.c
	open := slices.DeleteFunc(slices.Clone(b.accounts), func(a *account) bool { return !a.opening.OK() })
	payers := slices.DeleteFunc(slices.Clone(open), func(a *account) bool { return !a.owner.Up() })
	if len(open) < 2 || len(payers) == 0 || c.Rand.IntN(4) == 0 {
		a := &account{name: fmt.Sprint("account", len(b.accounts)), owner: c.Any()}
		command, _ := ledger.NewOpenWithFloor(c.Cluster, c.Authority, a.name, a.owner.ID, openingCredit, 1) // the name and credit are valid
		a.opening, b.accounts = c.Any().Call(step.Ledger, command), append(b.accounts, a)
		return
	}
	from := payers[c.Rand.IntN(len(payers))]
	open = slices.DeleteFunc(open, func(a *account) bool { return a == from })
	transfer := ledger.Transfer{From: from.name, To: open[c.Rand.IntN(len(open))].name, Amount: 1 + c.Rand.Uint64N(5)}
	from.transfers = append(from.transfers, from.owner.Call(step.Ledger, transfer))
}

type audit struct {
	opened, paid int
	// failed counts the errors that callers got, and lost the acknowledged
	// operations that left no trace.
	failed, lost int
	// halfOpened counts the accounts on which readers disagree.
	halfOpened  int
	sum, issued uint64
}

func (b *bank) audit() (result audit) {
	reads := make([][]*sim.Result, len(b.accounts))
	for i, a := range b.accounts {
		for range auditReaders {
			reads[i] = append(reads[i], b.c.Any().Call(step.Ledger, ledger.Balance{Account: a.name}))
		}
		b.c.RunUntil(2*ledger.Timeout, func() bool { return reads[i][0].Done })
	}
	b.c.Run(ledger.Timeout)
	for i, a := range b.accounts {
		result.add(a, reads[i])
	}
	return result
}

func (r *audit) add(a *account, reads []*sim.Result) {
	state, exists := reads[0].Value.(ledger.Account)
	if slices.ContainsFunc(reads, func(read *sim.Result) bool {
		return read.Value != reads[0].Value || read.Err != nil && !errors.Is(read.Err, ledger.ErrNotFound)
	}) {
		r.halfOpened++
	}
	if exists {
		r.sum, r.issued = r.sum+state.Balance, r.issued+openingCredit
	}
	for _, result := range append(a.transfers, a.opening) {
		transfer, isTransfer := result.Value.(ledger.Transfer)
		switch {
		case !result.Done: // the caller was killed
		case result.Err != nil:
			r.failed++
		case !exists || transfer.Number > state.Transfers:
			r.lost++
		case isTransfer:
			r.paid++
		default:
			r.opened++
		}
	}
}
