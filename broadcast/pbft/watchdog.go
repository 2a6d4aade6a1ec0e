package pbft

import (
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// timeoutPerReplica allows for the signatures that a larger set must check.
	timeoutPerReplica = 25 * time.Millisecond
	// maxDoublings keeps a timeout from overflowing. By then it is over a day.
	maxDoublings = 18
	// censorTimeouts is how many timeouts a request may wait while others commit.
	censorTimeouts = 3

	// A primary may keep requests late for one part in lateShare of the time, and for
	// lateBudget beyond that. If replacing primaries does not help, the cause is not
	// theirs, and the budget doubles up to maxLateDoublings times, for lateMemory.
	lateShare        = 20
	lateBudget       = 2 * time.Second
	maxLateDoublings = 2
	lateMemory       = 5 * time.Minute
	// A primary is expected to pull bodies at one part in pullShare of this member's rate.
	pullShare = 2
)

// watchdog is the view-change timer of Castro and Liskov. It suspects a primary that commits
// nothing, one that passes a request over, and one that commits everything but slowly.
type watchdog struct {
	*chain.Context
	consensus *consensus.Agreement
	pool      *pool
	payloads  *payloads
	parking   *parking
	sender    *sender
	trips     *roundTrips

	// least is Config.Timeout.
	least time.Duration
	// progressAt is when a block was last executed or a view began.
	progressAt time.Duration
	lateness   lateness
}

// timeout is how long the primary may keep everyone waiting, or a third of the least if the
// directory shows it as down. Either doubles whenever f+1 views in a row have failed: one of
// those primaries was honest, so the network must be slower than the timeout allowed for.
func (w *watchdog) timeout() time.Duration {
	t := max(w.least+timeoutPerReplica*time.Duration(len(w.Replicas())), 4*min(w.trips.commit, maxLatency))
	if w.SeemsDown(w.consensus.Primary()) {
		t = w.least / 3
	}
	rounds := max(w.consensus.FailedViews-1, 0) / (w.Faults() + 1)
	return t << min(rounds, maxDoublings)
}

// fetching reports whether a committed block waits here for its bulk, which is no fault of the primary's.
func (w *watchdog) fetching() bool { return w.payloads.awaited() || w.parking.behind() }

// watchPrimary asks for the next view if this one is not doing its job.
func (w *watchdog) watchPrimary() {
	if !w.IsReplica() || !w.consensus.Active() {
		return
	}
	oldest := w.remindPrimary()
	waiting := oldest != step.Never
	if waiting && !w.consensus.Leading() && w.Reached(oldest+minAllowance) {
		w.trips.pingReplicas()
	}
	switch {
	case w.primaryIsSlow():
		w.consensus.Suspect()
	case w.consensus.Silent() && (w.consensus.Tip.Seq > w.Head.Seq || waiting && w.consensus.Leading()):
		// It restarted, and can take a full part only in a new view.
		w.consensus.Suspect()
	case !waiting || w.fetching():
	case w.consensus.Leading():
		// Its word alone ends the view, so it gives up later than the others.
		if w.Reached(max(oldest, w.progressAt) + censorTimeouts*w.timeout()) {
			w.consensus.Suspect()
		}
	case w.Reached(min(max(oldest, w.progressAt)+w.timeout(), oldest+censorTimeouts*w.timeout())):
		w.consensus.Suspect()
	}
}

// remindPrimary forwards to the primary what has waited here a while, in case a lying source
// showed it only to the backups. It returns the start of the longest wait, or step.Never.
func (w *watchdog) remindPrimary() time.Duration {
	oldest := step.Never
	overdue := func(c *clock, wait time.Duration) bool {
		oldest = min(oldest, c.since)
		return !w.consensus.Leading() && w.Reached(c.since+min(wait, w.timeout()/3)) && w.Due(&c.forward)
	}
	for _, q := range w.pool.queues {
		if q.first == nil {
			continue
		}
		wait := w.trips.timeToSend(len(q.first.Body))
		if q.first.Detached {
			wait = 0 // to forward it costs only a header
		}
		if q.source == w.Env.Self {
			wait = step.Never // it has sent the request itself
		}
		if overdue(&q.clock, wait) && w.consensus.Tip.After.Readiness(q.first.RequestID) != chain.Stale {
			w.forward(q)
		}
	}
	if w.pool.change != nil && overdue(&w.pool.changeClock, step.Never) {
		w.SendTo(&w.Out.Early, changeRouted(w.pool.change), w.consensus.Primary())
	}
	return oldest
}

// forward sends the primary a source's next request. Detached ones are timed together, so they all go.
func (w *watchdog) forward(q *queue) {
	for _, r := range q.requests {
		if r == q.first || r.Detached && r.Pooled >= q.forwardedAt {
			w.SendTo(&w.Out.Early, r.Routed(), w.consensus.Primary())
		}
	}
	q.forwardedAt = w.Now
}

// lateness is a backup's account of a primary that commits, but slowly.
//
// Say the pings show that a commit should take 20 ms. A source that has waited a little
// longer shows its request to the backups, and they allow the primary as long again.
// Whatever it takes beyond that is its debt. So a primary that holds each request for a
// second is replaced after two or three, and one that wants to stay can little more than
// double the time of a commit.
type lateness struct {
	debt time.Duration
	// lateAt is when the first of the waiting requests is late, as of accountedAt.
	lateAt, accountedAt time.Duration
	// replaced counts the primaries that went with a debt, the last at replacedAt.
	replaced   int
	replacedAt time.Duration
}

// primaryIsSlow brings the primary's debt up to date, and reports whether it is over the budget.
func (w *watchdog) primaryIsSlow() bool {
	l, budget := &w.lateness, w.lateBudget()
	l.debt += max(w.Now-max(l.lateAt, l.accountedAt), 0) - (w.Now-l.accountedAt)/lateShare
	l.debt, l.accountedAt, l.lateAt = min(max(l.debt, 0), budget+budget/8), w.Now, step.Never
	if w.Faults() == 0 || w.consensus.Leading() || w.trips.commit == 0 || w.fetching() {
		return false
	}
	for _, q := range w.pool.queues {
		switch {
		case q.first == nil || q.first.Large != nil || q.source == w.Env.Self:
		case q.first.Detached: // the primary may have yet to pull the bodies, over a link that it shares
			pulling := w.sender.pacer.TimeFor(pullShare * len(w.pool.queues) * (q.runBytes + len(q.first.Body)))
			l.lateAt = min(l.lateAt, q.runSince+askWholeAfter+pulling+w.trips.allowance())
		default:
			l.lateAt = min(l.lateAt, q.since+w.trips.timeToSend(2*len(q.first.Body))+w.trips.allowance())
		}
	}
	if w.sender.late {
		l.lateAt = min(l.lateAt, w.sender.since+2*w.trips.allowance())
	}
	if l.lateAt == step.Never {
		return false
	}
	if l.debt < budget {
		w.Alarm.Set(max(l.lateAt, w.Now) + max(budget-l.debt, minAllowance))
	}
	return l.debt >= budget
}

func (w *watchdog) lateBudget() time.Duration {
	l := &w.lateness
	if w.Now-l.replacedAt > lateMemory {
		l.replaced = 0
	}
	// Among f+1 primaries in a row, one is honest.
	return lateBudget << min(l.replaced/(w.Faults()+1), maxLateDoublings)
}

// settleLateness clears the debt, for the next primary.
func (w *watchdog) settleLateness() {
	l := &w.lateness
	if l.debt >= w.lateBudget()*9/10 {
		l.replaced, l.replacedAt = l.replaced+1, w.Now
	}
	l.debt, l.lateAt = 0, step.Never
}
