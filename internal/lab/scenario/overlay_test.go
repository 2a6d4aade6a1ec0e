package scenario

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/ring"
)

var overlays = []string{member.Expander, member.DeBruijn}

// siege is a cluster beside f liars, through a rolling restart of its honest members.
type siege struct {
	overlay    string
	members, f int
	seed       uint64
	// mode is empty for no liars.
	mode misbehave.Mode
	// The liars include the founder, which is the tree's root, and are there from the start
	// unless they turn later.
	founder, later bool
}

func (s siege) String() string {
	return fmt.Sprintf("%s,n=%d,f=%d,%s,founder=%t,later=%t,seed=%d", s.overlay, s.members, s.f, cmp.Or(s.mode, "none"), s.founder, s.later, s.seed)
}

// liars picks the worst keys: those that stand next to each other in the ring. Without the
// founder they start from the lowest key, which is the first of its de Bruijn group.
func (s siege) liars(c *member.Cluster) []int {
	order := make([]int, s.members)
	for i := range order {
		order[i] = i
	}
	first := 0
	if !s.founder {
		order = order[1:]
		first = slices.MinFunc(order, func(a, b int) int { return sim.Key(a).ID().Compare(sim.Key(b).ID()) })
	}
	after := func(i int) uint64 { return ring.Position(c, sim.Key(i).ID()) - ring.Position(c, sim.Key(first).ID()) }
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(after(a), after(b)) })
	return order[:s.f]
}

// play returns the links among the honest members at the end.
func (s siege) play(t testing.TB) [][]int {
	options := Options{Sim: sim.Config{Seed: s.seed, Overlay: s.overlay, Faults: s.f}, Members: 1, Liars: map[int]misbehave.Mode{}}
	for _, i := range s.liars(sim.New(options.Sim).Cluster) {
		options.Liars[i] = s.mode
	}
	c := NewCluster(options)
	c.Coalition.FloodFrames, c.Coalition.PayloadBytes, c.Coalition.Dormant = 16, 100, s.later
	for len(c.Members) < s.members {
		c.JoinThrough(c.Members[:min(len(c.Members), s.f+2)]...)
		c.Run(time.Second / time.Duration(s.members/4))
	}
	c.Run(15 * time.Second)
	c.Coalition.Dormant = false
	c.Run(10 * time.Second)
	for batch := range slices.Chunk(c.Honest(), (s.members+7)/8) {
		for _, m := range batch {
			pick(c.Rand, m.Crash, m.Vanish)()
		}
		c.Publish(pick(c.Rand, c.Honest()...), step.Signed, 10)
		c.Run(time.Duration(c.Rand.IntN(9)) * time.Second)
		for _, m := range batch {
			m.Restart()
		}
		if c.Run(3 * time.Second); !s.founder {
			c.Publish(pick(c.Rand, c.Honest()...), pick(c.Rand, step.Reliable, step.Ordered), 10)
		}
		c.Run(time.Second)
	}
	c.Run(20 * time.Second)
	var missing error
	c.RunUntil(time.Minute, func() bool { missing = c.missing(false); return missing == nil })
	if err := cmp.Or(c.Check(), missing); err != nil || c.gaps > 0 {
		t.Fatalf("%d gaps; %v", c.gaps, err)
	}
	for _, m := range c.Honest() {
		if m.Neighbors.Unready != "" {
			t.Errorf("%s %s", m.Name, m.Neighbors.Unready)
		}
	}
	links := linksAmong(c.Honest())
	if lambda2 := graph.Lambda2(links); s.members <= 32 && lambda2 < 1.5 {
		t.Errorf("the honest members have λ2 %.2f", lambda2)
	}
	if connectivity := graph.Connectivity(links); connectivity < s.f+2 {
		t.Errorf("the honest members have connectivity %d", connectivity)
	}
	return links
}

func linksAmong(members []*sim.Member) [][]int {
	var edges [][2]int
	for i, a := range members {
		for j, b := range members[:i] {
			if slices.Contains(a.Neighbors.IDs, b.ID) && slices.Contains(b.Neighbors.IDs, a.ID) {
				edges = append(edges, [2]int{i, j})
			}
		}
	}
	return graph.FromEdges(len(members), edges)
}

func TestLiarsNeitherSplitNorSurroundTheHonestMembers(t *testing.T) {
	first := setting("PEERD_SEED", 0)
	for seed := first; seed < first+setting("PEERD_RUNS", 6); seed++ {
		s := siege{overlays[seed%2], 24, 1 + int(seed/2%3), seed, misbehave.Usurp, seed/2%2 == 0, seed/4%2 == 1}
		if seed%7 == 6 {
			s.mode = misbehave.Random
		}
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			s.play(t)
		})
	}
}

// BenchmarkSiege reports the honest members' connectivity and λ2, without liars and at worst beside them.
func BenchmarkSiege(b *testing.B) {
	for _, overlay := range overlays {
		for _, members := range []int{32, 200} {
			for f := 1; f <= 3; f++ {
				b.Run(fmt.Sprintf("%s/n=%d/f=%d", overlay, members, f), func(b *testing.B) {
					calm := siege{overlay: overlay, members: members, f: f}.play(b)
					connectivity, lambda2 := members, float64(members)
					for _, variant := range map[int][]uint64{32: {0, 1, 2, 3}, 200: {0, 3}}[members] {
						links := siege{overlay, members, f, variant, misbehave.Usurp, variant%2 == 0, variant >= 2}.play(b)
						connectivity, lambda2 = min(connectivity, graph.Connectivity(links)), min(lambda2, graph.Lambda2(links))
					}
					b.ReportMetric(float64(graph.Connectivity(calm)), "connectivity")
					b.ReportMetric(graph.Lambda2(calm), "λ2")
					b.ReportMetric(float64(connectivity), "connectivity-beside-liars")
					b.ReportMetric(lambda2, "λ2-beside-liars")
				})
			}
		}
	}
}

func TestWithoutLiarsTheRingCountsTowardTheDegree(t *testing.T) {
	for seed := range uint64(3) {
		c := NewCluster(Options{Sim: sim.Config{Seed: seed, Faults: 1}, Members: 32})
		c.Run(15 * time.Second)
		for _, m := range c.Members {
			if n := m.Neighbors; n.Unready != "" || len(n.IDs) < 10 || len(n.IDs) > 15 || len(n.Ring) != 4 {
				t.Errorf("%s has %d neighbors, %d of them in the ring: %s", m.Name, len(n.IDs), len(n.Ring), n.Unready)
			}
		}
		if lambda2 := graph.Lambda2(linksAmong(c.Members)); lambda2 < 4 {
			t.Errorf("λ2 is %.2f", lambda2)
		}
	}
}

// The dead are neighbors in the ring, so their records vouch for each other too.
func TestDeadMembersAreDownWhateverTheLiarsList(t *testing.T) {
	for _, overlay := range overlays {
		c := formed(t, Options{Sim: sim.Config{Overlay: overlay, Faults: 2}, Members: 16, Liars: map[int]misbehave.Mode{5: misbehave.Usurp, 6: misbehave.Usurp}}, 1)
		c.Coalition.Dormant = false
		c.Run(10 * time.Second)
		var dead []*sim.Member
		for _, id := range c.Members[5].Neighbors.IDs {
			if m := c.Member(id); c.trusts(id) && len(dead) < 4 {
				dead = append(dead, m)
			}
		}
		for _, m := range dead {
			m.Vanish()
		}
		c.Run(15 * time.Second)
		for _, m := range c.Honest() {
			for _, other := range c.Members {
				if c.trusts(other.ID) && m.View.Lookup(other.ID).Live != other.Up() {
					t.Fatalf("%s: %s is up: %t, and %s thinks otherwise", overlay, other.Name, other.Up(), m.Name)
				}
			}
		}
		if !c.Honest()[0].View.Lookup(c.Members[5].ID).ListsLink(dead[0].ID) {
			t.Error("the liar does not list the dead")
		}
	}
}

func TestAMemberThatReachesOnlyALiarIsNotReadyAndRecordsNoGap(t *testing.T) {
	for _, overlay := range overlays {
		c := formed(t, Options{Sim: sim.Config{Overlay: overlay}, Members: 12, Liars: map[int]misbehave.Mode{5: misbehave.Usurp}}, 1)
		source, liar, victim := c.Members[1], c.Members[5], c.Members[6]
		c.Coalition.Dormant = false
		victim.Crash()
		send(t, c, source, step.Reliable, 5, 10)
		c.Filter = func(from, to *sim.Member, _ step.Proto, _ []byte) bool {
			return from != victim && to != victim || from == liar || to == liar
		}
		victim.Restart()
		if c.Run(3 * time.Minute); !victim.Neighbors.TooFew || gapsAt(victim, source) > 0 {
			t.Errorf("%s: %+v, with a gap of %d", overlay, victim.Neighbors, gapsAt(victim, source))
		}
		c.Filter = nil
		if !c.RunUntil(2*time.Minute, func() bool { return victim.Neighbors.Unready == "" && c.missing(false) == nil }) {
			t.Errorf("%s: %s; %v", overlay, victim.Neighbors.Unready, c.missing(false))
		}
	}
}

func TestOneHonestContactShowsAJoinerTheCluster(t *testing.T) {
	for _, overlay := range overlays {
		c := formed(t, Options{Sim: sim.Config{Overlay: overlay}, Members: 12, Liars: map[int]misbehave.Mode{0: misbehave.Usurp}}, 1)
		c.Coalition.Dormant = false
		joiner := c.JoinThrough(c.Members[0], c.Members[7])
		if c.Run(10 * time.Second); joiner.Neighbors.Unready != "" || joiner.View.Size() != 13 || len(joiner.Neighbors.Ring) < 4 {
			t.Errorf("%s: it knows %d members: %+v", overlay, joiner.View.Size(), joiner.Neighbors)
		}
	}
}

// A liar that leaves a group may cost it a member from another, as any member may. But it
// cannot go on doing so, whether it hops every 2 s or every 20 s.
func TestAUsurperMovesNobodyForLongAndAnswersNoLookup(t *testing.T) {
	for seed := range uint64(4) {
		c := formed(t, Options{Sim: sim.Config{Seed: seed, Overlay: member.DeBruijn}, Members: 26, Liars: map[int]misbehave.Mode{int(seed): misbehave.Usurp}}, 1)
		places := func() map[string]string {
			all := map[string]string{}
			for _, m := range c.Honest() {
				all[m.Name] = m.Neighbors.Group
			}
			return all
		}
		c.Coalition.Dormant = false
		c.Run(3 * time.Minute)
		before := places()
		for range 60 {
			point := debruijn.Point(c.Rand.Uint64())
			result := pick(c.Rand, c.Honest()...).Call(step.Overlay, debruijn.Lookup{Point: point})
			await(t, c, result)
			g := result.Value.(debruijn.Route).Group
			for _, m := range c.Honest() {
				if holds := strings.HasPrefix(fmt.Sprintf("%064b", point), m.Neighbors.Group); holds != g.Has(m.ID) {
					t.Fatalf("seed %d: a lookup gave %v, which is wrong about %s of %q", seed, g.Prefix, m.Name, m.Neighbors.Group)
				}
			}
			if c.Run(time.Second); !maps.Equal(places(), before) {
				t.Fatalf("seed %d: the places went from %v to %v", seed, before, places())
			}
		}
		if err := overlaytest.CheckCode(slices.Compact(slices.Sorted(maps.Values(before)))); err != nil {
			t.Error(err)
		}
	}
}

func TestTwoRecordsWithOneVersionAreEvidence(t *testing.T) {
	c := formed(t, Options{Members: 8, Liars: map[int]misbehave.Mode{3: misbehave.Usurp}}, 1)
	c.Coalition.Dormant = false
	c.Members[3].Restart()
	c.Run(10 * time.Second)
	for _, m := range c.Honest() {
		if accused, err := c.Accused(m); err != nil || len(accused) != 1 {
			t.Errorf("%s accuses %v: %v", m.Name, names(accused), err)
		}
	}
}
