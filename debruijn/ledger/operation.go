package ledger

import (
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

const maxOperations = 1024

// retryBackoff spaces the attempts of an operation.
var retryBackoff = timer.Backoff{First: 100 * time.Millisecond, Max: 2 * time.Second}

// writer is the part that carries out this member's reads and writes. record.go and account.go
// have the steps of each command, and journal.go sees a write through a restart.
type writer struct {
	*base
	holder *holder
	legacy *legacy
	// operations counts those under way. queues holds the writes, which take turns for each subject.
	operations int
	queues     map[subject][]*operation
	// stamp orders this member's writes of a record, and run is drawn at random at each start.
	stamp, run uint64
	// signed holds the number of the last transfer that it has signed for each account in this run.
	signed map[subject]uint64
}

// operation is a read or a write, attempted until it succeeds or time runs out.
type operation struct {
	// call is nil if nobody waits for the result.
	call *step.CallID
	// writes is the subject of a write. Those to one subject take turns.
	writes *subject
	// attempt is the next try, and afresh the first.
	attempt, afresh func()
	retries         int
	// entry is what the operation has signed so far.
	entry *entry
	// proposer carries what the replicas have answered from one attempt to the next.
	proposer *notary.Proposer
	// rival is the renewal of another member's unconfirmed record for the same key.
	rival *operation
	// unvoted says that the last attempt failed at the replicas, not at the holders.
	unvoted bool
	// ended, if set, is called when the operation finishes.
	ended func()
	// journaled says that entry is on disk, and must be seen through.
	journaled bool
	finished  bool
}

func (w *writer) begin(o *operation, timeout time.Duration) error {
	if w.operations >= maxOperations {
		return fmt.Errorf("%w: %d operations are under way at this member", ErrLimit, maxOperations)
	}
	w.operations++
	w.after(timeout, func() { w.giveUp(o) })
	if o.writes != nil {
		if w.queues[*o.writes] = append(w.queues[*o.writes], o); len(w.queues[*o.writes]) > 1 {
			return nil
		}
	}
	o.attempt()
	return nil
}

func (o *operation) proposerFor(c *member.Cluster) *notary.Proposer {
	if o.proposer == nil || o.proposer.Claim() != o.entry.claim() {
		o.proposer = notary.NewProposer(c, o.entry.claim(), o.entry.encoded)
	}
	return o.proposer
}

func (w *writer) giveUp(o *operation) {
	if o.finished {
		return
	}
	// A write that is still waiting for its turn fails for the reason of the one before it.
	first, cause := o, ErrUnavailable
	if o.writes != nil {
		first = w.queues[*o.writes][0]
	}
	if first.unvoted {
		cause = ErrNoQuorum
	}
	failure := func(format string, args ...any) error {
		return fmt.Errorf("%w in %v: %s", cause, Timeout, fmt.Sprintf(format, args...))
	}
	switch {
	case o.writes == nil:
		w.finish(o, nil, failure("check that the members are up, and try again"))
	case o.journaled && o.entry.transfer != nil:
		w.answer(o, nil, failure("transfer %d goes on, so repeat it only with the number %[1]d", o.entry.order))
	case o.journaled:
		w.answer(o, nil, failure("the account will still be opened, and the command is safe to repeat"))
	case o.entry != nil && o.entry.transfer == nil:
		w.finish(o, nil, failure("the write may still take effect, and is safe to repeat"))
	case first.journaled && first.entry.transfer != nil:
		w.finish(o, nil, failure("nothing was paid, since transfer %d must go through first", first.entry.order))
	default:
		w.finish(o, nil, failure("nothing new was written, so try again"))
	}
}

func (w *writer) answer(o *operation, result any, err error) {
	if o.call != nil {
		w.out.Replies = append(w.out.Replies, step.Reply{ID: *o.call, Result: result, Err: err})
		o.call = nil
	}
}

func (w *writer) finish(o *operation, result any, err error) {
	if o.finished {
		return
	}
	o.finished = true
	w.operations--
	if w.answer(o, result, err); o.ended != nil {
		o.ended()
	}
	if o.writes == nil {
		return
	}
	queue := w.queues[*o.writes]
	hadTurn := queue[0] == o
	queue = slices.DeleteFunc(queue, func(other *operation) bool { return other == o })
	if w.queues[*o.writes] = queue; len(queue) == 0 {
		delete(w.queues, *o.writes)
	} else if hadTurn {
		w.attemptAfter(queue[0], 0)
	}
}

func (w *writer) attemptAfter(o *operation, d time.Duration) {
	w.after(d, func() {
		if !o.finished {
			o.attempt()
		}
	})
}

func (w *writer) retry(o *operation) {
	w.out.Count("ledger_retries", 1)
	w.attemptAfter(o, w.jitter(retryBackoff.Wait(o.retries)))
	o.retries++
}

// proceed goes on with an operation if its last step worked, and otherwise retries it.
func (w *writer) proceed(o *operation, ok bool, then func()) {
	switch {
	case o.finished:
	case ok:
		then()
	default:
		w.retry(o)
	}
}

// ask polls on behalf of an operation, which starts over if no quorum agrees.
func (w *writer) ask(o *operation, about subject, e *entry, then func(*poll)) {
	w.poll(about, e, func(p *poll, ok bool) {
		o.unvoted = o.unvoted && ok
		w.proceed(o, ok, func() { then(p) })
	})
}

// write certifies and commits the operation's entry. If its place goes to another value, it
// calls taken instead, with that value's entry unless it is a key's.
func (w *writer) write(o *operation, holders []member.ID, then func(), taken func(rival *entry)) {
	commit := func(witnessed *entry) {
		if witnessed != nil {
			o.entry = witnessed
		}
		switch {
		case o.finished:
		case o.entry.certified():
			w.commit(o, then)
		default:
			w.release(o, holders)
		}
	}
	if o.entry.grade == 0 && w.certifying() {
		w.decide(o.proposerFor(w.env.Cluster), o.entry, func(v verdict) {
			switch o.unvoted = v == (verdict{}); {
			case o.finished:
			case v.certified != nil:
				o.entry = v.certified
				w.write(o, holders, then, taken)
			case v.taken:
				taken(v.rival)
			case v.full:
				w.finish(o, nil, errKeysUsedUp)
			default:
				w.release(o, holders)
			}
		})
	} else if o.entry.slot != slotOpening && (o.entry.grade == 0 || w.legacyMembers > 0) {
		w.legacy.gatherWitnesses(o.entry, holders, commit)
	} else {
		commit(nil)
	}
}

// release retries the operation later. During an upgrade it first gives up its reservations of a
// key, or two writers that each hold half of them would block each other.
func (w *writer) release(o *operation, holders []member.ID) {
	if o.entry.record != nil && w.legacyMembers > 0 {
		w.sendAll(holders, &pb.Frame{Kind: &pb.Frame_Release{Release: &pb.Release{Subject: o.entry.subject[:]}}})
	}
	w.retry(o)
}

// commit stores the operation's certified entry at a quorum: for a transfer, at
// the payer's and then at the payee's.
func (w *writer) commit(o *operation, then func()) {
	e := o.entry
	if e.transfer == nil {
		w.ask(o, e.subject, e, func(*poll) { then() })
		return
	}
	debit, credit := e.side(w.env.Cluster, false), e.side(w.env.Cluster, true)
	w.ask(o, debit.subject, debit, func(payer *poll) {
		w.ask(o, credit.subject, credit, func(payee *poll) {
			w.tellSettled(debit, payer)
			w.tellSettled(credit, payee)
			then()
		})
	})
}

// renew has the replicas certify a stored entry, and gives the holders the result.
func (w *writer) renew(o *operation, done func()) {
	w.decide(o.proposerFor(w.env.Cluster), o.entry, func(v verdict) {
		switch {
		case o.finished:
		case v.certified != nil:
			if _, held := w.holder.store.byID[v.certified.id]; held {
				w.holder.keep(v.certified)
			}
			o.entry = v.certified
			w.commit(o, done)
		case v.taken || v.full:
			done()
		default:
			o.unvoted = true
			w.retry(o)
		}
	})
}

// tellSettled spares the holders of one side of a transfer their own check.
func (w *writer) tellSettled(side *entry, p *poll) {
	w.holder.store.settle(side.id, w.out)
	w.sendAll(p.holders, &pb.Frame{Kind: &pb.Frame_Settled{Settled: &pb.Settled{Id: side.id[:]}}})
}
