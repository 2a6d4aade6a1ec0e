package directory

import (
	"slices"

	"github.com/peerd/peerd/internal/graph"
	"github.com/peerd/peerd/internal/step"
)

// markLive needs no failure detector of its own. A dead member's honest neighbors stop
// listing it, so every path that still leads to it runs through a liar. A member is
// therefore live if it is a neighbor, or if f+1 paths lead to it that share no member.
// The ring gives every honest member f+2 of those.
//
// In a large cluster it takes seconds until all of a dead member's neighbors have renewed
// their records. So it is down as soon as f+1 of those that it lists say they have lost it.
//
// A topology file may have fewer paths, so there one is enough, unless more than f of
// the members that a record lists have dropped their end of the link.
func (m *Machine) markLive(view *step.View, records []*record) {
	self, known := view.Index(m.env.Self)
	if !known {
		return
	}
	faults := m.env.Cluster.Faults
	// With fewer links of its own, a member cannot tell. It is not ready then.
	certain := graph.Fan(view.Links, self, min(faults+1, max(len(view.Links[self]), 1)))
	lostBy := make([]int, len(records))
	for _, r := range records {
		for _, id := range r.lost {
			if i, known := view.Index(id); known && !r.Left && !m.revoked(r) && view.Members[i].Claims(r.ID) {
				lostBy[i]++
			}
		}
	}
	plausible := func(i int) bool {
		if lostBy[i] > faults && !graph.Linked(view.Links, self, i) {
			return false
		}
		return certain[i] || m.own.neighbors.Fixed > 0 && len(view.Members[i].Lists)-len(view.Links[i]) <= faults
	}
	view.Members[self].Live = true
	for queue := []int{self}; len(queue) > 0; queue = queue[1:] {
		for _, j := range view.Links[queue[0]] {
			if !view.Members[j].Live && plausible(j) {
				view.Members[j].Live, queue = true, append(queue, j)
			}
		}
	}
	for i := range view.Links {
		view.Links[i] = slices.DeleteFunc(view.Links[i], func(j int) bool { return view.Members[i].Live != view.Members[j].Live })
	}
}
