package main

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/peerd/peerd/node"
)

// watch counts the members that this one sees go down, and the neighbors that it
// loses. peerd has no counter for either, so the watch looks ten times a second.
type watch struct{ down, lost departures }

func (w *watch) run(n *node.Node) {
	for range time.Tick(100 * time.Millisecond) {
		var alive []string
		for _, m := range n.Members() {
			if m.State == node.Alive {
				alive = append(alive, m.Name)
			}
		}
		w.down.see(alive)
		w.lost.see(n.Status().Neighbors)
	}
}

// departures counts the names that leave a list.
type departures struct {
	last  []string
	count atomic.Int64
}

func (d *departures) see(names []string) {
	for _, name := range d.last {
		if !slices.Contains(names, name) {
			d.count.Add(1)
		}
	}
	d.last = names
}
