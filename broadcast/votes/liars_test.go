package votes_test

import (
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/votespb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

var faults = []misbehave.Mode{misbehave.Drop, misbehave.Corrupt, misbehave.Pollute, misbehave.Equivocate}

// firstLie makes the first so many members misbehave.
func firstLie(liars int, fault func() misbehave.Mode) func(int, step.Env, step.Machine) step.Machine {
	return func(i int, env step.Env, m step.Machine) step.Machine {
		if i < liars {
			return misbehave.Votes(fault(), env, m)
		}
		return m
	}
}

func TestLiarsSlowOnlyTheFirstFewQuorums(t *testing.T) {
	for _, fault := range faults {
		t.Run(string(fault), func(t *testing.T) {
			eachMode(t, func(t *testing.T, mode func(int) votes.Mode) {
				c := newCluster(t, setup{
					Config: sim.Config{Replicas: 10}, links: circulant(16, 1, 3, 7), mode: mode,
					wrap: firstLie(3, func() misbehave.Mode { return fault }),
				})
				slow := 0
				for seq := range uint64(40) {
					g := question(seq+1, votes.Commit)
					c.propose(g, 2*ms, c.Members...)
					if c.await(g, time.Second, c.Members[3:]...) >= votes.Timeout && seq >= 30 {
						slow++
					}
				}
				if slow > 2 {
					t.Errorf("%d of the last 10 quorums waited for a timer", slow)
				}
				if fault == misbehave.Pollute && c.count(votes.CountPolluted) == 0 {
					t.Error("no pollution was noticed")
				}
			})
		})
	}
}

// timeQuorums returns how long each of 12 generations in a row takes.
func (c *cluster) timeQuorums(voters []*sim.Member, before func(votes.Generation)) (took []time.Duration) {
	for seq := range uint64(12) {
		g := question(seq+1, votes.Prepare)
		before(g)
		c.propose(g, ms, voters...)
		took = append(took, c.await(g, 2*time.Second, voters...))
	}
	return took
}

func TestPacketsThatNeverSolveHoldNobodyUp(t *testing.T) {
	const silent = 10
	c := newCluster(t, setup{Config: sim.Config{Replicas: 31}, links: expander(31, 1), mode: all(votes.Coded)})
	took := c.timeQuorums(c.Members[silent:], func(g votes.Generation) {
		// One packet fewer than the silent columns, so that none is ever solved.
		packets := make([]byte, (silent-1)*(silent+member.SignatureSize))
		for i := range packets {
			packets[i] = byte(c.Rand.Uint32())
		}
		noise := wire.Encode(&votespb.Frame{Entries: []*votespb.Entry{{
			Name: 2 * uint32(g.Seq), Proposal: &votespb.Proposal{Seq: g.Seq, Digest: g.Digest[:]},
			Columns: []byte{0xff, 0x03}, Packets: packets,
		}}})
		for _, liar := range c.Members[:silent] {
			liar.Vanish()
			for _, j := range c.links[liar.Index] {
				c.Members[j].Tell(step.Votes, step.Frame{From: liar.ID, Data: noise})
			}
		}
	})
	if slices.Max(took[4:]) >= votes.Timeout {
		t.Errorf("quorums took %v", took)
	}
}

func TestBottleneckStopsCostingATimer(t *testing.T) {
	links := make([][]int, 16)
	for i := range links {
		for j := i % 2; j < i; j += 2 {
			connect(links, i, j)
		}
	}
	connect(links, 14, 15)
	c := newCluster(t, setup{Config: sim.Config{Replicas: 10}, links: links, mode: all(votes.Coded)})
	took := c.timeQuorums(c.Members, func(votes.Generation) {})
	if slices.Max(took[:4]) < votes.Timeout || slices.Max(took[4:]) >= votes.Timeout {
		t.Errorf("quorums took %v", took)
	}
}

func TestCodingResumesAfterPollution(t *testing.T) {
	c := newCluster(t, setup{
		Config: sim.Config{Replicas: 7}, links: circulant(10, 1, 3), mode: all(votes.Coded),
		wrap: firstLie(1, func() misbehave.Mode { return misbehave.Pollute }),
	})
	seq := uint64(0)
	plainFrames := func() (count int) {
		c.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool {
			if frame := new(votespb.Frame); wire.Decode(data, frame) && frame.Plain {
				count++
			}
			return true
		}
		seq++
		c.propose(question(seq, votes.Commit), ms, c.Members...)
		c.await(question(seq, votes.Commit), time.Second, c.Members[1:]...)
		c.Run(time.Minute)
		return count
	}
	if plainFrames() == 0 {
		t.Error("nobody refused coded packets")
	}
	c.Members[0].Crash()
	if plainFrames() > 0 {
		t.Error("coded packets are still refused")
	}
}

func TestInventedGenerationsAreBoundedAndDisplaceNothing(t *testing.T) {
	c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: circulant(5, 1), mode: all(votes.Coded)})
	liar, victim := c.Members[0], c.Members[1]
	liar.Vanish()
	for i := range uint64(votes.MaxPerVoter + 100) {
		invented := question(1000+i, votes.Prepare)
		victim.Tell(step.Votes, step.Frame{From: liar.ID, Data: votes.FrameOf(invented, c.vote(liar, invented))})
		victim.Tell(step.Votes, step.Frame{From: liar.ID, Data: wire.Encode(&votespb.Frame{Entries: []*votespb.Entry{{
			Name: 2 * uint32(i), Proposal: &votespb.Proposal{Seq: i, Digest: make([]byte, 32)},
			Holds: []byte{0xf}, Columns: []byte{3}, Packets: slices.Repeat([]byte{1}, 2+member.SignatureSize), Poll: true,
		}}})})
	}
	c.Run(50 * ms)
	for _, m := range c.Members[1:] {
		limit := votes.MaxPerVoter
		if m == victim {
			limit += votes.MaxPerLink
		}
		if held := m.Machine(step.Votes).(*votes.Machine).Generations(); held != limit {
			t.Errorf("%s holds %d generations, not %d", m.Name, held, limit)
		}
	}
	g := question(1, votes.Commit)
	c.propose(g, 0, c.Members[1:4]...)
	c.await(g, votes.Timeout, c.Members[1:]...)
	c.expectRest()
	if held := victim.Machine(step.Votes).(*votes.Machine).Generations(); held != 1 {
		t.Errorf("%d generations are left", held)
	}
}

func TestRepeatedRequestsAreServedOnce(t *testing.T) {
	c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: graph.Complete(4), mode: all(votes.Coded)})
	g := question(1, votes.Prepare)
	c.propose(g, 0, c.Members...)
	c.expectRest()
	before := c.frames
	c.Filter = func(_, _ *sim.Member, _ step.Proto, _ []byte) bool { return false }
	request := wire.Encode(&votespb.Frame{Entries: []*votespb.Entry{{Name: 2, Want: []byte{0xf}}}})
	for range 20 {
		c.Members[1].Tell(step.Votes, step.Frame{From: c.Members[0].ID, Data: request})
		c.Run(ms)
	}
	if answers := c.frames - before; answers != 1 {
		t.Errorf("%d answers", answers)
	}
}

// TestRandomFaults mixes liars, loss, restarts and changing links.
func TestRandomFaults(t *testing.T) {
	runs := 60
	if n, err := strconv.Atoi(os.Getenv("PEERD_RUNS")); err == nil {
		runs = n
	} else if testing.Short() {
		runs = 5
	}
	for seed := range uint64(runs) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) { runRandomFaults(t, seed) })
	}
}

func runRandomFaults(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	replicas := 1 + random.IntN(13)
	n, liars := replicas+random.IntN(8), member.Tolerated(replicas)
	draw := func() [][]int {
		for {
			if links := graph.RandomRegular(random, n, liars+2+random.IntN(4)); n == 1 || graph.Connectivity(links) > liars {
				return links
			}
		}
	}
	c := newCluster(t, setup{
		Config: sim.Config{Seed: seed, Replicas: replicas, MinDelay: 50 * us, MaxDelay: ms << random.IntN(8)},
		links:  draw(),
		mode:   func(int) votes.Mode { return []votes.Mode{votes.Coded, votes.Coded, votes.Forward}[random.IntN(3)] },
		wrap:   firstLie(liars, func() misbehave.Mode { return faults[random.IntN(len(faults))] }),
	})
	c.Loss = random.Float64() / 2
	var proposed []votes.Generation
	for seq := range uint64(4) {
		g := question(seq+1, votes.Phase(1+random.IntN(2)))
		proposed = append(proposed, g)
		c.propose(g, 20*ms, c.Members...)
		c.Run(20*ms + ms<<random.IntN(12))
		switch m := c.Members[random.IntN(n)]; random.IntN(3) {
		case 0:
			c.Wire(draw())
		case 1:
			m.Restart()
			m.Tell(step.Votes, c.window(0))
			for _, g := range proposed {
				c.propose(g, 0, m)
			}
		}
	}
	c.Loss = 0
	for _, g := range proposed {
		c.await(g, 10*time.Second, c.Members[liars:]...)
	}
	for _, m := range c.Members[:liars] {
		m.Crash()
	}
	c.expectRest()
}

// FuzzFrame gives a member two frames from a neighbor in the middle of a
// generation, and then expects it to reach its quorum.
func FuzzFrame(f *testing.F) {
	g := question(1, votes.Commit)
	start := func(t testing.TB) *cluster {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: circulant(5, 1), mode: all(votes.Coded)})
		c.propose(g, 0, c.Members...)
		return c
	}
	c := start(f)
	var last []byte
	c.Filter = func(from, _ *sim.Member, _ step.Proto, data []byte) bool {
		if from.Index == 0 {
			f.Add(last, data)
			last = data
		}
		return true
	}
	c.Run(time.Second)

	f.Fuzz(func(t *testing.T, first, second []byte) {
		c := start(t)
		for _, data := range [][]byte{first, second} {
			c.Members[4].Tell(step.Votes, step.Frame{From: c.Members[0].ID, Data: data})
			c.Run(2 * ms)
		}
		c.await(g, 5*time.Second, c.Members...)
		c.expectRest()
	})
}
