package node

import (
	"context"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/internal/machine/probe"
	"github.com/peerd/peerd/internal/machine/ring"
)

// Members lists every member that this one has heard of, by name.
func (n *Node) Members() []Member { return n.cluster.Members() }

// Tags returns this member's tags.
func (n *Node) Tags() map[string]string { return n.daemon.Tags.Current() }

// ChangeTags returns the tags that result. A change lasts across restarts, until
// the configuration changes that tag.
func (n *Node) ChangeTags(ctx context.Context, change TagChange) (map[string]string, error) {
	return n.daemon.ChangeTags(ctx, change)
}

// Topology measures the overlay.
func (n *Node) Topology() Topology {
	view := n.cluster.View()
	ids, links := view.LiveGraph()
	t := Topology{
		Nodes: n.cluster.NamesOf(ids), Edges: [][2]string{},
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
	if n.daemon.Machines.Runs(step.Ring) {
		addRing(&t, n.daemon.Identity.Cluster, view)
	}
	if n.daemon.Machines.Runs(step.Ledger) {
		for _, g := range debruijn.NewChartBuilder(n.daemon.Config.DeBruijnConfig(), n.daemon.Identity.Cluster.Faults).Draw(0, view).Groups() {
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

// Routes builds the routes from a live member, or from this one if name is empty.
func (n *Node) Routes(name string) (Routes, error) {
	id, err := n.daemon.Identity.ID(), error(nil)
	if name != "" {
		if id, err = n.cluster.Resolve(name); err != nil {
			return Routes{}, err
		}
	}
	ids, links := n.cluster.View().LiveGraph()
	source, faults := slices.Index(ids, id), n.daemon.Identity.Cluster.Faults
	if source < 0 {
		return Routes{}, errs.Errorf(ErrNotFound, "no link leads to %s: it is down or cut off", name)
	}
	built, err := route.Build(links, source, faults, route.Algorithm(n.daemon.Config.Broadcast.Routes))
	if err != nil {
		if built, err = route.Build(links, source, faults, route.Optimal); err != nil {
			return Routes{}, err
		}
	}
	r := Routes{Source: n.cluster.NameOf(id), Routes: [][2]string{}, FaultsTolerated: max(built.Tolerated, 0), Flooding: built.Tolerated < faults}
	if !r.Flooding {
		links = built.Next
	}
	for from, next := range links {
		for _, to := range next {
			if to != source {
				r.Routes = append(r.Routes, [2]string{n.cluster.NameOf(ids[from]), n.cluster.NameOf(ids[to])})
			}
		}
	}
	return r, nil
}

// Ping measures a round trip to a member, over the overlay's links.
func (n *Node) Ping(ctx context.Context, name string, timeout time.Duration) (time.Duration, error) {
	id, err := n.cluster.Resolve(name)
	if err != nil || id == n.daemon.Identity.ID() {
		return 0, err
	}
	answers, err := daemon.Ask[probe.Answers](ctx, n.daemon.Machines, step.Probe, probe.Ask{Members: []member.ID{id}, Timeout: timeout})
	if after, answered := answers.After[id]; answered || err != nil {
		return after, err
	}
	if m := n.cluster.View().Lookup(id); m == nil || !m.Live {
		return 0, errs.Errorf(ErrNotFound, "no link leads to %s: it is down or cut off", name)
	}
	return 0, errs.Errorf(ErrTimeout, "%s did not answer within %v", name, timeout)
}
