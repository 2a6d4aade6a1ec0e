package misbehave

import (
	"bytes"
	"slices"
	"sort"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
)

const (
	// actEvery is how often a strategy may act unprompted.
	actEvery = 100 * time.Millisecond
	// A liar holds back at most maxDelayed messages, and has at most maxCalls publications under way.
	maxDelayed = 4096
	maxCalls   = 4
	// ownCalls marks the ids of the liar's own calls, apart from the driver's.
	ownCalls step.CallID = 1 << 63
)

// strategy is what a liar does to one machine. Each part may be nil.
type strategy struct {
	// takes may change an event before the machine gets it, or return nil to keep it away.
	takes func(step.Event) step.Event
	// hears sees each frame and routed message that arrives.
	hears func(m message)
	// says takes the place of sending. It may call agent.send any number of times.
	says func(m message)
	// acts is called every actEvery.
	acts func()
}

// message is a frame or a routed message, to or from one member.
type message struct {
	peer     member.ID
	data     []byte
	isRouted bool
	// origin is the member whose message a frame relays, or zero.
	origin member.ID
}

// agent runs an honest machine, and lets a strategy decide what the others get to see.
type agent struct {
	step.Machine
	strategy
	coalition *Coalition
	env       step.Env
	proto     step.Proto

	// What the machine has been told, or has told the others.
	view      *step.View
	neighbors []member.ID
	sets      [][]member.ID
	height    uint64

	// delayed is in the order of sending. freeAt paces what drips to each member.
	delayed     []delayed
	freeAt      map[member.ID]time.Duration
	actAt       time.Duration
	calls, open int

	// now, out and effects belong to the step under way.
	now     time.Duration
	out     *step.Output
	effects *step.Effects
}

type delayed struct {
	message
	at time.Duration
}

func (a *agent) Deadline() time.Duration {
	deadline := a.Machine.Deadline()
	if a.acts != nil {
		deadline = min(deadline, a.actAt)
	}
	if len(a.delayed) > 0 {
		deadline = min(deadline, a.delayed[0].at)
	}
	return deadline
}

func (a *agent) Step(now time.Duration, event step.Event, out *step.Output) {
	a.now, a.out = now, out
	var own step.Effects
	taken := event
	if a.effects = &own; a.takes != nil && !a.coalition.Dormant {
		taken = a.takes(event)
	}
	if taken != nil {
		a.Machine.Step(now, taken, out)
	}
	a.notice(event)
	for _, a.effects = range []*step.Effects{&out.Early, &out.Effects} {
		a.intercept()
	}
	out.Sends = append(out.Sends, own.Sends...)
	if !a.coalition.Dormant {
		a.overhear(event)
	}
	if a.acts != nil && a.every(actEvery, &a.actAt) && !a.coalition.Dormant && a.view != nil {
		a.acts()
	}
	for len(a.delayed) > 0 && a.delayed[0].at <= now {
		a.send(a.delayed[0].message, 0)
		a.delayed = a.delayed[1:]
	}
}

func (a *agent) notice(event step.Event) {
	switch e := event.(type) {
	case *step.View:
		a.view = e
	case step.Neighbors:
		a.neighbors = e.IDs
	case step.Replicas:
		a.sets = e.Sets
	case votes.Window:
		a.height = e.Settled
	}
}

func (a *agent) overhear(event step.Event) {
	if frame, ok := event.(step.Frame); ok && a.hears != nil {
		a.hears(message{peer: frame.From, data: frame.Data})
	}
	if routed, ok := event.(step.Routed); ok && a.hears != nil {
		a.hears(message{peer: routed.From, data: routed.Data, isRouted: true})
	}
}

// intercept hands the machine's frames and routed messages to the strategy, a receiver at a time.
func (a *agent) intercept() {
	e := a.effects
	for _, reply := range e.Replies {
		if reply.ID&ownCalls != 0 {
			a.open--
		}
	}
	for _, note := range e.Notes {
		a.notice(note.Event)
	}
	if a.says == nil || a.coalition.Dormant {
		return
	}
	sends, notes := e.Sends, e.Notes
	e.Sends, e.Notes = nil, nil
	for _, send := range sends {
		a.says(message{peer: send.To, data: send.Data, origin: send.Origin})
	}
	for _, note := range notes {
		outgoing, isRouted := note.Event.(step.SendRouted)
		if !isRouted {
			e.Notes = append(e.Notes, note)
			continue
		}
		if outgoing.To == nil {
			outgoing.To = a.others()
		}
		for _, to := range outgoing.To {
			a.says(message{peer: to, data: outgoing.Data, isRouted: true})
		}
	}
}

// every reports whether the time at has come, and if so moves it a period ahead.
func (a *agent) every(period time.Duration, at *time.Duration) bool {
	due := a.now >= *at
	if due {
		*at = a.now + period
	}
	return due
}

// others lists the other live members.
func (a *agent) others() []member.ID {
	live, _ := a.view.LiveGraph()
	return slices.DeleteFunc(live, func(id member.ID) bool { return id == a.env.Self })
}

func (a *agent) replicas() []member.ID {
	if len(a.sets) == 0 {
		return a.env.Cluster.Replicas
	}
	return a.sets[len(a.sets)-1]
}

// send lets a message out, now or after a delay.
func (a *agent) send(m message, delay time.Duration) {
	switch {
	case len(m.data) > step.MaxRoutedBytes && m.isRouted || len(m.data) > step.MaxFrameBytes:
	case delay > 0 && len(a.delayed) < maxDelayed:
		i := sort.Search(len(a.delayed), func(i int) bool { return a.delayed[i].at > a.now+delay })
		a.delayed = slices.Insert(a.delayed, i, delayed{m, a.now + delay})
	case delay > 0:
	case m.isRouted:
		a.effects.Tell(step.Courier, step.SendRouted{To: []member.ID{m.peer}, Proto: a.proto, Data: m.data})
	default:
		a.effects.Relay(m.peer, m.origin, m.data)
	}
}

// say sends a frame of the liar's own.
func (a *agent) say(to member.ID, frame proto.Message) {
	if to != a.env.Self {
		a.send(message{peer: to, data: wire.Encode(frame)}, 0)
	}
}

// drip sends a message a gap after the last that dripped to its receiver. One that
// would wait too long to matter is dropped.
func (a *agent) drip(m message, gap time.Duration) {
	const longest = 10 * time.Second
	if at := max(a.freeAt[m.peer], a.now) + gap; at-a.now <= longest {
		a.freeAt[m.peer] = at
		a.send(m, at-a.now)
	}
}

// publish has the machine broadcast a message of the liar's own.
func (a *agent) publish(g step.Guarantee, size int) {
	if a.open >= maxCalls {
		return
	}
	a.open, a.calls = a.open+1, a.calls+1
	data := bytes.Repeat([]byte{'a' + byte(a.calls%26)}, size)
	p := step.Publish{Guarantee: g, Count: 1}
	if size <= payload.MaxInlineBytes {
		p.Body = payload.Append(nil, payload.Message{Data: data})
	} else {
		p.Body = payload.ManifestOf(data).Body()
		p.Blob = step.BlobOf(step.Stream{byte(a.proto)}, a.env.Rand.Uint64(), nil)
		a.out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: p.Blob, Data: data})
	}
	a.out.Tell(a.proto, step.Call{ID: ownCalls | step.CallID(a.calls), Command: p})
}
