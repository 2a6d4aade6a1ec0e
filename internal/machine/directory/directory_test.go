package directory

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

func named(name string) sim.Build {
	return func(env func(step.Proto) step.Env) step.Machines {
		return step.Machines{step.Directory: New(env(step.Directory), Config{Name: name})}
	}
}

func link(m *sim.Member, others ...*sim.Member) {
	var ids []member.ID
	for _, other := range others {
		ids = append(ids, other.ID)
	}
	slices.SortFunc(ids, member.ID.Compare)
	m.Tell(step.Directory, step.Neighbors{IDs: ids})
}

// chain is members in a line, with no gossip: only neighbors hear each other.
func chain(n int) *sim.World {
	w := sim.New(sim.Config{})
	w.Filter = func(from, to *sim.Member, _ step.Proto, _ []byte) bool {
		return from.Index-to.Index == 1 || to.Index-from.Index == 1
	}
	for i := range n {
		w.Add(named(fmt.Sprint("m", i)))
	}
	for _, m := range w.Members {
		relink(w, m)
	}
	w.Run(30 * time.Second)
	return w
}

func relink(w *sim.World, m *sim.Member) {
	link(m, slices.Concat(w.Members[max(m.Index-1, 0):m.Index], w.Members[m.Index+1:min(m.Index+2, len(w.Members))])...)
}

func live(m *sim.Member) int {
	members, _ := m.View.LiveGraph()
	return len(members)
}

func TestNeighborsReconcileWithoutGossip(t *testing.T) {
	w := chain(6)
	for _, m := range w.Members {
		if live(m) != 6 {
			t.Errorf("%s sees %d live members", m.Name, live(m))
		}
	}
}

func TestOnlyAMembersFirstLinksSkipTheSpacing(t *testing.T) {
	w := chain(3)
	last := w.Members[2]
	links := func() int {
		self, _ := last.View.Index(last.ID)
		return len(last.View.Links[self])
	}
	last.Crash()
	last.Restart()
	relink(w, last)
	if w.Run(minSpacing / 2); links() != 1 {
		t.Fatalf("it has %d links soon after its start", links())
	}
	link(last)
	if w.Run(minSpacing / 3); links() != 1 {
		t.Error("its next record did not wait")
	}
}

func TestALinkNeedsBothEnds(t *testing.T) {
	w := chain(4)
	link(w.Members[2], w.Members[1])
	link(w.Members[3], w.Members[0], w.Members[1], w.Members[2])
	w.Run(30 * time.Second)
	if first := w.Members[0]; live(first) != 3 || first.View.Lookup(w.Members[3].ID).Live {
		t.Errorf("%d live members, though nobody lists the last", live(first))
	}
}

func TestARevocationReachesAMemberThatWasDownAndSurvivesItsRestart(t *testing.T) {
	w := chain(4)
	absent, target := w.Members[0], w.Members[3]
	absent.Crash()
	w.Members[2].Call(step.Directory, NewRevoke(w.Cluster, sim.Key(2), w.Members[1].ID)) // not the authority
	w.Members[2].Call(step.Directory, NewRevoke(w.Cluster, w.Authority, target.ID))
	w.Run(10 * time.Second)
	absent.Restart()
	relink(w, absent)
	w.Run(time.Second)
	absent.Restart()
	w.Run(time.Millisecond)
	if !absent.View.IsRevoked(target.ID) || len(absent.View.Revoked) != 1 {
		t.Errorf("revoked: %v", absent.View.Revoked)
	}
}

func TestANameStaysWithTheFirstMemberToTakeIt(t *testing.T) {
	w := chain(2)
	w.Filter = nil
	observer, first := w.Members[0], w.Members[1]
	first.Crash()
	link(observer)
	second := w.Add(named("m1"))
	link(second, observer)
	w.Run(time.Second)
	observer.Restart()
	w.Run(time.Second)
	if a, b := observer.View.Lookup(first.ID).Name, observer.View.Lookup(second.ID).Name; a != "m1" || !strings.HasPrefix(b, "m1~") {
		t.Errorf("the names are %q and %q", a, b)
	}
	observer.Call(step.Directory, NewRevoke(w.Cluster, w.Authority, first.ID))
	if w.Run(time.Second); observer.View.Lookup(second.ID).Name != "m1" {
		t.Error("a revoked member keeps its name")
	}
}

func duplicate(w *sim.World, m *sim.Member) bool {
	status := m.Call(step.Directory, step.Inspect{})
	w.Run(time.Millisecond)
	return status.Value.(Status).Duplicate
}

func TestAClockSetBackIsNotADuplicateButACopyIs(t *testing.T) {
	w := sim.New(sim.Config{})
	boot, tag := uint64(1e12), "before"
	build := func(env func(step.Proto) step.Env) step.Machines {
		e := env(step.Directory)
		e.Boot = boot
		return step.Machines{step.Directory: New(e, Config{Name: "m", Tags: map[string]string{"when": tag}})}
	}
	observer, m := w.Add(named("observer")), w.Add(build)
	link(observer, m)
	w.Run(time.Second)
	boot, tag = 1, "after"
	m.Restore(nil)
	m.Restart()
	link(m, observer)
	w.Run(10 * time.Second)
	if seen := observer.View.Lookup(m.ID); seen.Tags["when"] != "after" || !seen.Live || duplicate(w, m) {
		t.Errorf("after a wipe with the clock set back: %+v, duplicate %t", seen, duplicate(w, m))
	}
	twin := w.AddTwin(m, build)
	link(twin, observer)
	if w.Run(30 * time.Second); !duplicate(w, m) || !duplicate(w, twin) {
		t.Error("two copies of one member do not both notice")
	}
}

func TestTheScreenLimitsEachAuthor(t *testing.T) {
	w := sim.New(sim.Config{})
	screen, passed := NewScreen(w.Cluster), map[*sim.Member]int{}
	w.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		for _, send := range out.Early.Sends {
			if send.To.IsZero() && screen.Passes(w.Now(), send.Data) {
				passed[m]++
			}
		}
	}
	noisy, quiet := w.Add(named("noisy")), w.Add(named("quiet"))
	for range 500 {
		noisy.Call(step.Directory, SetTags{})
	}
	quiet.Call(step.Directory, SetTags{})
	if w.Run(time.Millisecond); passed[noisy] != recordRate.Burst || passed[quiet] != 2 {
		t.Errorf("passed %d and %d records", passed[noisy], passed[quiet])
	}
}

func FuzzFrame(f *testing.F) {
	pair := func(observe func(*sim.Member, step.Proto, step.Event, *step.Output)) *sim.World {
		w := sim.New(sim.Config{})
		w.Observe = observe
		a, b := w.Add(named("a")), w.Add(named("b"))
		link(a, b)
		link(b, a)
		b.Call(step.Directory, NewRevoke(w.Cluster, w.Authority, sim.Key(9).ID()))
		w.Run(time.Second)
		return w
	}
	pair(func(_ *sim.Member, _ step.Proto, event step.Event, _ *step.Output) {
		if frame, ok := event.(step.Frame); ok {
			f.Add(frame.Data)
		}
	})
	f.Fuzz(func(t *testing.T, data []byte) {
		w := pair(nil)
		NewScreen(w.Cluster).Passes(0, data)
		a := w.Members[0]
		a.Tell(step.Directory, step.Frame{From: w.Members[1].ID, Data: data})
		if w.Run(time.Second); len(a.View.Members) != 2 || live(a) != 2 || len(a.View.Revoked) != 1 {
			t.Errorf("the view changed: %+v", a.View)
		}
	})
}

// linked is members with the given links, which they keep whatever happens.
func linked(faults int, links [][]int, fixed bool) *sim.World {
	w := sim.New(sim.Config{Faults: faults})
	for i := range links {
		w.Add(named(fmt.Sprint("m", i)))
	}
	for i := range links {
		list(w, i, links[i], nil, fixed)
	}
	w.Run(30 * time.Second)
	return w
}

func list(w *sim.World, i int, links, lost []int, fixed bool) {
	ids := func(indices []int) (ids []member.ID) {
		for _, j := range indices {
			ids = append(ids, w.Members[j].ID)
		}
		return slices.SortedFunc(slices.Values(ids), member.ID.Compare)
	}
	note := step.Neighbors{IDs: ids(links), Lost: ids(lost)}
	if fixed {
		note.Fixed = len(links)
	}
	w.Members[i].Tell(step.Everyone, note)
}

// Member 3 lies: it goes on listing 4, which is dead, as 5 and 6 are, its other neighbors.
func TestOnePathToAMemberIsEnoughOnlyInAFixedTopology(t *testing.T) {
	links := graph.FromEdges(7, [][2]int{{0, 1}, {0, 2}, {1, 2}, {1, 3}, {2, 3}, {3, 4}, {4, 5}, {4, 6}, {5, 6}})
	if w := linked(1, links, false); live(w.Members[0]) != 4 {
		t.Errorf("%d members are live", live(w.Members[0]))
	}
	w := linked(1, links, true)
	if live(w.Members[0]) != 7 {
		t.Errorf("%d members of a fixed topology are live", live(w.Members[0]))
	}
	list(w, 5, []int{6, 0}, nil, true)
	list(w, 6, []int{5, 0}, nil, true)
	if w.Run(30 * time.Second); w.Members[0].View.Lookup(w.Members[4].ID).Live {
		t.Error("a member is live that f+1 of its neighbors have dropped")
	}
}

func TestAMemberIsDownOnceFPlus1NeighborsHaveLostIt(t *testing.T) {
	links := graph.FromEdges(6, [][2]int{{0, 1}, {0, 2}, {0, 3}, {0, 4}, {1, 2}, {3, 4}, {5, 1}, {5, 2}, {5, 3}, {5, 4}})
	w := linked(1, links, false)
	for i, other := range []int{2, 1} {
		list(w, i+1, []int{0, other}, []int{5}, false)
		if w.Run(10 * time.Second); w.Members[0].View.Lookup(w.Members[5].ID).Live != (i == 0) {
			t.Errorf("wrong after %d have lost it", i+1)
		}
	}
	list(w, 1, []int{0, 2}, nil, false)
	if w.Run(10 * time.Second); !w.Members[0].View.Lookup(w.Members[5].ID).Live {
		t.Error("it stays down when one of them no longer says so")
	}
}
