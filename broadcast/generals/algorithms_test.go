package generals

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
)

func TestMajorityAsInTheLecture(t *testing.T) {
	for values, want := range map[string]string{"1,1,3,4,4,3,5,1,": "1", "1,2,1,2,1,2": "", ",,x": "", "u,v,v": "v"} {
		if got := majority(strings.Split(values, ",")); got != want {
			t.Errorf("majority(%s) is %q, want %q", values, got, want)
		}
	}
}

func TestFourGeneralsAsInTheLecture(t *testing.T) {
	for name, example := range map[string]struct {
		traitor int
		tells   [4]string
		want    string
	}{
		"a lying lieutenant is outvoted":    {2, [4]string{1: "u", 3: "w"}, "v"},
		"a fair commander gives itself up":  {0, [4]string{1: "u", 2: "v", 3: "w"}, ""},
		"an unfair one poisons the well":    {0, [4]string{1: "u", 2: "v", 3: "v"}, "v"},
		"an order to one alone is no order": {0, [4]string{1: "u"}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 1, 4)
			c.edit = func(from, to int, msg *generalspb.Routed) bool {
				if report := msg.GetReport(); from == example.traitor && len(report.GetValues()) == 1 {
					report.Values[0] = example.tells[to]
				}
				return true
			}
			c.expect(example.want, c.agree(Agree{Algorithm: Generals}, "v", "", "", ""), example.traitor)
		})
	}
}

// crashInAChain is the worst case in the lecture's proof: in each round, the one
// replica that knows the least value tells one other, and dies.
func (c *cluster) crashInAChain(crashes int) (crashed []int) {
	c.edit = func(from, to int, msg *generalspb.Routed) bool {
		round := int(msg.GetReport().GetRound())
		if from < crashes && round == from+1 && to == round {
			c.After(50*time.Millisecond, c.Members[from].Crash)
		}
		return from >= crashes || round <= from || round == from+1 && to == round
	}
	for i := range crashes {
		crashed = append(crashed, i)
	}
	return crashed
}

func TestFloodSetNeedsAndSurvivesFPlusOneRounds(t *testing.T) {
	for faults := range 5 {
		command := Agree{Algorithm: FloodSet, Faults: &faults}
		c := newCluster(t, faults, 7)
		crashed := c.crashInAChain(faults)
		c.expect("8", c.agree(command, numbers(7)...), crashed...)

		c = newCluster(t, faults, 7)
		crashed = c.crashInAChain(faults + 1)
		if _, agreed := c.common(c.agree(command, numbers(7)...), crashed...); agreed {
			t.Errorf("f=%d survived %d crashes, so the scenario is not the worst", faults, faults+1)
		}
	}
}

func TestFloodSetAgreesDespiteCrashesMidSend(t *testing.T) {
	for seed := range runs(300) {
		c := newCluster(t, seed, 5)
		faults := 1 + c.Rand.IntN(3)
		crashed, last := c.Rand.Perm(5)[:faults], map[int]int{}
		for _, i := range crashed {
			last[i] = c.Rand.IntN(faults + 2) // round 0 is the word that it is ready
		}
		c.edit = func(from, _ int, msg *generalspb.Routed) bool {
			round := int(msg.GetReport().GetRound())
			if crash, ok := last[from]; ok && round >= crash && (round > 0 || msg.GetBarrier().GetReady()) {
				c.After(20*time.Millisecond, c.Members[from].Crash)
				return round == crash && c.Rand.IntN(2) == 0
			}
			return true
		}
		got, agreed := c.common(c.agree(Agree{Algorithm: FloodSet, Faults: &faults}, numbers(5)...), crashed...)
		if !agreed || got.Broken() || !slices.Contains(numbers(5), got.Decision) {
			t.Fatalf("seed %d: got %+v (agreed: %v)", seed, got, agreed)
		}
	}
}

func TestFloodSetOrdersNumbersBySize(t *testing.T) {
	want := []string{"-3", "2", "2.0", "9", "10", "NaN", "apple"}
	got := []string{"apple", "10", "2.0", "NaN", "9", "2", "-3"}
	if slices.SortFunc(got, compareValues); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

// betray makes traitors lie, fall silent and dawdle at random, at the start barrier too.
func (c *cluster) betray(traitors []int) {
	c.edit = func(from, to int, msg *generalspb.Routed) bool {
		if !slices.Contains(traitors, from) {
			return true
		}
		for i := range msg.GetReport().GetValues() {
			msg.GetReport().Values[i] = []string{"attack", "retreat", "attack", "retreat", ""}[c.Rand.IntN(5)]
		}
		if barrier := msg.GetBarrier(); barrier != nil {
			barrier.Ready, barrier.UnderWay = c.Rand.IntN(2) == 0, c.Rand.IntN(2) == 0
		}
		if c.Rand.IntN(8) == 0 {
			c.deliver(time.Duration(c.Rand.Int64N(int64(2*time.Second))), from, to, msg)
			return false
		}
		return c.Rand.IntN(8) > 0
	}
}

// battle reports whether the loyal agreed, and on the loyal commanders' values.
func battle(t *testing.T, seed, n int, algorithm Algorithm, traitors []int) bool {
	c := newCluster(t, seed, n)
	c.betray(traitors)
	orders := make([]string, n)
	for i := range orders {
		orders[i] = []string{"attack", "retreat"}[c.Rand.IntN(2)]
	}
	got, agreed := c.common(c.agree(Agree{Algorithm: algorithm}, orders...), traitors...)
	if algorithm == Generals {
		got.Vector = []string{got.Decision}
	}
	for i, value := range got.Vector {
		agreed = agreed && (value == orders[i] || slices.Contains(traitors, i))
	}
	return agreed && len(got.Vector) > 0
}

func TestOralMessagesAgreeWhoeverTheTraitorsAre(t *testing.T) {
	sets := map[int][][]int{4: {{0}, {1}, {2}, {3}}, 10: {{0, 4, 9}, {1, 2, 3}}}
	for _, pair := range graph.Edges(graph.Complete(7)) {
		sets[7] = append(sets[7], pair[:])
	}
	for _, n := range []int{4, 7, 10} {
		for i, traitors := range sets[n] {
			for run := range runs(10) {
				for _, algorithm := range []Algorithm{Generals, Consistency} {
					if seed := i + run*len(sets[n]); !battle(t, seed, n, algorithm, traitors) {
						t.Fatalf("seed %d: %s among %d failed with traitors %v", seed, algorithm, n, traitors)
					}
				}
			}
		}
	}
}

func TestOneTraitorTooManySplitsTheLoyal(t *testing.T) {
	c := newCluster(t, 1, 4)
	c.edit = func(from, to int, msg *generalspb.Routed) bool {
		if report := msg.GetReport(); from < 2 && len(report.GetValues()) == 1 {
			report.Values[0] = []string{"attack", "retreat"}[to%2]
		}
		return true
	}
	if _, agreed := c.common(c.agree(Agree{Algorithm: Generals}, "attack", "", "", ""), 0, 1); agreed {
		t.Error("the check cannot see a disagreement")
	}
}

func TestAMisbehavingReplicaOnASparseOverlay(t *testing.T) {
	// A ring of eight in which the replicas, 0 to 3, are not neighbors.
	ring := graph.FromEdges(8, [][2]int{{0, 4}, {4, 1}, {1, 5}, {5, 2}, {2, 6}, {6, 3}, {3, 7}, {7, 0}})
	for _, mode := range misbehave.Modes() {
		c := newWiredCluster(t, 1, 4, ring, map[int]misbehave.Mode{1: mode})
		got := c.expect("a", c.agree(Agree{Algorithm: Consistency}, "a", "b", "a", "c"), 1)
		want := []string{"a", "b", "a", "c"}
		if mode == misbehave.Equivocate {
			want[1] = "not b"
		}
		if !slices.Equal(got.Vector, want) || (len(got.Silent) > 0) != (mode == misbehave.Drop) {
			t.Errorf("%s: got %+v", mode, got)
		}
	}
}

func TestTheLargestInstancesFitInARoutedMessage(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	c, value := newCluster(t, 1, 13), strings.Repeat("x", MaxValueBytes)
	command := Agree{Algorithm: Generals, Instance: strings.Repeat("x", MaxInstanceBytes)}
	if got := c.expect(value, c.agree(command, slices.Repeat([]string{value}, 13)...)); got.Faults != 4 || len(got.Silent) > 0 {
		t.Errorf("f=%d, silent %v", got.Faults, got.Silent)
	}
}
