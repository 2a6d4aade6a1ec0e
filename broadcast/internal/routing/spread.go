package routing

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

// Mark records how far this member has passed one message on. A member routes a
// message at most once, and floods it at most once.
type Mark uint8

const (
	routed Mark = iota + 1
	flooded
)

// Message is a verified message on its way.
type Message struct {
	Source member.ID
	Plan   PlanID
	// From and Hop say how it came. They are zero at the source.
	From member.ID
	Hop  *routingpb.Hop
	// Encode returns the frame, without a hop. It is called at most once.
	Encode func() []byte
}

func (m Message) floods() bool { return m.Hop.GetFlood() || m.Plan == PlanID{} }

// Pending reports whether Spread has anything left to do for m.
func (mark Mark) Pending(m Message) bool { return mark == 0 || mark == routed && m.floods() }

// Spread passes m on, as far as mark shows that it has not been, and returns
// the number of frames sent.
func (r *Router) Spread(now time.Duration, effects *step.Effects, m Message, mark *Mark) int {
	if !mark.Pending(m) {
		return 0
	}
	flood := m.floods()
	if encoded := m.Hop.GetPlan(); len(encoded) > 0 {
		r.learn(m.Source, m.Plan, encoded)
	}
	p := r.find(m.Source, m.Plan)
	if p == nil && !flood && !m.From.IsZero() {
		effects.Send(m.From, withHop(nil, &routingpb.Hop{Resend: m.Source[:]}))
	}
	unusable := func(id member.ID) bool { return !r.Usable(now, id) }
	if flood || p == nil || slices.ContainsFunc(p.next, unusable) {
		*mark = flooded
		return r.flood(effects, m)
	}
	*mark = routed
	return r.follow(effects, m, p)
}

func (r *Router) flood(effects *step.Effects, m Message) (sent int) {
	var frame []byte
	for _, id := range r.neighbors {
		if id == m.From || id == m.Source {
			continue
		}
		if frame == nil {
			frame = withHop(m.Encode(), &routingpb.Hop{Flood: true, Credential: r.Credential(m.Source, m.Hop)})
		}
		effects.Relay(id, r.origin(m), frame)
		sent++
	}
	return sent
}

// follow sends along the plan, and to any neighbor that joined too lately for
// the source to know of it.
func (r *Router) follow(effects *step.Effects, m Message, p *plan) int {
	targets := slices.Clip(p.next)
	for _, id := range r.neighbors {
		if _, planned := p.index(id); !planned && id != m.From {
			targets = append(targets, id)
		}
	}
	if len(targets) == 0 {
		return 0
	}
	frame := m.Encode()
	var withPlan []byte
	for _, id := range targets {
		if p.sentTo[id] {
			effects.Relay(id, r.origin(m), frame)
			continue
		}
		if withPlan == nil {
			withPlan = withHop(frame, &routingpb.Hop{Plan: p.encoded, Credential: r.Credential(m.Source, m.Hop)})
		}
		if len(withPlan) > step.MaxFrameBytes { // the receiver will flood this one
			effects.Relay(id, r.origin(m), frame)
			continue
		}
		p.sentTo[id] = true
		effects.Relay(id, r.origin(m), withPlan)
	}
	return len(targets)
}

func (r *Router) origin(m Message) member.ID {
	if m.Source == r.env.Self {
		return member.ID{}
	}
	return m.Source
}
