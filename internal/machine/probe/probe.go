// Package probe asks members to answer, over the overlay: at once for a ping, or
// once they have delivered a batch for a receipt. An answer is that member's own
// word, which a relay cannot forge.
package probe

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/probepb"
)

const (
	askEvery = time.Second
	// A request for a receipt looks in the log after a wait that doubles up to
	// lastPoll, until the asker has stopped repeating it.
	firstPoll         = time.Millisecond
	lastPoll          = 100 * time.Millisecond
	requestLife       = 3 * askEvery
	requestsPerMember = 256
)

// Ask is the command to probe members. The reply is an Answers.
type Ask struct {
	// Members, if nil, is every other live member.
	Members []member.ID
	// Stream and Seq, if set, name the batch that they must have delivered.
	Stream  step.Stream
	Seq     uint64
	Timeout time.Duration
}

// Answers says who answered after how long, and who did not. It comes at the
// timeout, or as soon as every member has answered or is no longer live.
type Answers struct {
	After   map[member.ID]time.Duration
	Missing []member.ID
}

// Machine is the step.Probe machine.
type Machine struct {
	env      step.Env
	view     *step.View
	probes   map[uint64]*probe
	requests map[member.ID][]*request
	deadline time.Duration
}

type probe struct {
	Answers
	call               step.CallID
	routed             []byte
	began, askAt, ends time.Duration
}

type request struct {
	routed                *probepb.Routed
	pollAt, wait, expires time.Duration
}

// New returns a member's probe machine.
func New(env step.Env) *Machine {
	return &Machine{env: env, probes: map[uint64]*probe{}, requests: map[member.ID][]*request{}, deadline: step.Never}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.deadline }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case *step.View:
		m.view = event
	case step.Call:
		if ask, ok := event.Command.(Ask); ok {
			m.begin(now, event.ID, ask)
		} else {
			out.FailUnknown(event)
		}
	case step.Cancel:
		maps.DeleteFunc(m.probes, func(_ uint64, p *probe) bool { return p.call == event.ID })
	case step.Routed:
		m.read(now, event, out)
	case step.Tick:
		m.deadline = step.Never
		m.pursue(now, out)
		m.poll(now, out)
	}
}

func (m *Machine) begin(now time.Duration, call step.CallID, ask Ask) {
	members := slices.Clone(ask.Members)
	if members == nil {
		members, _ = m.view.LiveGraph()
		members = slices.DeleteFunc(members, func(id member.ID) bool { return id == m.env.Self })
	}
	routed := &probepb.Routed{Probe: m.env.Rand.Uint64(), Seq: ask.Seq}
	if ask.Seq > 0 {
		routed.Stream = ask.Stream[:]
	}
	m.probes[routed.Probe] = &probe{
		Answers: Answers{After: map[member.ID]time.Duration{}, Missing: members},
		call:    call, routed: wire.Encode(routed), began: now, askAt: now, ends: now + ask.Timeout,
	}
	m.deadline = now
}

// pursue repeats the probes that lack answers, and ends those that are done.
func (m *Machine) pursue(now time.Duration, out *step.Output) {
	live := func(id member.ID) bool { known := m.view.Lookup(id); return known != nil && known.Live }
	for _, id := range slices.Sorted(maps.Keys(m.probes)) {
		p := m.probes[id]
		if p.ends <= now || !slices.ContainsFunc(p.Missing, live) {
			out.Early.Reply(p.call, p.Answers)
			delete(m.probes, id)
			continue
		}
		if p.askAt <= now {
			p.askAt = now + askEvery
			out.Early.Tell(step.Courier, step.SendRouted{To: slices.Clone(p.Missing), Proto: step.Probe, Data: p.routed})
		}
		m.deadline = min(m.deadline, p.askAt, p.ends)
	}
}

func (m *Machine) read(now time.Duration, in step.Routed, out *step.Output) {
	routed := &probepb.Routed{}
	switch {
	case !wire.Decode(in.Data, routed):
	case routed.Answer:
		if p := m.probes[routed.Probe]; p != nil && slices.Contains(p.Missing, in.From) {
			p.After[in.From] = now - p.began
			if p.Missing = slices.DeleteFunc(p.Missing, func(id member.ID) bool { return id == in.From }); len(p.Missing) == 0 {
				m.deadline = now
			}
		}
	case routed.Seq == 0:
		answer(in.From, routed, &out.Early)
	case len(routed.Stream) == len(step.Stream{}):
		others := slices.DeleteFunc(m.requests[in.From], func(r *request) bool { return r.routed.Probe == routed.Probe })
		if m.requests[in.From] = others; len(others) < requestsPerMember {
			m.requests[in.From] = append(others, &request{routed, now, firstPoll, now + requestLife})
			m.deadline = now
		}
	}
}

func (m *Machine) poll(now time.Duration, out *step.Output) {
	for _, asker := range member.Sorted(m.requests) {
		m.requests[asker] = slices.DeleteFunc(m.requests[asker], func(r *request) bool {
			if r.pollAt <= now {
				if d, ok := m.env.Store.Delivered(step.Stream(r.routed.Stream), r.routed.Seq); ok && d.Seq > r.routed.Seq {
					return true // it was skipped, or retention has removed it
				} else if ok {
					// The log can be read before it is durable. Waiting for a
					// later write makes the receipt mean "on my disk".
					out.Put([]byte("barrier"), nil)
					answer(asker, r.routed, &out.Effects)
					return true
				}
				r.pollAt, r.wait = now+r.wait, min(2*r.wait, lastPoll)
			}
			m.deadline = min(m.deadline, r.pollAt)
			return r.expires <= now
		})
		if len(m.requests[asker]) == 0 {
			delete(m.requests, asker)
		}
	}
}

func answer(to member.ID, routed *probepb.Routed, effects *step.Effects) {
	data := wire.Encode(&probepb.Routed{Probe: routed.Probe, Answer: true})
	effects.Tell(step.Courier, step.SendRouted{To: []member.ID{to}, Proto: step.Probe, Data: data})
}
