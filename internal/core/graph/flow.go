package graph

import "slices"

// DisjointPaths returns up to k paths from s to t that share no other node,
// shortest first. It returns fewer only if there are no more. Each path
// includes s and t. The graph may be directed.
func DisjointPaths(adj [][]int, s, t, k int) [][]int {
	flow := NewFlow(adj)
	flow.Run(s, t, k)
	return flow.Paths()
}

// Flow finds vertex-disjoint paths in a directed graph by max-flow. It searches
// from both ends and keeps its memory between runs, so on an expander a run
// visits about √n nodes for each path.
//
// Node v is split into an entry, 2v, and an exit, 2v+1. One path fits between
// the two, and any number fit on an edge, so a smallest cut consists of nodes.
type Flow struct {
	// Work counts the search steps of all runs so far.
	Work int

	out, in  [][]int
	s, t     int
	before   []int // the node before each inner node of a path, or none
	after    []int
	touched  []int // the nodes that have been on a path in this run
	lastHops []int
	ahead    search // from s
	behind   search // from t
	epoch    int    // numbers the searches, so that nothing needs clearing
}

const none = -1

// search is one half of a breadth-first search for an augmenting path.
type search struct {
	marks []mark
	queue []int
	head  int // queue[head:] is the frontier
}

type mark struct{ epoch, via int }

// NewFlow prepares for runs on a copy of adj.
func NewFlow(adj [][]int) *Flow {
	n, in := len(adj), Reverse(adj)
	return &Flow{
		out: Reverse(in), in: in,
		before: slices.Repeat([]int{none}, n), after: slices.Repeat([]int{none}, n),
		ahead: search{marks: make([]mark, 2*n)}, behind: search{marks: make([]mark, 2*n)},
	}
}

// Graph returns the flow's own graph, as KeepInto has left it.
func (f *Flow) Graph() [][]int { return f.out }

// KeepInto deletes the edges into v, except those from the given nodes.
func (f *Flow) KeepInto(v int, from []int) {
	f.in[v] = slices.DeleteFunc(f.in[v], func(u int) bool {
		if slices.Contains(from, u) {
			return false
		}
		i, _ := slices.BinarySearch(f.out[u], v)
		f.out[u] = slices.Delete(f.out[u], i, i+1)
		return true
	})
}

// Run finds up to k paths from s to t that share no other node, and returns
// how many. An edge from s to t counts as one path.
func (f *Flow) Run(s, t, k int) int {
	for _, v := range f.touched {
		f.before[v], f.after[v] = none, none
	}
	f.s, f.t, f.touched, f.lastHops = s, t, f.touched[:0], f.lastHops[:0]
	if s == t || k <= 0 {
		return 0
	}
	if Linked(f.out, s, t) {
		f.lastHops = append(f.lastHops, s)
	}
	for len(f.lastHops) < k {
		meeting := f.meet()
		if meeting == none {
			break
		}
		f.augment(meeting)
	}
	return len(f.lastHops)
}

// LastHops returns the node before t on each path of the last run. The first
// is on a shortest path. The next run overwrites the slice.
func (f *Flow) LastHops() []int { return f.lastHops }

// Paths returns the paths of the last run, shortest first.
func (f *Flow) Paths() [][]int {
	var paths [][]int
	for _, v := range f.lastHops {
		path := []int{f.t}
		for ; v != f.s; v = f.before[v] {
			path = append(path, v)
		}
		path = append(path, f.s)
		slices.Reverse(path)
		paths = append(paths, path)
	}
	slices.SortStableFunc(paths, func(a, b []int) int { return len(a) - len(b) })
	return paths
}

// Cut returns, in order, a smallest set of nodes that meets every path from s
// to t other than an edge between the two. The last run must have found fewer
// paths than it was asked for.
func (f *Flow) Cut() []int {
	// The half that ran dry has seen everything on its side of the cut.
	side := &f.ahead
	if side.frontier() > 0 {
		side = &f.behind
	}
	var cut []int
	for _, half := range side.queue {
		if v := half / 2; v != f.s && v != f.t && side.marks[half^1].epoch != f.epoch {
			cut = append(cut, v)
		}
	}
	slices.Sort(cut)
	return cut
}

// meet grows the smaller frontier by one level at a time, and returns where the
// two meet on a shortest augmenting path, or none.
func (f *Flow) meet() int {
	f.epoch++
	f.ahead.restart(2*f.s+1, f.epoch)
	f.behind.restart(2*f.t, f.epoch)
	meeting := none
	for meeting == none && f.ahead.frontier() > 0 && f.behind.frontier() > 0 {
		if f.ahead.frontier() < f.behind.frontier() {
			meeting = f.grow(&f.ahead, &f.behind, f.out, f.before, 1)
		} else {
			meeting = f.grow(&f.behind, &f.ahead, f.in, f.after, 0)
		}
	}
	return meeting
}

// grow adds a level to one half of the search. The halves mirror each other:
// from s, edges leave a node's exit (far is 1), and a path is undone toward the
// node before; from t, they leave its entry, and it is undone toward the next.
func (f *Flow) grow(own, other *search, edges [][]int, undo []int, far int) int {
	reach := func(half, via int) bool {
		if own.marks[half].epoch == f.epoch {
			return false
		}
		own.marks[half], own.queue = mark{f.epoch, via}, append(own.queue, half)
		return other.marks[half].epoch == f.epoch
	}
	for end := len(own.queue); own.head < end; own.head++ {
		half := own.queue[own.head]
		v, onPath := half/2, undo[half/2] != none
		f.Work++
		if half&1 != far {
			next := half ^ 1
			if onPath {
				next = 2*undo[v] + far
			}
			if reach(next, half) {
				return next
			}
			continue
		}
		if onPath && reach(half^1, half) {
			return half ^ 1
		}
		f.Work += len(edges[v])
		for _, w := range edges[v] {
			direct := v == f.s && w == f.t || v == f.t && w == f.s
			if next := 2*w + 1 - far; !direct && reach(next, half) {
				return next
			}
		}
	}
	return none
}

// augment sends one more path through the place where the searches met.
func (f *Flow) augment(meeting int) {
	for half := meeting; f.ahead.marks[half].via != none; half = f.ahead.marks[half].via {
		f.push(f.ahead.marks[half].via, half)
	}
	for half := meeting; f.behind.marks[half].via != none; half = f.behind.marks[half].via {
		f.push(half, f.behind.marks[half].via)
	}
}

// push records one step of an augmenting path. Undoing an edge needs no record:
// each of its ends either gets a new edge or is undone itself.
func (f *Flow) push(from, to int) {
	u, v := from/2, to/2
	switch {
	case from&1 == 0:
	case u == v:
		f.before[u], f.after[u] = none, none
	default:
		if u != f.s {
			f.after[u] = v
		}
		if v == f.t {
			f.lastHops = append(f.lastHops, u)
		} else {
			f.before[v], f.touched = u, append(f.touched, v)
		}
	}
}

func (s *search) restart(half, epoch int) {
	s.marks[half], s.queue, s.head = mark{epoch, none}, append(s.queue[:0], half), 0
}

func (s *search) frontier() int { return len(s.queue) - s.head }
