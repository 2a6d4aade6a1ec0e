package expander

import (
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

// links lists, once each, the neighbors, the children and the parent.
func (m *Machine) links() []member.ID {
	links := append(m.neighbors(), m.tree.Links()...)
	slices.SortFunc(links, member.ID.Compare)
	return slices.Compact(links)
}

// beat does all the periodic work, so that an idle member wakes only for this.
func (m *Machine) beat() {
	m.beatAt = m.now + m.config.Heartbeat
	for _, peer := range m.detector.Beat(m.links()) {
		m.out.Log(slog.LevelInfo, "a linked member fell silent", "member", peer)
		m.lose(peer)
	}
	m.tree.Sweep()
	maps.DeleteFunc(m.offers, func(_ member.ID, until time.Duration) bool { return until <= m.now })
	maps.DeleteFunc(m.asked, func(_ uint64, r request) bool { return r.until <= m.now })
	for _, peer := range m.links() {
		m.sendHeartbeat(peer)
	}
	m.planResample()
	m.noteStarving()
	m.mendTree()
}

func (m *Machine) sendHeartbeat(to member.ID) {
	_, offered := m.offers[to]
	heartbeat := &expanderpb.Heartbeat{Edge: offered || m.isNeighbor(to), State: m.tree.StateFor(to)}
	m.send(to, &expanderpb.Frame{Body: &expanderpb.Frame_Heartbeat{Heartbeat: heartbeat}})
}

// onHeartbeat makes both ends agree on the edge between them. If the peer lacks the edge, this
// member drops it. If only the peer has it, this member adds it if it had offered it, and otherwise
// tells the peer to drop it. So a peer cannot create an edge just by saying that it exists.
func (m *Machine) onHeartbeat(from member.ID, heartbeat *expanderpb.Heartbeat) {
	m.tree.Hear(from, heartbeat.GetState())
	_, offered := m.offers[from]
	switch {
	case !heartbeat.GetEdge():
		m.removeEdge(from)
	case offered:
		m.addEdge(from)
		m.onlyOwnWalks = false
	case !m.isNeighbor(from):
		m.sendHeartbeat(from)
	}
}

// lose ends every link to a peer that has crashed, is suspected or is refused.
func (m *Machine) lose(peer member.ID) {
	delete(m.offers, peer)
	if m.removeEdge(peer) {
		m.restartRefresh()
	}
	m.tree.Lose(peer)
}
