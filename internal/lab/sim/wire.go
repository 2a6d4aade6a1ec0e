package sim

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Wire stands in for the overlay and the directory. It tells each member, now
// and after every restart, its Neighbors in the graph links and a View of all of
// it. links[i] lists the neighbors of Members[i]; a twin shares its original's
// place, and is left out. The view does not notice crashes or partitions.
func (w *World) Wire(links [][]int) {
	view := &step.View{Links: make([][]int, len(links))}
	for _, m := range w.Members[:len(links)] {
		view.Members = append(view.Members, step.Member{ID: m.ID, Name: m.Name, Live: true})
	}
	slices.SortFunc(view.Members, func(a, b step.Member) int { return a.ID.Compare(b.ID) })
	for i, adjacent := range links {
		neighbors := step.Neighbors{Fixed: len(adjacent)}
		for _, j := range adjacent {
			neighbors.IDs = append(neighbors.IDs, w.Members[j].ID)
		}
		slices.SortFunc(neighbors.IDs, member.ID.Compare)
		place, _ := view.Index(w.Members[i].ID)
		for _, id := range neighbors.IDs {
			other, _ := view.Index(id)
			view.Links[place] = append(view.Links[place], other)
		}
		for _, m := range w.byID[w.Members[i].ID] {
			m.standing = []step.Event{neighbors, view}
			m.Tell(step.Everyone, neighbors)
			m.Tell(step.Everyone, view)
		}
	}
}
