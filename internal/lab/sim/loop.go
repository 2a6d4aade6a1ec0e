package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/step"
)

// maxTicksAtOnce catches a machine whose deadline never moves on, which in the
// daemon would spin a core.
const maxTicksAtOnce = 10_000

// loop drives one machine.
type loop struct {
	machine step.Machine
	// timer is the earliest tick on the agenda, in world time.
	timer time.Duration
	// held is how many steps' effects wait for the disk, the last until syncedAt.
	held     int
	syncedAt time.Duration
	// blocked says that a write waits for room on the disk, and with it the inbox.
	blocked bool
	inbox   flow.Inbox

	lastTick    time.Duration
	ticksAtOnce int
}

// dispatch hands a note from the machine teller to its receivers.
func (m *Member) dispatch(teller step.Proto, note step.Note) {
	if err := note.Check(); err != nil {
		panic(err)
	}
	if note.To != step.Everyone {
		m.step(note.To, note.Event)
		return
	}
	switch event := note.Event.(type) {
	case step.Neighbors:
		m.Neighbors = event
	case step.Replicas:
		m.Replicas = event
	case *step.View:
		m.View = event
		m.dropRevoked()
	}
	for p := range step.Proto(step.Protos) {
		if p != teller {
			m.step(p, note.Event)
		}
	}
}

// tellAll hands an event from the driver to every machine.
func (m *Member) tellAll(event step.Event) { m.dispatch(step.Everyone, step.Note{Event: event}) }

func (m *Member) dropRevoked() {
	for i := 0; len(m.View.Revoked) > 0 && i < len(m.world.Members); i++ {
		if peer := m.world.Members[i]; m.run.links[peer] != nil && m.View.IsRevoked(peer.ID) {
			m.hangUp(peer)
		}
	}
}

func (m *Member) step(p step.Proto, event step.Event) {
	if !m.Up() || m.run.loops[p].machine == nil {
		return
	}
	w, l := m.world, &m.run.loops[p]
	if l.blocked {
		l.inbox.Add(event) // beyond its share, a frame is lost here, where the daemon would read it late
		return
	}
	out := &w.out
	out.Reset()
	l.machine.Step(w.now-m.run.started, event, out)
	if w.Observe != nil {
		w.Observe(m, p, event, out)
	}
	if !m.Up() { // Observe may crash a member at the worst moment
		return
	}
	for _, c := range out.Counts {
		m.Counters[c.Name] += c.Delta
	}
	m.release(p, &out.Early)
	m.persist(p, out)
	if m.arm(p); m.faults.fullUntil > w.now && out.Persists() {
		l.blocked = true
		m.later(m.faults.fullUntil-w.now, func() { m.unblock(p) })
	}
}

func (m *Member) unblock(p step.Proto) {
	l := &m.run.loops[p]
	l.blocked = false
	for _, event := range l.inbox.Take(nil) {
		m.step(p, event)
	}
}

// persist applies a step's writes, and releases its effects once they are durable.
func (m *Member) persist(p step.Proto, out *step.Output) {
	w, l := m.world, &m.run.loops[p]
	commit := m.disk.apply(p, out)
	if out.Persists() {
		delay := cmp.Or(m.faults.syncDelay, w.config.SyncDelay)
		l.syncedAt = max(l.syncedAt, max(w.now, m.faults.hungUntil)+w.between(delay/4, delay))
	} else if l.held == 0 || out.Empty() {
		m.release(p, &out.Effects)
		return
	}
	effects := step.Effects{Sends: slices.Clone(out.Sends), Notes: slices.Clone(out.Notes), Replies: slices.Clone(out.Replies)}
	mark := out.Mark
	l.held++
	m.later(l.syncedAt-w.now, func() {
		l.held--
		if m.disk.sync(commit); mark != nil {
			m.disk.marks[p].set(w.now, mark)
		}
		m.release(p, &effects)
	})
}

func (m *Member) release(p step.Proto, effects *step.Effects) {
	for _, send := range effects.Sends {
		m.send(p, send)
	}
	for _, note := range effects.Notes {
		m.later(0, func() { m.dispatch(p, note) })
	}
	for _, reply := range effects.Replies {
		if result := m.run.calls[reply.ID]; result != nil {
			delete(m.run.calls, reply.ID)
			result.Done, result.Value, result.Err, result.Returned = true, reply.Result, reply.Err, m.world.now
			if result.intake != nil {
				result.intake.used -= result.weight
			}
		}
	}
}

// arm puts a tick on the agenda unless an early enough one is there.
func (m *Member) arm(p step.Proto) {
	w, r := m.world, m.run
	l := &r.loops[p]
	deadline := l.machine.Deadline()
	if deadline == step.Never {
		return
	}
	at := max(r.started+deadline, w.now)
	if at >= l.timer {
		return
	}
	l.timer = at
	m.later(at-w.now, func() {
		if l.timer != at {
			return
		}
		l.timer = step.Never
		if l.machine.Deadline() > w.now-r.started {
			m.arm(p)
			return
		}
		if l.lastTick != w.now {
			l.lastTick, l.ticksAtOnce = w.now, 0
		}
		if l.ticksAtOnce++; l.ticksAtOnce > maxTicksAtOnce {
			panic(fmt.Sprintf("%s: the %s machine's deadline is stuck at %v", m.Name, p, l.machine.Deadline()))
		}
		m.step(p, step.Tick{})
	})
}
