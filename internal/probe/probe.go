// Package probe asks members to answer, over the overlay: at once for a ping, or
// once they have delivered a batch for a receipt. An answer is that member's own
// word, which a relay cannot forge.
package probe

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/probepb"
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
	letter             []byte
	began, askAt, ends time.Duration
}

type request struct {
	letter                *probepb.Letter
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
		}
	case step.Cancel:
		maps.DeleteFunc(m.probes, func(_ uint64, p *probe) bool { return p.call == event.ID })
	case step.Letter:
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
	letter := &probepb.Letter{Probe: m.env.Rand.Uint64(), Seq: ask.Seq}
	if ask.Seq > 0 {
		letter.Stream = ask.Stream[:]
	}
	m.probes[letter.Probe] = &probe{
		Answers: Answers{After: map[member.ID]time.Duration{}, Missing: members},
		call:    call, letter: wire.Encode(letter), began: now, askAt: now, ends: now + ask.Timeout,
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
			out.Early.Tell(step.Courier, step.Post{To: slices.Clone(p.Missing), Proto: step.Probe, Data: p.letter})
		}
		m.deadline = min(m.deadline, p.askAt, p.ends)
	}
}

func (m *Machine) read(now time.Duration, in step.Letter, out *step.Output) {
	letter := &probepb.Letter{}
	switch {
	case !wire.Decode(in.Data, letter):
	case letter.Answer:
		if p := m.probes[letter.Probe]; p != nil && slices.Contains(p.Missing, in.From) {
			p.After[in.From] = now - p.began
			if p.Missing = slices.DeleteFunc(p.Missing, func(id member.ID) bool { return id == in.From }); len(p.Missing) == 0 {
				m.deadline = now
			}
		}
	case letter.Seq == 0:
		answer(in.From, letter, &out.Early)
	case len(letter.Stream) == len(step.Stream{}):
		others := slices.DeleteFunc(m.requests[in.From], func(r *request) bool { return r.letter.Probe == letter.Probe })
		if m.requests[in.From] = others; len(others) < requestsPerMember {
			m.requests[in.From] = append(others, &request{letter, now, firstPoll, now + requestLife})
			m.deadline = now
		}
	}
}

func (m *Machine) poll(now time.Duration, out *step.Output) {
	for _, asker := range member.Sorted(m.requests) {
		m.requests[asker] = slices.DeleteFunc(m.requests[asker], func(r *request) bool {
			if r.pollAt <= now {
				if d, ok := m.env.Store.Delivered(step.Stream(r.letter.Stream), r.letter.Seq); ok && d.Seq > r.letter.Seq {
					return true // it was skipped, or retention has removed it
				} else if ok {
					// The log can be read before it is durable. Waiting for a
					// later write makes the receipt mean "on my disk".
					out.Put([]byte("barrier"), nil)
					answer(asker, r.letter, &out.Effects)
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

func answer(to member.ID, letter *probepb.Letter, effects *step.Effects) {
	data := wire.Encode(&probepb.Letter{Probe: letter.Probe, Answer: true})
	effects.Tell(step.Courier, step.Post{To: []member.ID{to}, Proto: step.Probe, Data: data})
}
