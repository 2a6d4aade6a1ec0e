package scenario

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

// DrawLedger makes the plan of a seed for a run that writes records and makes payments, in
// place of broadcasts. Its groups are as small as they can be, so that entries often move.
func DrawLedger(seed uint64) Plan {
	dice := rand.New(rand.NewPCG(seed, 1))
	p := Plan{workload: ledgerWorkload, Replicas: pick(dice, 1, 2, 4, 4, 4, 4, 4, 4, 4, 4, 5, 7), FloodFrames: 16}
	f := max(member.Tolerated(p.Replicas), 1)
	p.Size = max(p.Replicas, 4) + dice.IntN(7)
	p.Options = Options{
		Sim:     sim.Config{Seed: seed, Faults: f, Overlay: member.DeBruijn, SyncDelay: pick[time.Duration](dice, 2, 2, 20) * time.Millisecond},
		Members: 1, SmallGroups: true,
	}
	if dice.IntN(8) > 0 {
		p.Faulty, p.Mode = f, pick(dice, misbehave.Usurp, misbehave.Usurp, misbehave.Usurp, misbehave.Random, misbehave.Random, misbehave.Corrupt)
	}
	return p
}

// ledgerRun is a run with the ledger's workload.
type ledgerRun struct {
	*run
	bank *Bank
}

func ledgerWorkload(base *run) workload {
	r := &ledgerRun{run: base}
	return workload{
		phases: []func() error{r.grow, r.openAccounts, r.suffer, r.serveBesideLiars, r.expelLiars, r.auditAtRest},
		faults: r.ledgerFaults(), use: r.useLedger, turned: r.openAccount,
	}
}

// openAccounts gives some members an account. Those of the liars-to-be come later.
func (r *ledgerRun) openAccounts() error {
	r.bank = NewBank(r.Cluster)
	r.bank.Since = uint64(r.plan.Replicas - 1)
	for range 3 {
		r.openAccount(r.anyone())
	}
	r.useLedger()
	r.pause(2 * time.Second)
	return nil
}

func (r *ledgerRun) openAccount(owner *sim.Member) {
	if honest := r.Honest(); len(honest) > 0 {
		if operator := pick(r.Rand, honest...); len(operator.Replicas.Sets) >= r.plan.Replicas {
			r.bank.Open(operator, owner, 100)
		}
	}
}

// useLedger makes a few calls. Members often race for a key.
func (r *ledgerRun) useLedger() {
	if r.bank == nil {
		return
	}
	b, key := r.bank, fmt.Sprint("key", r.Rand.IntN(12))
	for range 1 + r.Rand.IntN(3) {
		switch m, kind := r.anyone(), r.Rand.IntN(7); {
		case kind < 2:
			b.Put(m, key)
		case kind == 2 && len(b.records[key]) > 0:
			b.Put(b.records[key][0].from, key)
		case kind <= 3:
			b.Get(m, key)
		case len(b.Accounts) > 1:
			from := r.Rand.IntN(len(b.Accounts))
			to := (from + 1 + r.Rand.IntN(len(b.Accounts)-1)) % len(b.Accounts)
			b.Pay(b.Accounts[from], b.Accounts[to], 1+r.Rand.Uint64N(60))
		}
	}
}

func (r *ledgerRun) ledgerFaults() []func() {
	return []func(){
		r.crash, r.crash, r.crashMidStep, r.powerCut, r.powerCut, r.restart, r.restart, r.split, r.split, r.split,
		r.lose, r.loseOneWay, r.heal, r.heal, r.slowDisk, r.wipeOnce, r.changeReplicas, r.changeReplicas, r.joinLate,
	}
}

// wipeOnce takes the data of one member, in a run without liars: it is then the one fault.
func (r *ledgerRun) wipeOnce() {
	m := r.victim()
	if r.plan.Faulty == 0 && (r.tolerant() || !r.candidates[m]) && !slices.ContainsFunc(r.Members, func(m *sim.Member) bool { return m.Losses > 0 }) {
		r.note("%s loses its data", m.Name)
		r.Wipe(m, nil)
	}
}

// serveBesideLiars ends the other faults, and demands that the ledger works again.
func (r *ledgerRun) serveBesideLiars() error {
	r.endFaults()
	r.note("the faults end")
	healed := r.Now()
	if err := r.awaitService("fresh"); err != nil {
		return err
	}
	r.report.Recovery = r.Now() - healed
	return nil
}

// awaitService has honest members write new keys until one is acknowledged.
func (r *ledgerRun) awaitService(prefix string) error {
	var put *sim.Result
	for try, end := 0, r.Now()+recoveryLimit; r.Now() < end; try++ {
		put = r.bank.Put(pick(r.Rand, r.Honest()...), fmt.Sprint(prefix, try))
		if r.RunUntil(2*ledger.Timeout, func() bool { return put.Done }); put.OK() {
			return nil
		}
	}
	return fmt.Errorf("%w: no new key could be written: %w", ErrStarved, put.Err)
}

func (r *ledgerRun) auditAtRest() error {
	r.report.Writes, r.report.Payments = r.bank.acknowledged()
	if err := r.bank.Audit(recoveryLimit); err != nil {
		return err
	}
	if err := r.ComeToRest(recoveryLimit); err != nil {
		return err
	}
	return r.bank.Audit(0)
}
