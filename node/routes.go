package node

import (
	"slices"

	"github.com/peerd/peerd/broadcast/route"
)

// Routes is the way that one source's broadcasts take, if it sees the links that
// this member sees and uses the same builder.
type Routes struct {
	Source string `json:"source"`
	// Routes lists who sends to whom.
	Routes [][2]string `json:"routes"`
	// Flooding says that the links tolerate fewer faults than the cluster asks
	// for, so that all of them are used.
	FaultsTolerated int  `json:"faults_tolerated"`
	Flooding        bool `json:"flooding"`
}

// Routes builds the routes from a live member, or from this one if name is empty.
func (n *Node) Routes(name string) (Routes, error) {
	id, err := n.identity.ID(), error(nil)
	if name != "" {
		if id, err = n.resolve(name); err != nil {
			return Routes{}, err
		}
	}
	ids, links := n.currentView().LiveGraph()
	source, faults := slices.Index(ids, id), n.identity.Cluster.Faults
	if source < 0 {
		return Routes{}, errorf(ErrNotFound, "no link leads to %s: it is down or cut off", name)
	}
	built, err := route.Build(links, source, faults, route.Algorithm(n.config.Broadcast.Routes))
	if err != nil {
		if built, err = route.Build(links, source, faults, route.Optimal); err != nil {
			return Routes{}, err
		}
	}
	r := Routes{Source: n.nameOf(id), Routes: [][2]string{}, FaultsTolerated: max(built.Tolerated, 0), Flooding: built.Tolerated < faults}
	if !r.Flooding {
		links = built.Next
	}
	for from, next := range links {
		for _, to := range next {
			if to != source {
				r.Routes = append(r.Routes, [2]string{n.nameOf(ids[from]), n.nameOf(ids[to])})
			}
		}
	}
	return r, nil
}
