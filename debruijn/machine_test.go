package debruijn_test

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/directory"
)

func TestNeighborsAreWellConnectedAndFew(t *testing.T) {
	for _, config := range []debruijn.Config{debruijn.DefaultConfig(), sized(2, 3, 5), sized(16, 8, 16)} {
		for _, n := range []int{4, 9, 40, 90} {
			c := overlaytest.New(1, config)
			must(t, c.Grow(n))
			links := make([][]int, n)
			for i, m := range c.Members {
				for _, id := range m.Neighbors.IDs {
					links[i] = append(links[i], c.Member(id).Index)
				}
				if len(links[i]) >= debruijn.MaxNeighbors {
					t.Errorf("%+v: %s has %d neighbors", config, m.Name, len(links[i]))
				}
			}
			if connectivity := graph.Connectivity(links); connectivity < 3 {
				t.Errorf("%+v: %d members have connectivity %d", config, n, connectivity)
			}
		}
	}
}

func sized(degree, minMembers, maxMembers int) debruijn.Config {
	config := debruijn.DefaultConfig()
	config.Degree, config.MinMembers, config.MaxMembers = degree, minMembers, maxMembers
	return config
}

func TestValidate(t *testing.T) {
	for _, config := range []debruijn.Config{debruijn.DefaultConfig(), sized(2, 2, 3), sized(16, 8, 16), sized(8, 16, 32)} {
		must(t, config.Validate())
	}
	hasty := debruijn.DefaultConfig()
	hasty.Suspect = hasty.Heartbeat
	for _, config := range []debruijn.Config{{}, hasty, sized(3, 3, 8), sized(32, 3, 8), sized(4, 1, 8), sized(4, 5, 8), sized(16, 3, 17)} {
		if config.Validate() == nil {
			t.Errorf("%+v was accepted", config)
		}
	}
}

func TestOnlyTheFounderIsReadyAlone(t *testing.T) {
	c := overlaytest.New(1, debruijn.DefaultConfig())
	founder, other := c.Join(), c.Join()
	c.Partition([]*sim.Member{founder})
	result := other.Call(step.Overlay, debruijn.Lookup{})
	c.Run(time.Minute)
	if founder.Neighbors.Unready != "" || other.Neighbors.Unready == "" || !errors.Is(result.Err, debruijn.ErrUnplaced) {
		t.Errorf("got %+v, %+v and %v", founder.Neighbors, other.Neighbors, result.Err)
	}
}

func TestARevokedMemberIsDroppedAtOnce(t *testing.T) {
	c := overlaytest.New(1, debruijn.DefaultConfig())
	must(t, c.Grow(20))
	revoked := c.Members[0]
	c.Members[1].Call(step.Directory, directory.NewRevoke(c.Cluster, c.Authority, revoked.ID))
	for _, wait := range []time.Duration{200 * time.Millisecond, time.Minute} {
		c.Run(wait)
		for _, m := range c.Members[1:] {
			if slices.Contains(m.Neighbors.IDs, revoked.ID) || c.Status(m).Group.Has(revoked.ID) {
				t.Fatalf("after %v, %s still lists it", wait, m.Name)
			}
		}
	}
}

// paused holds a machine's events back until a time, as SIGSTOP does.
type paused struct {
	step.Machine
	from, until time.Duration
	held        []step.Event
}

func (p *paused) Step(now time.Duration, event step.Event, out *step.Output) {
	if p.held = append(p.held, event); now >= p.from && now < p.until {
		return
	}
	for _, event := range slices.Backward(p.held) { // the tick first, which is the worst case
		p.Machine.Step(now, event, out)
	}
	p.held = nil
}

func (p *paused) Deadline() time.Duration {
	if deadline := p.Machine.Deadline(); deadline < p.from || deadline > p.until {
		return deadline
	}
	return p.until
}

func TestAPauseOfTheWholeHostChangesNothing(t *testing.T) {
	c := overlaytest.New(1, debruijn.DefaultConfig())
	c.Extend = func(machines step.Machines, _ func(step.Proto) step.Env) {
		for p, machine := range machines {
			machines[p] = &paused{Machine: machine, from: time.Minute, until: 2 * time.Minute}
		}
	}
	must(t, c.Grow(30))
	c.Run(50*time.Second - c.Now())
	before := c.Groups()
	c.Run(2 * time.Minute)
	if !maps.EqualFunc(before, c.Groups(), slices.Equal) {
		t.Error("the groups changed")
	}
}

func TestAnIdleMemberSendsLittle(t *testing.T) {
	const members, seconds, frameOverhead = 64, 60, 150
	c := overlaytest.New(1, debruijn.DefaultConfig())
	must(t, c.Grow(members))
	comesToRest(t, c)
	bytes := 0
	c.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool {
		bytes += len(data) + frameOverhead
		return true
	}
	c.Run(seconds * time.Second)
	rate := bytes / members / seconds
	if t.Logf("%d B/s", rate); rate > 2000 {
		t.Errorf("a member sends %d B/s", rate)
	}
}

// FuzzFrame gives a member any frame, from its own group or another. The overlay must settle all the same.
func FuzzFrame(f *testing.F) {
	// Each input gets a cluster of its own, so that a failure replays from that input alone.
	start := func(t testing.TB, filter func(from, to *sim.Member, proto step.Proto, data []byte) bool) *overlaytest.Cluster {
		c := overlaytest.New(1, sized(2, 2, 4))
		c.Filter = filter
		must(t, c.Grow(8))
		return c
	}
	kinds := map[byte]int{}
	c := start(f, func(from, to *sim.Member, proto step.Proto, data []byte) bool {
		if proto == step.Overlay && kinds[data[0]] < 3 {
			kinds[data[0]]++
			f.Add(uint8(from.Index), uint8(to.Index), data)
		}
		return true
	})
	c.Members[0].Call(step.Overlay, debruijn.Lookup{Point: 0})
	c.Members[0].Call(step.Overlay, debruijn.Lookup{Point: 1 << 63})
	for range 5 {
		c.Run(time.Second)
		c.Any().Crash()
	}
	f.Fuzz(func(t *testing.T, from, to uint8, data []byte) {
		c := start(t, nil)
		c.Members[to%8].Tell(step.Overlay, step.Frame{From: c.Members[from%8].ID, Data: data})
		must(t, c.Settle(time.Minute))
	})
}
