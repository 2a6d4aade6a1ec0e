package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/notary"
)

// The ledger's guarantees.
var (
	ErrLostRecord = errors.New("an acknowledged write is lost")
	ErrTwoOwners  = errors.New("a key has two owners, or a number two transfers")
	ErrCredit     = errors.New("the balances do not add up")
)

// Bank makes the ledger's calls in a cluster, and checks what comes of them.
type Bank struct {
	c *Cluster
	// Accounts lists the accounts that were opened, or that somebody tried to.
	Accounts []*Account
	keys     []string
	records  map[string][]*recordCall
	// certified holds the value of each place that an honest member has stored a certificate for.
	certified map[notary.Claim][32]byte
	// Since is the first epoch whose certificates count: the liars may have made up earlier ones.
	Since uint64
}

// Account is one account, and the calls about it.
type Account struct {
	Name      string
	Owner     *sim.Member
	Credit    uint64
	opening   *sim.Result
	transfers []*sim.Result
}

// recordCall is a Put, whose value is its place among the key's calls, or a Get.
type recordCall struct {
	*sim.Result
	from   *sim.Member
	losses int
	put    bool
}

// NewBank begins to watch a cluster on the de Bruijn overlay.
func NewBank(c *Cluster) *Bank {
	b := &Bank{c: c, records: map[string][]*recordCall{}, certified: map[notary.Claim][32]byte{}}
	c.Watch(b.observe)
	return b
}

func (b *Bank) observe(m *sim.Member, proto step.Proto, _ step.Event, out *step.Output) {
	for i := 0; proto == step.Ledger && !b.c.faulty[m.ID] && i < len(out.Writes); i++ {
		var entry ledgerpb.Entry
		if w := out.Writes[i]; w.Key[0] != 'e' || !wire.Decode(w.Value, &entry) {
			continue
		}
		claim, ok := notary.ClaimOf(entry.Certificate.GetBallot())
		if !ok || entry.Certificate.Ballot.Epoch < b.Since {
			continue
		}
		place := notary.Claim{Subject: claim.Subject, Number: claim.Number}
		if value, known := b.certified[place]; known && value != claim.Value {
			b.c.violate(ErrTwoOwners, "%s stores a second certificate for place %d of %x", m.Name, claim.Number, claim.Subject[:4])
		}
		b.certified[place] = claim.Value
	}
}

func (b *Bank) note(m *sim.Member, key string, command any) *sim.Result {
	if b.records[key] == nil {
		b.keys = append(b.keys, key)
	}
	_, put := command.(ledger.Put)
	call := &recordCall{m.Call(step.Ledger, command), m, m.Losses, put}
	b.records[key] = append(b.records[key], call)
	return call.Result
}

// Put has m write a key.
func (b *Bank) Put(m *sim.Member, key string) *sim.Result {
	return b.note(m, key, ledger.Put{Key: key, Value: []byte(strconv.Itoa(len(b.records[key])))})
}

// Get has m read a key.
func (b *Bank) Get(m *sim.Member, key string) *sim.Result {
	return b.note(m, key, ledger.Get{Key: key})
}

// Open has an operator open the next account, as the daemon does.
func (b *Bank) Open(operator, owner *sim.Member, credit uint64) *sim.Result {
	a := &Account{Name: fmt.Sprint("account", len(b.Accounts)), Owner: owner, Credit: credit}
	floor := ledger.Floor(operator.View, operator.Replicas, owner.ID)
	open, _ := ledger.NewOpenWithFloor(b.c.Cluster, b.c.Authority, a.Name, owner.ID, credit, floor) // the name and credit are valid
	a.opening, b.Accounts = operator.Call(step.Ledger, open), append(b.Accounts, a)
	return a.opening
}

// Pay has an account's owner make a transfer.
func (b *Bank) Pay(from, to *Account, amount uint64) *sim.Result {
	result := from.Owner.Call(step.Ledger, ledger.Transfer{From: from.Name, To: to.Name, Amount: amount})
	from.transfers = append(from.transfers, result)
	return result
}

func (b *Bank) acknowledged() (writes, payments int) {
	for _, calls := range b.records {
		writes += len(slices.DeleteFunc(slices.Clone(calls), func(call *recordCall) bool { return !call.put || !call.OK() }))
	}
	for _, a := range b.Accounts {
		payments += len(slices.DeleteFunc(slices.Clone(a.transfers), func(r *sim.Result) bool { return !r.OK() }))
	}
	return writes, payments
}

// Audit reads everything at honest members, again and again until that is in order or the
// limit has passed. It returns what is wrong then.
func (b *Bank) Audit(limit time.Duration) (err error) {
	for end := b.c.Now() + limit; ; b.c.Run(5 * time.Second) {
		if err = b.audit(); err == nil || b.c.broken != nil || b.c.Now() >= end {
			return errors.Join(b.c.broken, err)
		}
	}
}

func (b *Bank) audit() error {
	c, began := b.c, b.c.Now()
	var reads []*sim.Result
	for _, a := range b.Accounts {
		reads = append(reads, pick(c.Rand, c.Honest()...).Call(step.Ledger, ledger.Balance{Account: a.Name}))
	}
	for _, key := range b.keys {
		reads = append(reads, b.Get(pick(c.Rand, c.Honest()...), key))
	}
	c.RunUntil(2*ledger.Timeout, func() bool { return !slices.ContainsFunc(reads, func(r *sim.Result) bool { return !r.Done }) })
	err := b.checkAccounts(reads[:len(b.Accounts)], began)
	for i, key := range b.keys {
		err = errors.Join(err, b.checkRecord(key, reads[len(b.Accounts)+i]))
	}
	return err
}

func (b *Bank) checkAccounts(reads []*sim.Result, began time.Duration) error {
	var sum, issued uint64
	for i, a := range b.Accounts {
		state, exists := reads[i].Value.(ledger.Account)
		if !exists && (a.opening.OK() || !errors.Is(reads[i].Err, ledger.ErrNotFound)) {
			return fmt.Errorf("%w: %s: %w", ErrLostRecord, a.Name, reads[i].Err)
		}
		if exists {
			sum, issued = sum+state.Balance, issued+a.Credit
		}
		for _, result := range a.transfers {
			if t, ok := result.Value.(ledger.Transfer); ok && b.c.trusts(a.Owner.ID) && result.Returned < began && t.Number > state.Transfers {
				return fmt.Errorf("%w: %+v, and the account is %+v", ErrLostRecord, t, state)
			}
		}
	}
	if sum != issued {
		return fmt.Errorf("%w: there are %d, of %d issued", ErrCredit, sum, issued)
	}
	return nil
}

// checkRecord demands that all honest members were told of one owner, and that the last read
// has that owner's last acknowledged write, or a later one.
func (b *Bank) checkRecord(key string, read *sim.Result) error {
	last, found := read.Value.(ledger.Record)
	written, _ := strconv.Atoi(string(last.Value))
	var owner *sim.Member
	for i, call := range b.records[key] {
		record, ok := call.Value.(ledger.Record)
		if !ok || b.c.faulty[call.from.ID] {
			continue
		}
		if owner != nil && owner.ID != record.Owner {
			b.c.violate(ErrTwoOwners, "%s was %s's, and at %v %s's", key, owner.Name, call.Returned, b.c.Member(record.Owner).Name)
		}
		owner = b.c.Member(record.Owner)
		if call.put && call.Returned < read.Called && (!found || written < i && b.records[key][written].losses == call.losses) {
			return fmt.Errorf("%w: %s's write %d of %s at %v; a read gave %q, %w", ErrLostRecord, owner.Name, i, key, call.Returned, last.Value, read.Err)
		}
	}
	return nil
}
