package sim

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/step"
)

// link is one direction of a connection.
type link struct {
	// remote is the run at the far end that the connection was made to.
	remote *run
	// arrival keeps each protocol's frames in order.
	arrival [step.Protos]time.Duration
}

// Partition splits the network: each group is a side, and the members left out
// form one more. Frames between sides vanish without a LinkDown.
func (w *World) Partition(groups ...[]*Member) {
	for _, m := range w.Members {
		m.side = 0
	}
	for i, group := range groups {
		for _, m := range group {
			m.side = i + 1
		}
	}
}

// Heal ends a partition.
func (w *World) Heal() { w.Partition() }

// Reaches reports whether both members are up and on one side.
func (m *Member) Reaches(other *Member) bool { return m.Up() && other.Up() && m.side == other.side }

// Discover plays the daemon's redialling for the rest of the run: every so
// often it tells m's overlay Found of whoever pick returns, if within reach.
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

func (m *Member) send(p step.Proto, send step.Send) {
	w := m.world
	if len(send.Data) > step.MaxFrameBytes {
		panic(fmt.Sprintf("%s: the %s machine sent a frame of %d bytes", m.Name, p, len(send.Data)))
	}
	receivers := w.byID[send.To]
	if send.To.IsZero() {
		receivers = w.Members
	}
	refused := !send.To.IsZero()
	for _, to := range receivers {
		refused = refused && !to.Up() && to.side == m.side
		if to.ID != m.ID && m.Reaches(to) {
			m.transmit(to, p, send.Data)
		}
	}
	if refused {
		m.later(2*w.config.MaxDelay, func() { m.dispatch(step.Everyone, step.Note{Event: step.LinkDown{Peer: send.To}}) })
	}
}

func (m *Member) transmit(to *Member, p step.Proto, data []byte) {
	w := m.world
	if m.View.IsRevoked(to.ID) || to.View.IsRevoked(m.ID) {
		return
	}
	l := m.run.links[to]
	if l == nil || l.remote != to.run {
		l = &link{remote: to.run}
		m.run.links[to], to.run.links[m] = l, &link{remote: m.run}
		m.Tell(step.Everyone, step.LinkUp{Peer: to.ID})
		to.Tell(step.Everyone, step.LinkUp{Peer: m.ID})
	}
	if w.Filter != nil && !w.Filter(m, to, p, data) || w.Loss > 0 && w.chance.Float64() < w.Loss {
		return
	}
	l.arrival[p] = max(l.arrival[p], w.now+w.between(w.config.MinDelay, w.config.MaxDelay))
	w.After(l.arrival[p]-w.now, func() {
		if to.run == l.remote && to.side == m.side {
			to.step(p, step.Frame{From: m.ID, Data: data})
		}
	})
}

// closeLinks tells the members connected to m that it is gone, after the frames
// in flight.
func (m *Member) closeLinks() {
	peers := slices.SortedFunc(maps.Keys(m.run.links), func(a, b *Member) int { return a.Index - b.Index })
	closing := m.run
	for _, peer := range peers {
		if !m.Reaches(peer) {
			continue
		}
		peer.later(m.world.config.MaxDelay, func() {
			if l := peer.run.links[m]; l != nil && l.remote == closing {
				delete(peer.run.links, m)
				peer.dispatch(step.Everyone, step.Note{Event: step.LinkDown{Peer: m.ID}})
			}
		})
	}
}
