package node

import (
	"slices"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/core/errs"
)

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
