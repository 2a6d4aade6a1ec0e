package sim

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/redial"
	"github.com/peerd/peerd/internal/core/step"
)

// Join makes m find its cluster as a daemon does, now and after every restart: it
// dials these members, as the addresses in its token, and those that its directory
// shows as absent. It also closes the connections that it has no use for.
func (m *Member) Join(contacts ...*Member) {
	m.redials, m.contacts = true, contacts
	m.startRedialling()
}

// redialler is what one run of a member knows of its dials.
type redialler struct {
	*Member
	searches *redial.Searches
	joins    []redial.Contact
}

func (m *Member) startRedialling() {
	if m.redials && m.Up() {
		r := &redialler{m, redial.NewSearches(m.world.chance), make([]redial.Contact, len(m.contacts))}
		m.later(m.world.config.MinDelay, r.round)
	}
}

func (r *redialler) round() {
	w := r.world
	for i, contact := range r.contacts {
		if join := &r.joins[i]; join.Due(w.now, r.View, len(r.Neighbors.IDs) > 0) {
			join.Busy = true
			r.reach(contact, func(ok bool) {
				if *join = (redial.Contact{Tried: w.now, Failed: !ok}); ok {
					join.ID = contact.ID
				}
			})
		}
	}
	for _, id := range r.searches.Due(w.now, r.View, len(r.run.links) == 0) {
		r.reach(w.Member(id), func(bool) { r.searches.Done(id) })
	}
	for _, peer := range r.peers() {
		if w.now-r.run.links[peer].used > redial.IdleTimeout && !slices.Contains(r.Neighbors.IDs, peer.ID) {
			r.hangUp(peer)
		}
	}
	r.later(redial.Round, r.round)
}

// reach dials a member and offers it to the overlay. A host that is up but runs no
// member refuses at once, and one that cannot be reached takes the whole timeout.
func (r *redialler) reach(other *Member, done func(ok bool)) {
	w := r.world
	if l := r.run.links[other]; l != nil && w.now-l.heard > redial.Silence {
		r.hangUp(other)
	}
	if other.side != r.side || w.oneWay[[2]*Member{r.Member, other}] == 1 || w.oneWay[[2]*Member{other, r.Member}] == 1 {
		r.later(redial.DialTimeout, func() { done(false) })
		return
	}
	r.later(2*w.config.MaxDelay, func() {
		ok := r.connect(other) != nil
		if done(ok); ok {
			r.Tell(step.Everyone, step.Found{Peer: other.ID})
		}
	})
}

// Discover is Join for a member that runs an overlay but no directory: every so
// often it tells that overlay Found of whoever pick returns, if within reach.
func (m *Member) Discover(every time.Duration, pick func() *Member) {
	var again func()
	again = func() {
		if other := pick(); other != nil && other.ID != m.ID && m.Reaches(other) {
			m.Tell(step.Overlay, step.Found{Peer: other.ID})
		}
		m.world.After(m.world.between(every/2, every*3/2), again)
	}
	m.world.After(0, again)
}
