package ledger

import (
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

const (
	maxOperations = 1024
	minBackoff    = 100 * time.Millisecond
	maxBackoff    = 2 * time.Second
)

// operation is a read or a write, attempted until it succeeds or time runs out.
type operation struct {
	// call is nil if nobody waits for the result.
	call *step.CallID
	// writes is the subject of a write. Those to one subject take turns.
	writes *subject
	// attempt is the next try, and afresh the first.
	attempt, afresh func()
	backoff         time.Duration
	// entry is what the operation has signed so far.
	entry *entry
	// proposer carries what the replicas have answered from one attempt to the next.
	proposer *notary.Proposer
	// rival is the renewal of another member's doubtful record for the same key.
	rival *operation
	// unvoted says that the last attempt failed at the replicas, not at the holders.
	unvoted bool
	// ended, if set, is called when the operation finishes.
	ended func()
	// journaled says that entry is on disk, and must be seen through.
	journaled bool
	finished  bool
}

func (m *Machine) begin(o *operation, patience time.Duration) error {
	if m.operations >= maxOperations {
		return fmt.Errorf("%w: %d operations are under way at this member", ErrLimit, maxOperations)
	}
	m.operations++
	m.after(patience, func() { m.giveUp(o) })
	if o.writes != nil {
		if m.writers[*o.writes] = append(m.writers[*o.writes], o); len(m.writers[*o.writes]) > 1 {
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

func (m *Machine) giveUp(o *operation) {
	if o.finished {
		return
	}
	// A write that is still waiting for its turn fails for the reason of the one before it.
	first, cause := o, ErrUnavailable
	if o.writes != nil {
		first = m.writers[*o.writes][0]
	}
	if first.unvoted {
		cause = ErrNoQuorum
	}
	failure := func(format string, args ...any) error {
		return fmt.Errorf("%w in %v: %s", cause, Patience, fmt.Sprintf(format, args...))
	}
	switch {
	case o.writes == nil:
		m.finish(o, nil, failure("check that the members are up, and try again"))
	case o.journaled && o.entry.transfer != nil:
		m.answer(o, nil, failure("transfer %d goes on, so repeat it only with the number %[1]d", o.entry.order))
	case o.journaled:
		m.answer(o, nil, failure("the account will still be opened, and the command is safe to repeat"))
	case o.entry != nil && o.entry.transfer == nil:
		m.finish(o, nil, failure("the write may still take effect, and is safe to repeat"))
	case first.journaled && first.entry.transfer != nil:
		m.finish(o, nil, failure("nothing was paid, since transfer %d must go through first", first.entry.order))
	default:
		m.finish(o, nil, failure("nothing new was written, so try again"))
	}
}

func (m *Machine) answer(o *operation, result any, err error) {
	if o.call != nil {
		m.out.Replies = append(m.out.Replies, step.Reply{ID: *o.call, Result: result, Err: err})
		o.call = nil
	}
}

func (m *Machine) finish(o *operation, result any, err error) {
	if o.finished {
		return
	}
	o.finished = true
	m.operations--
	if m.answer(o, result, err); o.ended != nil {
		o.ended()
	}
	if o.writes == nil {
		return
	}
	queue := m.writers[*o.writes]
	hadTurn := queue[0] == o
	queue = slices.DeleteFunc(queue, func(other *operation) bool { return other == o })
	if m.writers[*o.writes] = queue; len(queue) == 0 {
		delete(m.writers, *o.writes)
	} else if hadTurn {
		m.attemptAfter(queue[0], 0)
	}
}

func (m *Machine) attemptAfter(o *operation, d time.Duration) {
	m.after(d, func() {
		if !o.finished {
			o.attempt()
		}
	})
}

func (m *Machine) retry(o *operation) {
	m.out.Count("ledger_retries", 1)
	o.backoff = min(max(2*o.backoff, minBackoff), maxBackoff)
	m.attemptAfter(o, m.about(o.backoff))
}

// ask polls on behalf of an operation, which starts over if no quorum agrees.
func (m *Machine) ask(o *operation, about subject, e *entry, then func(*poll)) {
	m.poll(about, e, func(p *poll, ok bool) {
		switch {
		case o.finished:
		case ok:
			then(p)
		default:
			o.unvoted = false
			m.retry(o)
		}
	})
}

// write certifies and commits the operation's entry. If its place goes to another value, it
// calls taken instead, with that value's entry unless it is a key's.
func (m *Machine) write(o *operation, holders []member.ID, then func(), taken func(rival *entry)) {
	commit := func(witnessed *entry) {
		if witnessed != nil {
			o.entry = witnessed
		}
		switch {
		case o.finished:
		case o.entry.certified():
			m.commit(o, then)
		default:
			m.release(o, holders)
		}
	}
	if o.entry.grade == 0 && m.certifying() {
		m.decide(o.proposerFor(m.env.Cluster), o.entry, func(v verdict) {
			switch o.unvoted = v == (verdict{}); {
			case o.finished:
			case v.certified != nil:
				o.entry = v.certified
				m.write(o, holders, then, taken)
			case v.taken:
				taken(v.rival)
			case v.full:
				m.finish(o, nil, errKeysUsedUp)
			default:
				m.release(o, holders)
			}
		})
	} else if o.entry.slot != slotOpening && (o.entry.grade == 0 || m.census().legacy > 0) {
		m.gatherWitnesses(o.entry, holders, commit)
	} else {
		commit(nil)
	}
}

// release tries again later. Writers that split the holders' reservations between them must
// not both hold on.
func (m *Machine) release(o *operation, holders []member.ID) {
	if o.entry.record != nil && m.census().legacy > 0 {
		m.sendAll(holders, &pb.Frame{Kind: &pb.Frame_Release{Release: &pb.Release{Subject: o.entry.subject[:]}}})
	}
	m.retry(o)
}

// commit stores the operation's certified entry at a quorum: for a transfer, at
// the payer's and then at the payee's.
func (m *Machine) commit(o *operation, then func()) {
	e := o.entry
	if e.transfer == nil {
		m.ask(o, e.subject, e, func(*poll) { then() })
		return
	}
	debit, credit := e.side(m.env.Cluster, false), e.side(m.env.Cluster, true)
	m.ask(o, debit.subject, debit, func(payer *poll) {
		m.ask(o, credit.subject, credit, func(payee *poll) {
			m.tellSettled(debit, payer)
			m.tellSettled(credit, payee)
			then()
		})
	})
}
