// Package sim runs the daemon's machines on a virtual network and virtual
// disks, on one goroutine. Everything follows from Config.Seed, so a run can be
// replayed. Signatures are real.
package sim

import (
	"container/heap"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Config describes a world. Its zero value is a sound LAN with one replica.
type Config struct {
	Seed uint64
	// Overlay and Faults go into the genesis record.
	Overlay string
	Faults  int
	// Replicas makes the first so many members the genesis replica set.
	Replicas int
	// A frame takes between MinDelay and MaxDelay: 1 to 5 ms if both are zero.
	MinDelay, MaxDelay time.Duration
	// SyncDelay is the most that a write takes to become durable: 2 ms if zero.
	SyncDelay time.Duration
	// Bandwidth is that of each new member.
	Bandwidth int
}

// World is a cluster and its network.
type World struct {
	Cluster   *member.Cluster
	Authority member.Key
	// Rand is for the scenario's own choices.
	Rand    *rand.Rand
	Members []*Member

	// Loss is the share of frames that vanish.
	Loss float64
	// Filter, if set, sees every frame as it is sent and drops it on false.
	Filter func(from, to *Member, proto step.Proto, data []byte) bool
	// Observe, if set, sees every step's output.
	Observe func(m *Member, proto step.Proto, event step.Event, out *step.Output)

	config  Config
	chance  *rand.Rand // the network's and the disks' choices
	now     time.Duration
	agenda  agenda
	planned uint64
	byID    map[member.ID][]*Member
	oneWay  map[[2]*Member]float64
	out     step.Output
}

// New creates a world with no members. It panics on an impossible Config.
func New(config Config) *World {
	if config.Overlay == "" {
		config.Overlay = member.Expander
	}
	if config.MaxDelay == 0 {
		config.MinDelay, config.MaxDelay = time.Millisecond, 5*time.Millisecond
	}
	if config.SyncDelay == 0 {
		config.SyncDelay = 2 * time.Millisecond
	}
	w := &World{
		Authority: Key(-1),
		Rand:      rand.New(rand.NewPCG(config.Seed, 1)),
		config:    config,
		chance:    rand.New(rand.NewPCG(config.Seed, 2)),
		byID:      map[member.ID][]*Member{},
		oneWay:    map[[2]*Member]float64{},
	}
	genesis := member.Genesis{Authority: w.Authority.ID(), Founder: Key(0).ID(), Overlay: config.Overlay, Faults: config.Faults}
	for i := range max(config.Replicas, 1) {
		genesis.Replicas = append(genesis.Replicas, Key(i).ID())
	}
	var err error
	if w.Cluster, err = member.Found(genesis); err != nil {
		panic(err)
	}
	return w
}

// Key is the key of the member with the given index, in every world.
func Key(index int) member.Key {
	return member.KeyFromSeed(sha256.Sum256(fmt.Appendf(nil, "simulated member %d", index)))
}

// Now is the time since the world began.
func (w *World) Now() time.Duration { return w.now }

// Member returns the first member with the given ID, or nil.
func (w *World) Member(id member.ID) *Member {
	if copies := w.byID[id]; len(copies) > 0 {
		return copies[0]
	}
	return nil
}

// Live returns the members that are up.
func (w *World) Live() []*Member {
	return slices.DeleteFunc(slices.Clone(w.Members), func(m *Member) bool { return !m.Up() })
}

// Count sums a counter over all members.
func (w *World) Count(name string) (sum uint64) {
	for _, m := range w.Members {
		sum += m.Counters[name]
	}
	return sum
}

// Overlay returns the graph of the members that are up, numbered as in Live. It has the
// links that both ends list among their Neighbors.
func (w *World) Overlay() [][]int {
	live, index := w.Live(), map[member.ID]int{}
	var edges [][2]int
	for i, m := range live {
		for _, id := range m.Neighbors.IDs {
			if j, earlier := index[id]; earlier && slices.Contains(live[j].Neighbors.IDs, m.ID) {
				edges = append(edges, [2]int{j, i})
			}
		}
		index[m.ID] = i
	}
	return graph.FromEdges(len(live), edges)
}

// After runs do when d has passed.
func (w *World) After(d time.Duration, do func()) {
	w.planned++
	heap.Push(&w.agenda, appointment{w.now + d, w.planned, do})
}

// Run advances the world by d.
func (w *World) Run(d time.Duration) {
	end := w.now + d
	for len(w.agenda) > 0 && w.agenda[0].at <= end {
		next := w.agenda.take()
		w.now = next.at
		next.do()
	}
	w.now = end
}

// RunUntil advances the world until done holds, and reports whether it did
// within limit. It asks at least every second, and more often at first.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	for start := w.now; !done(); {
		elapsed := w.now - start
		if elapsed >= limit {
			return false
		}
		w.Run(min(max(elapsed/20, 5*time.Millisecond), time.Second, limit-elapsed))
	}
	return true
}

func (w *World) between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.chance.Int64N(int64(high-low)+1))
}

type appointment struct {
	at    time.Duration
	order uint64
	do    func()
}

// agenda is a heap of appointments, earliest first, ties in the order made.
type agenda []appointment

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].order < a[j].order
}
func (a *agenda) Push(x any) { *a = append(*a, x.(appointment)) }
func (a *agenda) Pop() any {
	last := len(*a) - 1
	(*a)[last] = appointment{}
	*a = (*a)[:last]
	return nil
}

func (a *agenda) take() appointment {
	first := (*a)[0]
	heap.Pop(a)
	return first
}
