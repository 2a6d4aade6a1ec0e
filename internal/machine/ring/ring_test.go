package ring

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/ringpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// circle runs rings alone, on a view in which everybody is live. Its members are in ring order.
type circle struct {
	*sim.World
	order []*sim.Member
	notes map[*sim.Member]step.RingLinks
}

func newCircle(seed uint64, n, faults int) *circle {
	c := &circle{World: sim.New(sim.Config{Seed: seed, Faults: faults}), notes: map[*sim.Member]step.RingLinks{}}
	c.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		for _, note := range out.Notes {
			c.notes[m] = note.Event.(step.RingLinks)
		}
	}
	for range n {
		c.Add(func(env func(step.Proto) step.Env) step.Machines {
			return step.Machines{step.Ring: New(env(step.Ring), 7*time.Second)}
		})
	}
	c.Wire(make([][]int, n))
	c.Run(time.Second)
	for _, id := range Order(c.Cluster, c.Members[0].View) {
		c.order = append(c.order, c.Member(id))
	}
	return c
}

func (c *circle) linksAmong(members []*sim.Member) [][]int {
	var edges [][2]int
	for i, a := range members {
		for j, b := range members[:i] {
			if slices.Contains(c.notes[a].IDs, b.ID) && slices.Contains(c.notes[b].IDs, a.ID) {
				edges = append(edges, [2]int{i, j})
			}
		}
	}
	return graph.FromEdges(len(members), edges)
}

func TestTheRingIsHararysGraph(t *testing.T) {
	for faults := range 4 {
		for _, n := range []int{2, 5, 30} {
			c, want := newCircle(1, n, faults), min(2*faults+2, n-1)
			if got := graph.Connectivity(c.linksAmong(c.order)); got != want {
				t.Errorf("f=%d, n=%d: connectivity %d", faults, n, got)
			}
			for _, m := range c.Members {
				if note := c.notes[m]; len(note.IDs) != want || note.Needed != min(faults+1, n/2) {
					t.Errorf("f=%d, n=%d: %d links, and %d needed", faults, n, len(note.IDs), note.Needed)
				}
			}
		}
	}
}

func TestAMemberLooksPastThoseThatDoNotAnswerAndComesBack(t *testing.T) {
	c := newCircle(1, 60, 1)
	for _, m := range c.order[5:55] {
		m.Vanish()
	}
	c.Partition(c.order[5:55]) // so that no dial is refused
	c.Run(20 * time.Second)
	if got := graph.Connectivity(c.linksAmong(slices.Concat(c.order[:5], c.order[55:]))); got != 4 {
		t.Fatalf("connectivity %d", got)
	}
	if lost := c.notes[c.order[4]].Lost; !slices.Contains(lost, c.order[5].ID) || slices.Contains(lost, c.order[20].ID) {
		t.Errorf("it has lost %v", lost)
	}
	c.Heal()
	for _, m := range c.order[5:55] {
		m.Restart()
	}
	c.Run(5 * time.Second)
	for i, links := range c.linksAmong(c.order) {
		if len(links) != 4 || len(c.notes[c.order[i]].IDs) != 4 {
			t.Errorf("member %d links to %v", i, links)
		}
	}
}

// The liars stand close together, and each answers a random half of the members.
func TestLiarsThatAnswerOnlySomeLeaveEveryoneFPlus2HonestNeighbors(t *testing.T) {
	for seed := range uint64(60) {
		faults := 1 + int(seed%3)
		c := newCircle(seed, 20, faults)
		honest, shuns := slices.Clone(c.order), map[[2]*sim.Member]bool{}
		for range faults {
			i := c.Rand.IntN(2 * faults)
			for _, m := range c.Members {
				shuns[[2]*sim.Member{honest[i], m}] = c.Rand.IntN(2) == 0
			}
			honest = slices.Delete(honest, i, i+1)
		}
		c.Filter = func(from, to *sim.Member, _ step.Proto, _ []byte) bool { return !shuns[[2]*sim.Member{from, to}] }
		c.Run(20 * time.Second)
		if got := graph.Connectivity(c.linksAmong(honest)); got < faults+2 {
			t.Fatalf("seed %d: the honest members have connectivity %d", seed, got)
		}
		for _, m := range honest {
			if asked := len(c.notes[m].IDs); asked != len(slices.DeleteFunc(slices.Clone(c.notes[m].IDs), func(id member.ID) bool {
				return slices.Contains(honest, c.Member(id)) && !slices.Contains(c.notes[c.Member(id)].IDs, m.ID)
			})) || asked < 2*faults+2 {
				t.Fatalf("seed %d: %s has %d links, or one that an honest member lacks", seed, m.Name, asked)
			}
		}
	}
}

func TestAMemberAcceptsOnlyTheNearestInboundLinks(t *testing.T) {
	c := newCircle(1, 30, 1)
	host := c.order[0]
	c.Filter = func(from, _ *sim.Member, _ step.Proto, _ []byte) bool { return from != host }
	for _, m := range c.order[1:] {
		host.Tell(step.Ring, step.Frame{From: m.ID, Data: wire.Encode(&ringpb.Frame{Kind: ringpb.Kind_KIND_QUESTION, Wanted: true})})
	}
	c.Run(0)
	for i, m := range c.order[1:] {
		if near := i < 3 || i >= 26; slices.Contains(c.notes[host].IDs, m.ID) != near {
			t.Errorf("member %d is near: %t", i+1, near)
		}
	}
}

func FuzzFrame(f *testing.F) {
	for kind := range ringpb.Kind(4) {
		f.Add(uint8(kind), wire.Encode(&ringpb.Frame{Kind: kind, Wanted: true}))
	}
	f.Fuzz(func(t *testing.T, from uint8, data []byte) {
		c := newCircle(1, 8, 1)
		c.Members[0].Tell(step.Ring, step.Frame{From: sim.Key(int(from % 10)).ID(), Data: data})
		if c.Run(20 * time.Second); len(c.notes[c.Members[0]].IDs) != 4 {
			t.Errorf("it ends with %+v", c.notes[c.Members[0]])
		}
	})
}
