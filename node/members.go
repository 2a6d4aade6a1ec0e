package node

import (
	"maps"
	"slices"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/machine/ring"
	"github.com/peerd/peerd/p2p"
)

// Members lists every member that this one has heard of, by name.
func (n *Node) Members() []Member {
	view, replicas := n.currentView(), n.currentReplicas()
	members := make([]Member, len(view.Members))
	for i, m := range view.Members {
		members[i] = Member{
			Name: m.Name, PeerID: n.peerID(m.ID), State: stateOf(m), Replica: slices.Contains(replicas, m.ID),
			Addresses: append([]string{}, m.Addrs...), Tags: maps.Clone(m.Tags),
		}
		if !m.Live {
			continue
		}
		members[i].Degree = len(view.Links[i])
		if !m.Parent.IsZero() {
			members[i].Parent = new(n.nameOf(m.Parent))
		}
		if m.InGroup {
			members[i].Group = &m.Group
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return text.CompareNames(a.Name, b.Name) })
	return members
}

func stateOf(m step.Member) string {
	switch {
	case m.Revoked:
		return Revoked
	case m.Left:
		return Left
	case m.Live:
		return Alive
	}
	return Down
}

// Topology measures the overlay.
func (n *Node) Topology() Topology {
	view := n.currentView()
	ids, links := view.LiveGraph()
	t := Topology{
		Nodes: n.namesOf(ids), Edges: [][2]string{},
		Connectivity: graph.Connectivity(links), Lambda2: graph.Lambda2(links), Diameter: graph.Diameter(links),
		Parents: map[string]string{}, Groups: map[string][]string{},
	}
	for i, id := range ids {
		m := view.Lookup(id)
		for _, j := range links[i] {
			if other := view.Lookup(ids[j]).Name; text.CompareNames(m.Name, other) < 0 {
				t.Edges = append(t.Edges, [2]string{m.Name, other})
			}
		}
		if parent := view.Lookup(m.Parent); parent != nil && parent.Live {
			t.Parents[m.Name] = parent.Name
		}
	}
	slices.SortFunc(t.Edges, func(a, b [2]string) int { return slices.CompareFunc(a[:], b[:], text.CompareNames) })
	if n.lanes[step.Ring] != nil {
		addRing(&t, n.identity.Cluster, view)
	}
	if n.lanes[step.Ledger] != nil {
		for _, g := range debruijn.NewSurveyor(n.config.DeBruijnConfig(), n.identity.Cluster.Faults).Draw(0, view).Groups() {
			if len(g.Members) > 0 {
				t.Groups[g.Prefix.String()] = n.namesIn(g)
			}
		}
	}
	return t
}

func addRing(t *Topology, c *member.Cluster, view *step.View) {
	place := map[string]int{}
	for i, id := range ring.Order(c, view) {
		t.Ring = append(t.Ring, view.Lookup(id).Name)
		place[t.Ring[i]] = i
	}
	for _, edge := range t.Edges {
		a, hasA := place[edge[0]]
		b, hasB := place[edge[1]]
		if apart := max(a-b, b-a); hasA && hasB && min(apart, len(t.Ring)-apart) <= c.Faults+1 {
			t.RingEdges = append(t.RingEdges, edge)
		}
	}
}

func (n *Node) currentView() *step.View {
	view, _ := n.view.get()
	return view
}

// nameOf falls back on the peer id of a member that has not been heard of.
func (n *Node) nameOf(id member.ID) string {
	if m := n.currentView().Lookup(id); m != nil {
		return m.Name
	}
	return p2p.PeerID(id).String()
}

// namesOf returns names in order, and never nil.
func (n *Node) namesOf(ids []member.ID) []string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = n.nameOf(id)
	}
	slices.SortFunc(names, text.CompareNames)
	return names
}

// resolve finds a member by name or peer id. A peer id need not be in the
// directory, as that of a replica that never started is not.
func (n *Node) resolve(name string) (member.ID, error) {
	if id, ok := p2p.ParsePeerID(name); ok {
		return id, nil
	}
	for _, m := range n.currentView().Members {
		if m.Name == name {
			return m.ID, nil
		}
	}
	return member.ID{}, errs.WithHint(errs.Errorf(ErrInvalid, "no member is called %q", name), "`peerctl members` lists them")
}
