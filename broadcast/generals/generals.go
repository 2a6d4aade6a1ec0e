// Package generals lets the replicas agree on a value in timed rounds, by the
// algorithms of the lecture "Consensus in DS with Byzantine Failures": flood-set
// consensus, the oral messages of Lamport, Shostak and Pease, and interactive
// consistency.
//
// With at most f faulty replicas, all the others decide alike after f+1 rounds.
// Flood-set tolerates crashes only; the other two tolerate lies, given more than
// 3f replicas. All assume that a routed message between two correct replicas arrives
// within a third of a round, and a replica that sees otherwise says so.
//
// barrier.go settles when the rounds begin, and rounds.go runs them for either algorithm:
// floodset.go or oral.go.
//
// The machine takes the command Agree and its Cancel, the directory's View, pBFT's Replicas and
// the courier's Routed. It sends only through the courier, with SendRouted.
package generals

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
)

const (
	// maxCalls bounds the commands that wait here, and maxOpened the undecided
	// instances that this member, or any one other replica, has begun.
	maxCalls  = 256
	maxOpened = 16
	// Another replica can make this one open an instance, or answer a late arrival, so many times a
	// second and in a burst.
	requestRate, requestBurst = 50, 200
)

// Config holds the defaults for a command. A zero field has a default itself.
type Config struct {
	// Round is 1 s. Raising it tolerates slower links, and costs time only when a
	// replica is silent.
	Round time.Duration
	// Wait is 10 s. Raising it lets commands be further apart, and costs time
	// only when a replica is absent.
	Wait time.Duration
}

// Machine is the step.Agree machine. Its command is Agree.
type Machine struct {
	env      step.Env
	config   Config
	replicas []member.ID
	view     *step.View

	instances []*instance // undecided, oldest first
	archive   archive
	requests  *ratelimit.PerPeer
	alarm     timer.Alarm
}

// New returns a member's machine.
func New(env step.Env, config Config) *Machine {
	return &Machine{
		env: env, config: Config{cmp.Or(config.Round, time.Second), cmp.Or(config.Wait, 10*time.Second)},
		replicas: env.Cluster.Replicas, archive: archive{store: env.Store, counts: map[Algorithm]uint64{}},
		requests: ratelimit.NewPerPeer(requestRate, requestBurst),
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.alarm.At() }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case *step.View:
		m.view = event
	case step.Replicas:
		if len(event.Sets) > 0 {
			m.replicas = event.Sets[len(event.Sets)-1]
		}
	case step.Call:
		if err := m.call(now, event, out); err != nil {
			out.Fail(event.ID, err)
		}
	case step.Cancel:
		for _, in := range m.instances {
			in.calls = slices.DeleteFunc(in.calls, func(id step.CallID) bool { return id == event.ID })
		}
	case step.Routed:
		m.receive(now, event, out)
	case step.Tick:
		for _, in := range m.instances {
			if in.deadline() <= now {
				m.tick(now, in, out)
			}
		}
	}
	m.instances = slices.DeleteFunc(m.instances, func(in *instance) bool { return in.closed })
	m.alarm = timer.Alarm{}
	for _, in := range m.instances {
		m.alarm.Set(in.deadline())
	}
}

func (m *Machine) tick(now time.Duration, in *instance, out *step.Output) {
	if in.running() {
		m.timeOut(now, in, out)
	} else {
		m.repeatBarrier(now, in, out)
	}
}

func (m *Machine) receive(now time.Duration, event step.Routed, out *step.Output) {
	var msg generalspb.Routed
	if len(event.Data) > maxMessageBytes || event.From == m.env.Self || m.view.IsRevoked(event.From) {
		return
	}
	if !wire.Decode(event.Data, &msg) {
		return
	}
	name := name{Algorithm(msg.Algorithm), msg.Instance}
	if name.check() != nil {
		return
	}
	in := m.find(name)
	if in == nil {
		in = m.receiveUnopened(now, name, event.From, &msg, out)
	}
	if in == nil || !slices.Contains(in.replicas, event.From) {
		return
	}
	from := slices.Index(in.replicas, event.From)
	if outcome := msg.GetOutcome(); outcome != nil {
		m.hearOutcome(in, from, outcome, out)
		return
	}
	if !in.running() && !in.hearTerms(now, from, termsFrom(msg.Terms)) {
		return
	}
	if barrier := msg.GetBarrier(); barrier != nil {
		m.hearBarrier(now, in, from, barrier, out)
	} else if report := msg.GetReport(); report != nil && termsFrom(msg.Terms) == in.peers[from].terms {
		m.hearReport(in, from, report, out)
	}
}

// receiveUnopened handles a message about an instance that is not open here, and returns the
// instance if it opens one. A replica relays for the others even if its own user never runs the
// command.
func (m *Machine) receiveUnopened(now time.Duration, name name, from member.ID, msg *generalspb.Routed, out *step.Output) *instance {
	if !slices.Contains(m.replicas, from) || !slices.Contains(m.replicas, m.env.Self) {
		return nil
	}
	record := m.archive.load(name)
	switch {
	case record == nil && msg.GetBarrier() != nil:
		if m.opened(from) < maxOpened && m.requests.Allow(now, from, 1) {
			return m.open(now, name, from)
		}
	case record.GetOutcome() == nil:
	case msg.GetReport() != nil:
		m.noteLate(name, record, from, out)
	case msg.GetBarrier().GetPresent() && m.requests.Allow(now, from, 1):
		send([]member.ID{from}, name, &generalspb.Routed{Body: &generalspb.Routed_Outcome{Outcome: record.Outcome}}, out)
	}
	return nil
}

func (m *Machine) find(name name) *instance {
	if i := slices.IndexFunc(m.instances, func(in *instance) bool { return in.name == name }); i >= 0 {
		return m.instances[i]
	}
	return nil
}

func (m *Machine) open(now time.Duration, name name, opener member.ID) *instance {
	in := &instance{
		name: name, opener: opener, replicas: m.replicas, self: slices.Index(m.replicas, m.env.Self),
		peers: make([]peer, len(m.replicas)), heard: now, nextBarrier: now + barrierEvery,
	}
	m.instances = append(m.instances, in)
	return in
}

func (m *Machine) opened(by member.ID) int {
	return count(m.instances, func(in *instance) bool { return in.opener == by })
}

func send(to []member.ID, name name, msg *generalspb.Routed, out *step.Output) {
	if len(to) > 0 {
		msg.Algorithm, msg.Instance = string(name.algorithm), name.id
		out.Tell(step.Courier, step.SendRouted{To: to, Proto: step.Agree, Data: wire.Encode(msg)})
	}
}

func count[T any](items []T, matches func(T) bool) int {
	n := 0
	for _, item := range items {
		if matches(item) {
			n++
		}
	}
	return n
}
