package tree

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

// forest delivers messages by hand, to stage races. Member 0 is the founder,
// and a lower index outranks a higher one.
type forest struct {
	now       time.Duration
	trees     []*Tree
	neighbors map[int][]member.ID
	queue     []envelope
}

type envelope struct {
	from, to int
	message  *treepb.Message
}

func id(i int) member.ID { return member.ID{byte(i + 1)} }

type testHost struct {
	*forest
	self int
}

func (h testHost) Now() time.Duration           { return h.now }
func (h testHost) Neighbors() []member.ID       { return h.neighbors[h.self] }
func (testHost) Refuses(member.ID) bool         { return false }
func (testHost) Meet(member.ID, []string)       {}
func (testHost) Log(slog.Level, string, ...any) {}
func (h testHost) Send(to member.ID, message *treepb.Message) {
	h.queue = append(h.queue, envelope{h.self, int(to[0]) - 1, proto.CloneOf(message)})
}

// newForest makes member i a child of parents[i], or a root if that is -1.
func newForest(parents ...int) *forest {
	f := &forest{neighbors: map[int][]member.ID{}}
	identity := &member.Identity{Cluster: &member.Cluster{Genesis: member.Genesis{Founder: id(0)}}}
	for i, parent := range parents {
		env := step.Env{Self: id(i), Identity: identity, Rand: rand.New(rand.NewPCG(1, uint64(i))), Addrs: func() []string { return nil }}
		f.trees = append(f.trees, New(env, Config{MaxChildren: 3, Repair: time.Second}, testHost{f, i}))
		if parent >= 0 {
			f.trees[i].Found(id(parent))
			f.run(2*time.Second, nil)
		}
	}
	return f
}

// run delivers and ticks while d passes. Envelopes that hold picks stay queued.
func (f *forest) run(d time.Duration, hold func(envelope) bool) {
	for end := f.now + d; f.now < end; f.now += 10 * time.Millisecond {
		queue := f.queue
		f.queue = nil
		for _, l := range queue {
			if hold != nil && hold(l) {
				f.queue = append(f.queue, l)
			} else {
				f.trees[l.to].Receive(id(l.from), l.message)
			}
		}
		for _, t := range f.trees {
			t.Tick()
		}
	}
}

// dead holds all that member i sends or is sent.
func dead(i int) func(envelope) bool {
	return func(l envelope) bool { return l.from == i || l.to == i }
}

func (f *forest) wantParents(t *testing.T, want ...int) {
	t.Helper()
	var got []int
	for _, tree := range f.trees {
		got = append(got, int(tree.Parent()[0])-1)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the parents are %v, want %v", got, want)
	}
}

func TestAFullParentHandsTheJoinerDown(t *testing.T) {
	f := newForest(-1, 0, 0, 0, 0)
	if root, last := f.trees[0], f.trees[4]; len(root.Children()) != 3 || root.Weight() != 5 || last.Depth() != 2 || last.Size() != 5 {
		t.Errorf("the root has %+v, and the last joiner depth %d and size %d", root.Children(), last.Depth(), last.Size())
	}
}

func TestAnOrphanAttachesOnlyWhereThereIsAWayToTheRoot(t *testing.T) {
	// 1 dies. Of 2's neighbors, 4 is its own child and 3 is another orphan.
	f := newForest(-1, 0, 1, 1, 2, 0)
	f.neighbors[2] = []member.ID{id(4), id(3), id(5)}
	f.neighbors[3] = []member.ID{id(2), id(4), id(0)}
	for _, i := range []int{0, 2, 3} {
		f.trees[i].Lose(id(1))
	}
	f.run(500*time.Millisecond, dead(1))
	f.wantParents(t, -1, 0, 5, 0, 2, 0)
	if weight := f.trees[0].Weight(); weight != 5 {
		t.Errorf("the root counts %d members", weight)
	}
}

func TestTheRootsChildrenMergeWhenItDies(t *testing.T) {
	f := newForest(-1, 0, 0, 1, 2)
	f.neighbors[3], f.neighbors[4] = []member.ID{id(4)}, []member.ID{id(3)}
	f.trees[1].Lose(id(0))
	f.trees[2].Lose(id(0))
	f.run(2*time.Second, dead(0))
	f.wantParents(t, -1, -1, 3, 1, 2)
}

func TestAnOrphanDoesNotJoinBelowASeekerWhoseTokenItPassed(t *testing.T) {
	// The root 2 sends a token through 1, and it reaches the root 0.
	f := newForest(-1, 0, -1)
	returnTo2 := func(l envelope) bool { return l.to == 2 && l.message.GetReturned() != nil }
	f.trees[2].Found(id(1))
	f.run(100*time.Millisecond, returnTo2)
	// Before it is back, 1 loses its parent, and has only 2 to turn to.
	f.neighbors[1] = []member.ID{id(2)}
	f.trees[1].Lose(id(0))
	f.run(200*time.Millisecond, func(l envelope) bool { return l.to == 0 || returnTo2(l) })
	f.wantParents(t, -1, -1, -1)
}

func TestACycleIsCutOnceThePathGoesRound(t *testing.T) {
	f := newForest(-1, 0, 1, 2)
	f.trees[1].parent = id(3)
	f.trees[3].children = []Child{{ID: id(1), Weight: 3}}
	f.trees[3].sendState(id(1))
	f.run(2*time.Second, dead(0))
	f.wantParents(t, -1, -1, 1, 2)
}

func TestDepthIsLimited(t *testing.T) {
	parents := make([]int, MaxDepth+2)
	for i := range parents {
		parents[i] = i - 1
	}
	f := newForest(parents...)
	parents[MaxDepth+1] = -1
	f.wantParents(t, parents...)
}

func TestAPlaceThatIsNeverConfirmedIsFreed(t *testing.T) {
	f := newForest(-1, -1)
	f.trees[1].Found(id(0))
	f.run(confirmRepairs*time.Second+time.Second, func(l envelope) bool { return l.message.GetState() != nil })
	held := len(f.trees[0].Children())
	f.trees[0].Sweep()
	if left := len(f.trees[0].Children()); held != 1 || left != 0 {
		t.Errorf("%d places were held, and %d still are", held, left)
	}
}

func TestDetectorSuspectsOnlyTheSilent(t *testing.T) {
	d := NewDetector(3)
	for beat, want := range [][]member.ID{nil, nil, {id(1)}} {
		d.Heard(id(0))
		if got := d.Beat([]member.ID{id(0), id(1)}); !slices.Equal(got, want) {
			t.Errorf("at heartbeat %d it suspects %v, want %v", beat, got, want)
		}
	}
}
