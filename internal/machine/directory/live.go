package directory

import (
	"slices"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
)

// markLive decides which members are live, from the links in their records alone. A dead member's
// honest neighbors stop listing it, so every path that still leads to it runs through a liar. A
// member is therefore live if it is a neighbor, or if f+1 paths lead to it that share no member.
// The ring gives every honest member f+2 of those.
//
// In a large cluster it takes seconds until all of a dead member's neighbors have renewed their
// records. So a member is also down as soon as f+1 of those that it lists say that they have lost
// it.
//
// A fixed topology may have fewer paths. There one path is enough, unless more than f of the
// members that a record lists have dropped their end of the link.
func (m *Machine) markLive(view *step.View, records []*record) {
	self, known := view.Index(m.env.Self)
	if !known {
		return
	}
	faults := m.env.Cluster.Faults
	linked, lostBy := wellLinked(view.Links, self, faults+1), countLost(view, records)
	believed := func(i int) bool {
		denied := len(view.Members[i].Lists) - len(view.Links[i])
		return lostBy[i] <= faults && (linked[i] || m.own.neighbors.Fixed > 0 && denied <= faults)
	}
	view.Members[self].Live = true
	for queue := []int{self}; len(queue) > 0; queue = queue[1:] {
		for _, j := range view.Links[queue[0]] {
			if other := &view.Members[j]; !other.Live && (queue[0] == self || believed(j)) {
				other.Live, other.Tenuous, queue = true, !believed(j), append(queue, j)
			}
		}
	}
	for i := range view.Links {
		view.Links[i] = slices.DeleteFunc(view.Links[i], func(j int) bool { return view.Members[i].Live != view.Members[j].Live })
	}
}

// wellLinked marks the members that so many paths lead to. It settles for fewer paths if no
// neighbor has so many, as in a small cluster or at a member that is joining.
func wellLinked(links [][]int, self, paths int) []bool {
	for paths = min(paths, len(links[self])); ; paths-- {
		marked := graph.Fan(links, self, max(paths, 1))
		if paths <= 1 || slices.ContainsFunc(links[self], func(i int) bool { return marked[i] }) {
			return marked
		}
	}
}

// countLost counts, for each member, those that its record lists and that have lost it.
func countLost(view *step.View, records []*record) []int {
	lostBy := make([]int, len(records))
	for by, r := range records {
		for _, id := range r.lost {
			if i, known := view.Index(id); known && view.Members[by].Present() && view.Members[i].ListsLink(r.ID) {
				lostBy[i]++
			}
		}
	}
	return lostBy
}
