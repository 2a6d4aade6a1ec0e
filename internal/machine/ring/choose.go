package ring

import (
	"iter"
	"slices"

	"github.com/peerd/peerd/internal/core/heartbeat"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/ringpb"
)

// review chooses the links anew, and tells whoever that concerns.
func (m *Machine) review() {
	m.reviewAt = step.Never
	before := m.wanted
	m.wanted = map[member.ID]bool{}
	m.choose(slices.All(m.circle))
	m.choose(slices.Backward(m.circle))
	accepted := m.acceptInbound()
	for _, id := range m.monitor.Peers() {
		up := m.monitor.State(id) == heartbeat.Up
		switch {
		case !m.wanted[id] && !slices.Contains(accepted, id):
			m.monitor.Forget(id)
			if delete(m.inbound, id); up {
				m.send(id, ringpb.Kind_KIND_CLOSED)
			}
		case up && before[id] != m.wanted[id]:
			m.send(id, ringpb.Kind_KIND_ANSWER)
		}
	}
	if links := m.monitor.Up(); m.view != nil {
		m.tell(step.RingLinks{IDs: links, Lost: m.monitor.Lost(), Needed: m.needed()})
	}
}

// choose walks along one side of the circle until f+1 members answer. It marks as wanted all that
// it passes, so those that do not answer are still tried.
func (m *Machine) choose(side iter.Seq2[int, member.ID]) {
	missing, trying, failed := m.env.Cluster.Faults+1, 0, 0
	for _, id := range side {
		if m.monitor.State(id) == heartbeat.Unwatched && trying >= missing+min(failed, maxLookAhead) {
			continue
		}
		m.wanted[id] = true
		switch m.monitor.Watch(m.now, id); m.monitor.State(id) {
		case heartbeat.Up:
			if missing--; missing == 0 {
				return
			}
		case heartbeat.Asked:
			trying++
		default:
			failed++
			// The driver searches for those that are not live, at a bounded rate.
			if m.view.Lookup(id).Live {
				m.monitor.Retry(m.now, id)
				m.reviewAt = m.now + m.suspect/4
			}
		}
	}
}

// acceptInbound returns the links to keep: of those that answer, and that either end has chosen,
// the 2f+1 nearest on each side.
//
// With f = 1, say that A, a liar, B and C stand in this order, and the liar answers only C. Then A
// chooses B and C, but C chooses B and the liar. C must still link to A, or A would be short of an
// honest neighbor. Up to f liars may answer this member and not the one that chose it, which is why
// it keeps f more than the f+1 that it chooses.
func (m *Machine) acceptInbound() []member.ID {
	linked := slices.DeleteFunc(m.monitor.Up(), func(id member.ID) bool { return m.view.Excludes(id) || !m.wanted[id] && !m.inbound[id] })
	slices.SortFunc(linked, m.clockwise)
	if each := 2*m.env.Cluster.Faults + 1; len(linked) > 2*each {
		linked = slices.Delete(linked, each, len(linked)-each)
	}
	return linked
}

// needed is how many neighbors it takes to be ready: f+1, so that one is honest. In a
// small cluster, a majority that includes this member does too.
func (m *Machine) needed() int {
	if m.view.Hidden {
		return m.env.Cluster.Faults + 1
	}
	return min(m.env.Cluster.Faults+1, m.view.Size()/2)
}

func (m *Machine) tell(links step.RingLinks) {
	if m.told == nil || m.told.Needed != links.Needed || !slices.Equal(m.told.IDs, links.IDs) || !slices.Equal(m.told.Lost, links.Lost) {
		m.told = &links
		m.out.Tell(step.Overlay, links)
	}
}
