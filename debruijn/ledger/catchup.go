package ledger

import (
	"cmp"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/member"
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
	// restartDoubt is how much longer it waits before it votes that a subject
	// does not exist, unless its group is the only one.
	restartDoubt = 10 * time.Second

	minRepairGap = 4 * time.Second
	maxRepairGap = time.Minute
)

// catchUp is how a holder gets the entries that it should have. It takes them
// from each member of its group in turn, and votes on new points only then.
// Later it keeps comparing, also with the other groups that hold the same
// subjects, which is what refills a group that was lost.
type catchUp struct {
	// ready is where the member votes, if anywhere.
	ready *debruijn.Prefix
	// mates are the other members of the group. Each is pulled from once, in a session of
	// its own, which must be over by endBy.
	mates                              []member.ID
	line                               fetch.Line[member.ID]
	session                            uint64
	endBy                              time.Duration
	restarted                          bool
	quietUntil, quietLimit, doubtUntil time.Duration

	repairGap, repairAt time.Duration
}

func (m *Machine) placed(g *debruijn.Group) {
	old, c := m.group, &m.catchUp
	if m.group = g; old != nil && g != nil && old.Prefix == g.Prefix {
		return
	}
	m.restartHandOff()
	c.mates, c.line, c.session = nil, fetch.Line[member.ID]{}, 0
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
	for _, mate := range g.Members {
		if mate.ID != m.env.Self {
			c.mates = append(c.mates, mate.ID)
		}
	}
	m.missedEntries()
	m.pullNext()
}

// missedEntries notes that there may be more to come.
func (m *Machine) missedEntries() {
	c := &m.catchUp
	if c.restarted {
		c.quietLimit = cmp.Or(c.quietLimit, m.now+maxRestartQuiet)
		c.quietUntil = min(m.now+restartQuiet, c.quietLimit)
		c.doubtUntil = c.quietUntil + restartDoubt
	}
	if c.repairGap != minRepairGap {
		c.repairGap = minRepairGap
		m.bookRepair()
	}
}

// votesOn has a bit for each of a subject's points at which the member may vote.
func (m *Machine) votesOn(about subject) uint32 {
	c := &m.catchUp
	if c.ready == nil || m.now < c.doubtUntil && m.group.Prefix.Level() > 0 && len(m.store.shelves[about]) == 0 {
		return 0
	}
	return about.within(*c.ready)
}

func (m *Machine) pullNext() {
	c := &m.catchUp
	previous, _ := c.line.Awaited()
	switch c.line.Settle(previous); {
	case !c.line.RoundOver(c.mates):
		mate, _ := c.line.AskNext(c.mates, nil, m.now+sourceTime)
		c.session, c.endBy = m.pull(mate, m.group), m.now+maxSourceTime
		m.watchSource(c.session)
	case m.now < c.quietUntil:
		session := m.env.Rand.Uint64()
		c.session = session
		m.after(c.quietUntil-m.now, func() { m.progressed(session, true) })
	default:
		c.ready, c.session, c.restarted = &m.group.Prefix, 0, false
	}
}

func (m *Machine) watchSource(session uint64) {
	c := &m.catchUp
	switch _, deadline := c.line.Awaited(); {
	case c.session != session:
	case m.now < deadline:
		m.after(deadline-m.now, func() { m.watchSource(session) })
	default:
		m.pullNext()
	}
}

func (m *Machine) progressed(session uint64, ended bool) {
	if c := &m.catchUp; session == c.session && session != 0 {
		if ended {
			m.pullNext()
		} else if mate, _ := c.line.Awaited(); !mate.IsZero() {
			c.line.Ask(mate, min(m.now+sourceTime, c.endBy))
		}
	}
}

func (m *Machine) bookRepair() {
	wait := m.about(m.catchUp.repairGap)
	at := m.now + wait
	m.catchUp.repairAt = at
	m.after(wait, func() {
		if m.catchUp.repairAt == at {
			m.repair()
		}
	})
}

// repair compares with one holder at each of a random subject's points, ever
// more rarely while that brings nothing.
func (m *Machine) repair() {
	m.catchUp.repairGap = min(2*m.catchUp.repairGap, maxRepairGap)
	m.bookRepair()
	if m.group == nil || m.catchUp.session != 0 {
		return
	}
	point := m.group.Prefix.Then(debruijn.Point(m.env.Rand.Uint64()))
	for i := range debruijn.Point(copies) {
		m.locate(point+i*spacing, func(g *debruijn.Group) {
			if g == nil || m.group == nil || m.catchUp.session != 0 {
				return
			}
			if c := g.Members[m.env.Rand.IntN(len(g.Members))]; c.ID != m.env.Self {
				m.pull(c.ID, g)
			}
		})
	}
}
