// Package routing moves a signed message to every member along its source's
// plan, after "Approaching Message Optimal Byzantine Reliable Broadcast using
// Routing".
//
// The paper assumes one graph that never changes. Here the source builds routes
// on its own view and signs their hash into each message, and the plan itself
// crosses each link once. Wherever a plan cannot be followed, the message is
// flooded from there on. The caller verifies signatures and detects duplicates.
//
// A Router is a part of the machine that uses it, which shows it the View, Neighbors and
// LinkDown events through Observe.
package routing

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

const (
	// MaxPlanBytes bounds a plan, at roughly 10,000 members. Larger clusters flood.
	MaxPlanBytes   = 512 << 10
	plansPerSource = 4
	// linger is how long a link that the overlay dropped still carries routed
	// messages: time enough for every source to hear of it and plan anew.
	linger = 30 * time.Second
)

// Config says which routes a source builds.
type Config struct {
	Faults int
	// Algorithm is route.Optimal if empty.
	Algorithm route.Algorithm
}

// Router is the routing state of one machine.
type Router struct {
	env    step.Env
	config Config

	view      *step.View
	neighbors []member.ID
	lingering map[member.ID]time.Duration // until when
	plans     map[member.ID][]*plan       // newest first

	own     PlanID
	summary Summary
	stale   bool
}

// New returns a router that knows no neighbor yet.
func New(env step.Env, config Config) *Router {
	config.Algorithm = cmp.Or(config.Algorithm, route.Optimal)
	return &Router{
		env: env, config: config, stale: true,
		lingering: map[member.ID]time.Duration{}, plans: map[member.ID][]*plan{},
	}
}

// View is the directory's last view, or nil.
func (r *Router) View() *step.View { return r.view }

// Neighbors is the overlay's last list, sorted.
func (r *Router) Neighbors() []member.ID { return r.neighbors }

// IsNeighbor reports whether id is in Neighbors.
func (r *Router) IsNeighbor(id member.ID) bool {
	_, found := slices.BinarySearchFunc(r.neighbors, id, member.ID.Compare)
	return found
}

// Usable reports whether a route may lead from here to id.
func (r *Router) Usable(now time.Duration, id member.ID) bool {
	return r.IsNeighbor(id) || r.lingering[id] > now
}

// Observe updates the router from one of the machine's events, and ignores those that it does not
// need.
func (r *Router) Observe(now time.Duration, event step.Event) {
	switch event := event.(type) {
	case *step.View:
		r.view, r.stale = event, true
	case step.Neighbors:
		maps.DeleteFunc(r.lingering, func(_ member.ID, until time.Duration) bool { return until <= now })
		previous := r.neighbors
		r.neighbors = event.IDs
		for _, id := range previous {
			if !r.IsNeighbor(id) {
				r.lingering[id] = now + linger
			}
		}
	case step.LinkDown:
		delete(r.lingering, event.Peer)
		for source := range r.plans {
			r.forgetSent(source, event.Peer)
		}
	}
}

// Resend handles a frame in which a neighbor says that it lacks a plan.
func (r *Router) Resend(from member.ID, hop *routingpb.Hop) {
	if source, ok := member.IDFrom(hop.GetResend()); ok {
		r.forgetSent(source, from)
	}
}

func (r *Router) forgetSent(source, peer member.ID) {
	for _, p := range r.plans[source] {
		delete(p.sentTo, peer)
	}
}

// Admits reports whether source is a member that has not been revoked.
func (r *Router) Admits(source member.ID, hop *routingpb.Hop) bool {
	return r.view.Admits(r.env.Cluster, source, hop.GetCredential())
}

// Upstream lists who forwards to this member under a plan, nearest the source first.
func (r *Router) Upstream(source member.ID, id PlanID) []member.ID {
	if p := r.find(source, id); p != nil {
		return p.upstream
	}
	return nil
}

// Credential is source's, or nil if it is unknown.
func (r *Router) Credential(source member.ID, hop *routingpb.Hop) []byte {
	if source == r.env.Self {
		return r.env.Credential
	}
	if m := r.view.Lookup(source); m != nil {
		return m.Credential
	}
	if _, ok := r.env.Cluster.Admits(source, hop.GetCredential()); ok {
		return hop.GetCredential()
	}
	return nil
}

func withHop(frame []byte, hop *routingpb.Hop) []byte {
	return slices.Concat(frame, wire.Encode(&routingpb.Routed{Hop: hop}))
}
