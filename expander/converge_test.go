package expander

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestMembersThatStartAtOnceFormAnExpander(t *testing.T) {
	seeds(t, 20, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed).grow(32)
		t.Log("settled in", c.await(5*time.Second, c.settled))
		if bi, md := c.counter("bi_walks_ended"), c.counter("md_walks_ended"); bi == 0 || md == 0 {
			t.Errorf("%d BI-walks and %d MD-walks ended", bi, md)
		}
	})
}

func TestSmallClustersBecomeComplete(t *testing.T) {
	seeds(t, 5, func(t *testing.T, seed uint64) {
		for n := 1; n <= 13; n++ {
			c := newCluster(t, seed).grow(n)
			t.Log(n, "settled in", c.await(5*time.Second, c.settled))
		}
	})
}

func TestAQuarterDiesWithTheRoot(t *testing.T) {
	for name, silently := range map[string]bool{"connections close": false, "silently": true} {
		t.Run(name, func(t *testing.T) {
			seeds(t, 15, func(t *testing.T, seed uint64) {
				c := newCluster(t, seed).grow(32)
				c.Run(10 * time.Second)
				others := slices.DeleteFunc(c.shuffled(), func(m *sim.Member) bool { return m.Index == 0 })
				victims := append(others[:7], c.Members[0])
				if silently {
					c.Partition(victims) // or else the next heartbeat to each would bring a LinkDown
				}
				for _, m := range victims {
					m.Crash()
				}
				t.Log("settled in", c.await(15*time.Second, c.settled))
			})
		})
	}
}

func TestSmallClustersAreCompleteAgainAfterARestart(t *testing.T) {
	seeds(t, 10, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed).grow(2 + int(seed%10))
		for range 6 {
			c.Run(3 * time.Second)
			m := c.shuffled()[0]
			m.Vanish()
			m.Restart()
			c.await(10*time.Second, c.settled)
		}
	})
}

func TestAThousandMembersConverge(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	c := newCluster(t, 1).grow(1000)
	c.Run(3 * time.Second)
	t.Log("settled in", 3*time.Second+c.await(12*time.Second, c.settled))
	for _, m := range c.Members {
		if status := c.machines[m.ID].Status(); len(status.Children) > c.config.MaxChildren || status.Depth > 10 {
			t.Fatalf("%s has %d children at depth %d", m.Name, len(status.Children), status.Depth)
		}
	}
}

func TestMembersThatJoinOneAtATimeFormAnExpander(t *testing.T) {
	seeds(t, 3, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed)
		for range 100 {
			c.grow(1).Run(time.Second)
		}
		c.await(5*time.Second, c.settled)
	})
}

func TestMembersFindEachOtherWithoutTheFounder(t *testing.T) {
	seeds(t, 20, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed)
		c.add().Crash()
		const n = 16
		for range n {
			c.add()
		}
		// Each finds both sides of a ring, at the very moment that they find it.
		var find func()
		find = func() {
			for i, m := range c.Members[1:] {
				m.Tell(step.Overlay, step.Found{Peer: c.Members[1+(i+1)%n].ID})
				m.Tell(step.Overlay, step.Found{Peer: c.Members[1+(i+n-1)%n].ID})
			}
			c.After(time.Second, find)
		}
		find()
		t.Log("settled in", c.await(10*time.Second, c.settled))
	})
}

func TestPartitionsHeal(t *testing.T) {
	for _, length := range []time.Duration{7 * time.Second, 10 * time.Second, 30 * time.Second} {
		t.Run(length.String(), func(t *testing.T) {
			seeds(t, 8, func(t *testing.T, seed uint64) {
				c := newCluster(t, seed).grow(48)
				c.Run(20 * time.Second)
				c.Partition(c.shuffled()[:24>>(seed%4)])
				c.Run(length)
				c.Heal()
				t.Log("settled in", c.await(15*time.Second, c.settled))
			})
		})
	}
}

func TestAPartitionOfAnHourHeals(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	seeds(t, 1, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed).grow(26)
		c.Run(10 * time.Second)
		members := c.shuffled()
		c.Partition(members[:13])
		c.Run(time.Hour)
		for _, side := range [][]*sim.Member{members[:13], members[13:]} {
			c.await(time.Second, func() error { return c.settledAmong(side) })
		}
		c.Heal()
		t.Log("settled in", c.await(15*time.Second, c.settled))
	})
}

// onCycle returns a live member whose parents lead back to it, or nil.
func (c *cluster) onCycle() *sim.Member {
	for _, m := range c.Members {
		at := m
		for range c.Members {
			if at = c.Member(at.Neighbors.Parent); at == nil {
				break
			} else if at == m {
				return m
			}
		}
	}
	return nil
}

func (c *cluster) disturb() {
	m := c.Members[c.Rand.IntN(len(c.Members))]
	switch c.Rand.IntN(10) {
	case 0:
		m.Crash()
	case 1:
		m.Vanish()
	case 2:
		m.Vanish()
		m.Restart()
	case 3, 4:
		m.Restart()
	case 5:
		if root := c.Member(c.machines[m.ID].Status().Root); root != nil {
			root.Crash()
		}
	case 6:
		members := c.shuffled()
		cut := c.Rand.IntN(len(members) + 1)
		c.Partition(members[:cut/2], members[cut/2:cut])
	case 7:
		c.Heal()
	case 8:
		c.Loss = 0.3 * float64(c.Rand.IntN(2)) * c.Rand.Float64()
	case 9:
		m.Tell(step.Overlay, step.LinkDown{Peer: m.Neighbors.Parent})
	}
}

func TestNoCycleLastsAndChaosEndsInAnExpander(t *testing.T) {
	seeds(t, 30, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed)
		c.World = sim.New(sim.Config{Seed: seed, MinDelay: time.Millisecond, MaxDelay: 5 * time.Millisecond << (seed % 5)})
		c.grow(4 + c.Rand.IntN(36))
		for lastClear := c.Now(); c.Now() < time.Minute; c.Run(50 * time.Millisecond) {
			if c.Rand.IntN(10) == 0 {
				c.disturb()
			}
			if m := c.onCycle(); m == nil {
				lastClear = c.Now()
			} else if c.Now()-lastClear > c.config.Suspect+c.config.Heartbeat {
				t.Fatalf("%s has been on a cycle since %v", m.Name, lastClear)
			}
		}
		c.Heal()
		c.Loss = 0
		t.Log("settled in", c.await(30*time.Second, c.settled))
	})
}

func TestRunsReplayFromTheSeed(t *testing.T) {
	trace := func() [sha256.Size]byte {
		c, frames := newCluster(t, 7).grow(16), sha256.New()
		c.Filter = func(_, to *sim.Member, _ step.Proto, data []byte) bool {
			frames.Write(to.ID[:])
			frames.Write(data)
			return true
		}
		for range 20 {
			c.Run(time.Second)
			c.disturb()
		}
		return [sha256.Size]byte(frames.Sum(nil))
	}
	if first, second := trace(), trace(); first != second {
		t.Error("two runs of one seed sent different frames")
	}
}

// Halving the shortfall in each round would take four or five, over 700 ms.
func TestARestartAmongSettledMembersTakesFewRounds(t *testing.T) {
	c := newCluster(t, 1).grow(100)
	c.await(time.Minute, c.settled)
	var took []time.Duration
	for range 15 {
		c.Run(10 * time.Second)
		m := c.Members[1+c.Rand.IntN(len(c.Members)-1)]
		m.Crash()
		c.Run(10 * time.Second)
		m.Restart()
		m.Tell(step.Overlay, step.Found{Peer: c.Members[0].ID})
		took = append(took, c.await(10*time.Second, func() error {
			if degree := len(c.machines[m.ID].edges); degree < c.config.Degree {
				return fmt.Errorf("%s has degree %d", m.Name, degree)
			}
			return nil
		}))
	}
	if slices.Sort(took); took[len(took)/2] > 5*roundBackoff.First/2 {
		t.Errorf("the restarts took %v", took)
	}
}
