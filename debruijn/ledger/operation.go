package ledger

import (
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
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
	writes  *subject
	attempt func()
	backoff time.Duration
	// entry is what the operation has signed so far.
	entry *entry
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

func (m *Machine) giveUp(o *operation) {
	switch {
	case o.writes != nil && o.entry != nil && o.entry.record != nil:
		m.finish(o, nil, fmt.Errorf("%w in %v: the write may still take effect, and is safe to repeat", ErrUnavailable, Patience))
	case !o.journaled:
		m.finish(o, nil, fmt.Errorf("%w in %v: check that the members are up, and try again", ErrUnavailable, Patience))
	case o.entry.transfer != nil:
		m.answer(o, nil, fmt.Errorf("%w in %v: transfer %d goes on, so repeat it only with that number",
			ErrUnavailable, Patience, o.entry.order))
	default:
		m.answer(o, nil, fmt.Errorf("%w in %v: the opening goes on, and is safe to repeat", ErrUnavailable, Patience))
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
	m.answer(o, result, err)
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
			m.retry(o)
		}
	})
}

// write certifies and commits the operation's proposal.
func (m *Machine) write(o *operation, holders []step.Contact, then func()) {
	m.certify(o.entry, holders, func(certified *entry) {
		switch {
		case o.finished:
		case certified == nil:
			// Writers that split the holders between them must not both hold on.
			if o.entry.record != nil {
				m.sendAll(holders, &pb.Frame{Kind: &pb.Frame_Release{Release: &pb.Release{Subject: o.entry.subject[:]}}})
			}
			m.retry(o)
		default:
			o.entry = certified
			m.commit(o, then)
		}
	})
}

// commit stores the operation's certified entry at a quorum: for a transfer, at
// the payer's and then at the payee's.
func (m *Machine) commit(o *operation, then func()) {
	e := o.entry
	m.ask(o, e.subject, e, func(payer *poll) {
		if e.transfer == nil {
			then()
			return
		}
		credit := e.refiled(m.env.Cluster, e.signed.Witnesses, true)
		m.ask(o, credit.subject, credit, func(*poll) {
			if e.author == m.env.Self {
				m.sendAll(payer.holders, &pb.Frame{Kind: &pb.Frame_Settled{Settled: &pb.Settled{Id: e.id[:]}}})
			}
			then()
		})
	})
}
