package ledger

import (
	"cmp"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	// sourceTime is how long a member of the group may take to bring something new.
	sourceTime = time.Second
	// maxSourceTime bounds how long one that keeps doing so can hold this one up.
	maxSourceTime = 10 * time.Second
	// restartQuiet is how long a restarted member must get nothing new before it
	// votes. If all restarted, the groups may be new, and the entries are still on
	// their way from whoever held them before.
	restartQuiet = 4 * time.Second
	// maxRestartQuiet bounds that wait, since a liar can always bring something new.
	maxRestartQuiet = 12 * time.Second
	// recoveryWait is how much longer it waits before it votes that a subject
	// does not exist, unless its group is the only one.
	recoveryWait = 10 * time.Second
)

// repairBackoff spaces a holder's comparisons with others while they bring nothing new.
var repairBackoff = timer.Backoff{First: 4 * time.Second, Max: time.Minute}

// catchUp is how a holder gets the entries that it should have. When its group changes, it pulls
// from each other member in turn, and only then counts toward a read's quorum for the new keys.
// Later it keeps comparing, also with the other groups that hold the same subjects. That is what
// refills a group that was lost.
type catchUp struct {
	// ready is the part of the key space for which the member has caught up, or nil.
	ready *debruijn.Prefix
	// peers are the other members of the group. Each is pulled from once, in a session of
	// its own, which must be over by endBy.
	peers   []member.ID
	line    fetch.Line[member.ID]
	session uint64
	endBy   time.Duration
	// restarted holds from a restart until the member has caught up. It must then get nothing new
	// until quietUntil, which is put off no further than quietLimit. Until recoveryUntil it does
	// not vote that a subject is absent.
	restarted                             bool
	quietUntil, quietLimit, recoveryUntil time.Duration

	// repair is the next comparison.
	repair timer.Retry
}

func (h *holder) placed(g *debruijn.Group) {
	old, c := h.group, &h.catchUp
	if h.group = g; old != nil && g != nil && old.Prefix == g.Prefix {
		return
	}
	h.restartHandOff()
	c.peers, c.line, c.session = nil, fetch.Line[member.ID]{}, 0
	switch {
	case g == nil:
		c.ready = nil
		return
	case c.ready != nil && c.ready.Contains(g.Prefix):
		c.ready = &g.Prefix
		return
	case c.ready != nil && !g.Prefix.Contains(*c.ready):
		c.ready = nil
	}
	for _, peer := range g.Members {
		if peer.ID != h.env.Self {
			c.peers = append(c.peers, peer.ID)
		}
	}
	h.missedEntries()
	h.pullNext()
}

// missedEntries is called when the member finds that it lacked entries. More may be on their way,
// so it waits longer after a restart, and compares again soon.
func (h *holder) missedEntries() {
	c := &h.catchUp
	if c.restarted {
		c.quietLimit = cmp.Or(c.quietLimit, h.now+maxRestartQuiet)
		c.quietUntil = min(h.now+restartQuiet, c.quietLimit)
		c.recoveryUntil = c.quietUntil + recoveryWait
	}
	if c.repair.Waits != 1 { // unless the shortest wait is running already
		c.repair.Waits = 0
		h.scheduleRepair()
	}
}

// votesOn has a bit for each of a subject's points for which the member's answer to a read counts.
// It is zero if the member has not caught up.
func (h *holder) votesOn(about subject) uint32 {
	c := &h.catchUp
	if c.ready == nil || h.now < c.recoveryUntil && h.group.Prefix.Level() > 0 && len(h.store.bySubject[about]) == 0 {
		return 0
	}
	return about.within(*c.ready)
}

func (h *holder) pullNext() {
	c := &h.catchUp
	previous, _ := c.line.Awaited()
	switch c.line.Settle(previous); {
	case !c.line.RoundOver(c.peers):
		peer, _ := c.line.AskNext(c.peers, nil, h.now+sourceTime)
		c.session, c.endBy = h.pull(peer, h.group), h.now+maxSourceTime
		h.watchSource(c.session)
	case h.now < c.quietUntil:
		session := h.env.Rand.Uint64()
		c.session = session
		h.after(c.quietUntil-h.now, func() { h.progressed(session, true) })
	default:
		c.ready, c.session, c.restarted = &h.group.Prefix, 0, false
	}
}

func (h *holder) watchSource(session uint64) {
	c := &h.catchUp
	switch _, deadline := c.line.Awaited(); {
	case c.session != session:
	case h.now < deadline:
		h.after(deadline-h.now, func() { h.watchSource(session) })
	default:
		h.pullNext()
	}
}

func (h *holder) progressed(session uint64, ended bool) {
	if c := &h.catchUp; session == c.session && session != 0 {
		if ended {
			h.pullNext()
		} else if peer, _ := c.line.Awaited(); !peer.IsZero() {
			c.line.Ask(peer, min(h.now+sourceTime, c.endBy))
		}
	}
}

func (h *holder) scheduleRepair() {
	next := &h.catchUp.repair
	next.After(h.now, h.jitter(repairBackoff.Wait(next.Waits)))
	at := next.At
	h.after(at-h.now, func() {
		if next.At == at {
			h.repair()
		}
	})
}

// repair compares with one holder at each of a random subject's points, ever
// more rarely while that brings nothing.
func (h *holder) repair() {
	h.scheduleRepair()
	if h.group == nil || h.catchUp.session != 0 {
		return
	}
	point := h.group.Prefix.Then(debruijn.Point(h.env.Rand.Uint64()))
	for i := range debruijn.Point(copies) {
		h.locate(point+i*spacing, func(g *debruijn.Group) {
			if g == nil || h.group == nil || h.catchUp.session != 0 {
				return
			}
			if c := g.Members[h.env.Rand.IntN(len(g.Members))]; c.ID != h.env.Self {
				h.pull(c.ID, g)
			}
		})
	}
}
