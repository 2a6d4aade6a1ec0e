// Package probe asks members to answer across the overlay: at once for a ping, or once they
// have delivered a batch for a delivery receipt.
//
// An answer is that member's own word, which a relay cannot forge. An honest member sends a
// receipt only when the batch is on its disk. Routed messages can be lost, so the asker
// repeats its request every second to those who have not answered.
//
// A member that is still fetching the batch's large payload reports how many bytes it has.
// Nothing proves a report. It never counts as a receipt, and can only prolong a wait that
// allows it, up to a bound that the asker sets.
//
// The machine takes a step.Call with an Ask or a Peek, step.Cancel, *step.View, step.Routed and
// step.Fetching. It tells the Courier step.SendRouted.
package probe

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/probepb"
)

const (
	askEvery = time.Second
	// A request for a receipt is forgotten when the asker has not repeated it for requestLife.
	requestLife       = 3 * askEvery
	requestsPerMember = 256
)

var (
	// asking spaces the asker's requests, and polling the looks into the log for a batch that one names.
	asking  = timer.Backoff{First: askEvery, Max: askEvery}
	polling = timer.Backoff{First: time.Millisecond, Max: 100 * time.Millisecond}
)

// Ask is the command to probe members. The reply is an Answers.
type Ask struct {
	// Members, if nil, is every other live member.
	Members []member.ID
	// Stream and Seq, if set, name the batch that they must have delivered.
	Stream  step.Stream
	Seq     uint64
	Timeout time.Duration
	// Size is that of the batch's large payload, in bytes. If it is zero, reports are ignored.
	Size int64
	// Extend starts Timeout anew whenever a member gets further with that payload. In all,
	// that adds at most the time that Size takes at slowestRate.
	Extend bool
}

// Peek is the command to look at an Ask that is under way. The reply is its Answers so far,
// as a pointer, which is nil if it has ended.
type Peek struct{ Call step.CallID }

// Answers says who answered after how long, and who did not. It comes at the
// timeout, or as soon as every member has answered or is no longer live.
type Answers struct {
	After   map[member.ID]time.Duration
	Missing []member.ID
	// Have is how many bytes each missing member last said that it has, up to the Ask's Size.
	Have map[member.ID]int64
}

// Machine is the step.Probe machine.
type Machine struct {
	env      step.Env
	view     *step.View
	probes   map[uint64]*probe
	requests map[member.ID][]*request
	fetches  fetches
	alarm    timer.Alarm
}

// probe is an Ask of this member's that has no reply yet.
type probe struct {
	Answers
	ask         Ask
	call        step.CallID
	request     []byte
	retry       timer.Retry
	began, ends time.Duration
}

// request is another member's wish for a receipt, which waits for the batch to be delivered here.
type request struct {
	*probepb.Routed
	poll    timer.Retry
	expires time.Duration
	// reported is the last figure sent since the request was repeated, and report spaces them.
	reported int64
	report   timer.Retry
}

// New returns a member's probe machine.
func New(env step.Env) *Machine {
	return &Machine{env: env, probes: map[uint64]*probe{}, requests: map[member.ID][]*request{}, fetches: fetches{}}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.alarm.At() }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case *step.View:
		m.view = event
	case step.Call:
		switch command := event.Command.(type) {
		case Ask:
			m.begin(now, event.ID, command)
		case Peek:
			out.Early.Reply(event.ID, m.peek(command.Call))
		default:
			out.FailUnknown(event)
		}
	case step.Cancel:
		maps.DeleteFunc(m.probes, func(_ uint64, p *probe) bool { return p.call == event.ID })
	case step.Routed:
		m.receive(now, event, out)
	case step.Fetching:
		m.fetches.note(now, event)
	case step.Tick:
		if m.alarm.Rings(now) {
			m.retryProbes(now, out)
			m.pollRequests(now, out)
		}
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
		Answers: Answers{After: map[member.ID]time.Duration{}, Missing: members, Have: map[member.ID]int64{}},
		ask:     ask, call: call, request: wire.Encode(routed), began: now, ends: now + ask.Timeout,
	}
	m.alarm.Set(now)
}

// retryProbes repeats the probes that lack answers, and ends those that are done.
func (m *Machine) retryProbes(now time.Duration, out *step.Output) {
	live := func(id member.ID) bool { known := m.view.Lookup(id); return known != nil && known.Live }
	for _, id := range slices.Sorted(maps.Keys(m.probes)) {
		p := m.probes[id]
		if p.ends <= now || !slices.ContainsFunc(p.Missing, live) {
			out.Early.Reply(p.call, p.Answers)
			delete(m.probes, id)
			continue
		}
		if p.retry.Due(now, asking) {
			out.Early.Tell(step.Courier, step.SendRouted{To: slices.Clone(p.Missing), Proto: step.Probe, Data: p.request})
		}
		m.alarm.Set(min(p.retry.At, p.ends))
	}
}

func (m *Machine) receive(now time.Duration, in step.Routed, out *step.Output) {
	routed := &probepb.Routed{}
	switch {
	case !wire.Decode(in.Data, routed):
	case routed.Have > 0:
		if p := m.probes[routed.Probe]; p != nil && slices.Contains(p.Missing, in.From) {
			p.takeReport(now, in.From, routed.Have)
		}
	case routed.Answer:
		if p := m.probes[routed.Probe]; p != nil && slices.Contains(p.Missing, in.From) {
			p.After[in.From] = now - p.began
			delete(p.Have, in.From)
			p.extend(now)
			if p.Missing = slices.DeleteFunc(p.Missing, func(id member.ID) bool { return id == in.From }); len(p.Missing) == 0 {
				m.alarm.Set(now)
			}
		}
	case routed.Seq == 0: // a ping
		answer(in.From, routed, &out.Early)
	case len(routed.Stream) == len(step.Stream{}):
		others := slices.DeleteFunc(m.requests[in.From], func(r *request) bool { return r.Probe == routed.Probe })
		if m.requests[in.From] = others; len(others) < requestsPerMember {
			m.requests[in.From] = append(others, &request{Routed: routed, expires: now + requestLife})
			m.alarm.Set(now)
		}
	}
}

// pollRequests looks into the log for the batches that others have asked about.
func (m *Machine) pollRequests(now time.Duration, out *step.Output) {
	for _, asker := range member.Sorted(m.requests) {
		m.requests[asker] = slices.DeleteFunc(m.requests[asker], func(r *request) bool {
			if r.poll.Due(now, polling) && m.settle(asker, r, out) {
				return true
			}
			m.report(now, asker, r, out)
			m.alarm.Set(r.poll.At)
			return r.expires <= now
		})
		if len(m.requests[asker]) == 0 {
			delete(m.requests, asker)
		}
	}
}

// settle sends the receipt if the log has the batch, and reports whether the request is finished.
func (m *Machine) settle(asker member.ID, r *request, out *step.Output) bool {
	// A later batch means that this one was skipped, or that retention has removed it.
	d, found := m.env.Store.Delivered(step.Stream(r.Stream), r.Seq)
	if found && d.Seq == r.Seq {
		// The log can be read before it is durable. The receipt waits for this write, which
		// comes after the batch's, and so it means "on my disk".
		out.Put([]byte("barrier"), nil)
		answer(asker, r.Routed, &out.Effects)
	}
	return found
}

func answer(to member.ID, routed *probepb.Routed, effects *step.Effects) {
	data := wire.Encode(&probepb.Routed{Probe: routed.Probe, Answer: true})
	effects.Tell(step.Courier, step.SendRouted{To: []member.ID{to}, Proto: step.Probe, Data: data})
}
