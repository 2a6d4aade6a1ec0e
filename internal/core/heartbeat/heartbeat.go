// Package heartbeat has the failure detectors for links that a member judges itself. Each is a
// part of a machine, which sends for it. Neither measures a silence by the clock, so both forgive
// this member's own pauses.
//
// The ring and the de Bruijn overlay use a Monitor. When a link has been silent for half of
// Suspect, one end asks for a heartbeat and the other answers. A question that brings no answer is
// repeated, and after five of them the peer is down. The two ends need not have the same settings.
//
// The expander and a fixed topology send heartbeats at a steady rate, and use a Detector.
package heartbeat

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	maxQuestions = 5
	// slowAfter is how many questions a new peer gets before it counts as Slow.
	slowAfter = 2
	// maxRetryWait is the longest wait between two tries of a peer that is down.
	maxRetryWait = time.Minute
)

// State is what a Monitor knows of a peer.
type State int

// The states. A peer starts as Asked.
const (
	Unwatched State = iota
	Asked
	// Slow has not answered yet, and is still being asked.
	Slow
	Up
	Down
)

// Monitor watches a set of peers. Its owner passes on the time and what it hears.
type Monitor struct {
	self member.ID
	// interval is the time between questions, a tenth of Suspect.
	interval time.Duration
	ask      func(member.ID)
	peers    map[member.ID]*peer
	// sorted holds the keys of peers.
	sorted []member.ID
	alarm  timer.Alarm
}

type peer struct {
	state     State
	askAt     time.Duration
	questions int
	// lost says that it was Up before it fell silent or its connections failed.
	lost bool
	// retry says when a peer that is Down may be asked again.
	retry timer.Retry
}

// New returns a monitor that calls ask to send a peer a question.
func New(self member.ID, suspect time.Duration, ask func(member.ID)) *Monitor {
	return &Monitor{self: self, interval: suspect / (2 * maxQuestions), ask: ask, peers: map[member.ID]*peer{}}
}

// Deadline is when Tick is next due.
func (m *Monitor) Deadline() time.Duration { return m.alarm.At() }

// State says what is known of a peer.
func (m *Monitor) State(id member.ID) State {
	if p := m.peers[id]; p != nil {
		return p.state
	}
	return Unwatched
}

// Peers lists, in order, those that are watched.
func (m *Monitor) Peers() []member.ID { return slices.Clone(m.sorted) }

// Up lists, in order, those that answer.
func (m *Monitor) Up() []member.ID { return m.list(func(p *peer) bool { return p.state == Up }) }

// Lost lists, in order, those that answered once and no longer do.
func (m *Monitor) Lost() []member.ID { return m.list(func(p *peer) bool { return p.lost }) }

func (m *Monitor) list(match func(*peer) bool) (ids []member.ID) {
	for _, id := range m.sorted {
		if match(m.peers[id]) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Watch has the next Tick ask a peer, unless it is watched already.
func (m *Monitor) Watch(now time.Duration, id member.ID) {
	if m.peers[id] == nil {
		at, _ := slices.BinarySearchFunc(m.sorted, id, member.ID.Compare)
		m.peers[id], m.sorted = &peer{state: Asked, askAt: now}, slices.Insert(m.sorted, at, id)
		m.alarm.Set(now)
	}
}

// Forget stops watching a peer.
func (m *Monitor) Forget(id member.ID) {
	delete(m.peers, id)
	m.sorted = slices.DeleteFunc(m.sorted, func(other member.ID) bool { return other == id })
}

// Heard records a sign of life, and reports whether a watched peer has come up by it.
func (m *Monitor) Heard(now time.Duration, id member.ID) (changed bool) {
	p := m.peers[id]
	if p == nil {
		return false
	}
	changed = p.state != Up
	// One end asks a little earlier, so that one exchange serves both. Rounding lets
	// several links share a wake-up.
	silence := (maxQuestions - 1) * m.interval
	if m.self.Compare(id) > 0 {
		silence += m.interval
	}
	*p = peer{state: Up, askAt: (now + silence).Round(m.interval / 2)}
	m.alarm.Set(p.askAt)
	return changed
}

// Closed records the end of a connection, and reports whether the peer has gone down by it.
// One that was up is asked again at once, over a new connection.
func (m *Monitor) Closed(now time.Duration, id member.ID) (changed bool) {
	p := m.peers[id]
	if p == nil || p.state == Down {
		return false
	}
	if m.fail(now, p); p.lost {
		m.ask(id)
	}
	return true
}

// Refused marks a watched peer as down, because it wants no link.
func (m *Monitor) Refused(now time.Duration, id member.ID) {
	if p := m.peers[id]; p != nil && p.state != Down {
		m.fail(now, p)
		p.lost = false
	}
}

func (m *Monitor) fail(now time.Duration, p *peer) {
	*p = peer{state: Down, lost: p.state == Up, askAt: step.Never, retry: timer.Retry{At: now + m.interval}}
}

// Retry asks a peer that is down once more, if it is time. The wait doubles each time.
func (m *Monitor) Retry(now time.Duration, id member.ID) {
	if p := m.peers[id]; p != nil && p.state == Down && p.retry.Due(now, timer.Backoff{First: 2 * m.interval, Max: maxRetryWait}) {
		m.ask(id)
	}
}

// Reconnected asks a peer that is down at once, since there is a way to it again.
func (m *Monitor) Reconnected(id member.ID) {
	if m.State(id) == Down {
		m.ask(id)
	}
}

// Tick sends the questions that are due, and reports whether a peer's state changed.
func (m *Monitor) Tick(now time.Duration) (changed bool) {
	if !m.alarm.Rings(now) {
		return false
	}
	for _, id := range m.sorted {
		p := m.peers[id]
		switch {
		case now < p.askAt:
		case p.questions == maxQuestions:
			m.fail(now, p)
			changed = true
		default:
			if p.state == Asked && p.questions == slowAfter {
				p.state, changed = Slow, true
			}
			p.questions, p.askAt = p.questions+1, now+m.interval
			m.ask(id)
		}
		m.alarm.Set(p.askAt)
	}
	return changed
}
