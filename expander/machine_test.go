package expander

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestOnlyTheFounderIsReadyAlone(t *testing.T) {
	c := newCluster(t, 0)
	founder, other := c.add(), c.add()
	c.Run(time.Minute)
	if founder.Neighbors.Unready != "" || other.Neighbors.Unready == "" {
		t.Errorf("the founder says %q, and the other %q", founder.Neighbors.Unready, other.Neighbors.Unready)
	}
}

func TestAMemberThatIsCutOffSaysSo(t *testing.T) {
	c := newCluster(t, 0).grow(16)
	c.await(5*time.Second, c.settled)
	c.Partition(c.Members[5:6])
	c.Run(10 * time.Second)
	if told := c.Members[5].Neighbors; told.Unready == "" || len(told.IDs) > 0 {
		t.Errorf("it says %+v", told)
	}
}

func TestReadinessDoesNotFlap(t *testing.T) {
	seeds(t, 10, func(t *testing.T, seed uint64) {
		c, wasReady := newCluster(t, seed), map[member.ID]bool{}
		c.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, _ *step.Output) {
			unready := c.machines[m.ID].told.Unready
			if wasReady[m.ID] && unready != "" {
				t.Fatalf("at %v %s was no longer ready: %s", c.Now(), m.Name, unready)
			}
			wasReady[m.ID] = unready == ""
		}
		c.grow(32).Run(10 * time.Second)
		c.Members[0].Crash()
		for _, m := range c.shuffled()[:7] {
			m.Crash()
		}
		c.Run(20 * time.Second)
	})
}

func TestAnIdleClusterRests(t *testing.T) {
	const n, frameOverhead, span = 64, 170, 2 * time.Minute
	c := newCluster(t, 0).grow(n)
	c.Run(15 * time.Second)
	var bytes, ticks, changes int
	c.Observe = func(_ *sim.Member, _ step.Proto, event step.Event, out *step.Output) {
		switch event.(type) {
		case step.Tick:
			ticks++
			for _, send := range out.Sends {
				bytes += len(send.Data) + frameOverhead
			}
		case step.Frame:
			changes += len(out.Notes)
		}
	}
	c.Run(span)
	perMember := func(count int) float64 { return float64(count) / n / span.Seconds() }
	t.Logf("each member: %.0f B/s, %.2f ticks/s", perMember(bytes), perMember(ticks))
	if perMember(bytes) > 1500 || perMember(ticks) > 0.51 || changes > 0 {
		t.Errorf("too busy, with %d changes of edges", changes)
	}
}

func TestRefreshesSlowDown(t *testing.T) {
	c := newCluster(t, 0)
	c.config.Refresh, c.config.Rest = 10*time.Second, 80*time.Second
	c.grow(16).Run(5 * time.Second)
	walksIn := func(d time.Duration) uint64 {
		before := c.counter("bi_walks_ended") + c.counter("md_walks_ended")
		c.Run(d)
		return c.counter("bi_walks_ended") + c.counter("md_walks_ended") - before
	}
	if early, late := walksIn(2*time.Minute), walksIn(2*time.Minute); late == 0 || 3*late > 2*early {
		t.Errorf("%d walks in the first two minutes, and %d in the next", early, late)
	}
}

func TestALateTickCondemnsNobody(t *testing.T) {
	c := newCluster(t, 0).grow(16)
	c.await(5*time.Second, c.settled)
	m := c.machines[c.Members[3].ID]
	before := m.links()
	m.Step(c.Now()+time.Hour, step.Tick{}, &step.Output{})
	if after := m.links(); !slices.Equal(before, after) {
		t.Errorf("links went from %v to %v", before, after)
	}
}

func TestHeartbeatsMendAHalfOpenEdge(t *testing.T) {
	c := newCluster(t, 0).grow(32)
	c.Run(10 * time.Second)
	m := c.Members[9]
	m.Tell(step.Overlay, step.LinkDown{Peer: m.Neighbors.IDs[0]})
	c.Run(time.Millisecond)
	if c.settled() == nil {
		t.Fatal("no edge is half open")
	}
	c.await(c.config.Heartbeat+time.Second, c.settled)
}

func TestRevokedAndDepartedMembersAreDroppedAndRefused(t *testing.T) {
	c := newCluster(t, 0).grow(16)
	c.await(5*time.Second, c.settled)
	revoked, left := c.Members[0], c.Members[1]
	view := &step.View{Revoked: map[member.ID]bool{revoked.ID: true}, Members: []step.Member{{ID: left.ID, Left: true}}}
	for _, m := range c.Members[2:] {
		m.Tell(step.Overlay, view)
	}
	for _, wait := range []time.Duration{0, 20 * time.Second} {
		c.Run(wait)
		for _, m := range c.Members[2:] {
			if links := c.machines[m.ID].links(); slices.Contains(links, revoked.ID) || slices.Contains(links, left.ID) {
				t.Fatalf("after %v %s has a link to one of them", wait, m.Name)
			}
		}
	}
	c.await(time.Second, func() error { return c.settledAmong(c.Members[2:]) })
}

func TestInspect(t *testing.T) {
	c := newCluster(t, 0).grow(5)
	c.await(5*time.Second, c.settled)
	result := c.Members[0].Call(step.Overlay, step.Inspect{})
	c.Run(time.Millisecond)
	if s := result.Value.(Status); s.Root != c.Members[0].ID || len(s.Children) != 4 || s.TreeSize != 5 || s.Depth != 0 {
		t.Errorf("the root says %+v", s)
	}

	c.Members[0].Crash()
	c.Run(5 * time.Second)
	view := &step.View{}
	for _, id := range member.Sorted(c.machines) {
		view.Members = append(view.Members, step.Member{ID: id})
	}
	for _, m := range c.honest() {
		m.Tell(step.Overlay, view)
		c.Run(0)
		if root := c.Member(c.machines[m.ID].Status().Root); root == nil || !root.Up() || !root.Neighbors.Parent.IsZero() {
			t.Errorf("%s does not name the new root", m.Name)
		}
	}
}

func TestValidate(t *testing.T) {
	if err := DefaultConfig().Validate(); err != nil {
		t.Error(err)
	}
	for setting, spoil := range map[string]func(*Config){
		"degree":       func(c *Config) { c.Degree = 2 },
		"epsilon":      func(c *Config) { c.Epsilon = c.Degree },
		"climb":        func(c *Config) { c.Climb = math.NaN() },
		"max children": func(c *Config) { c.MaxChildren = 1 },
		"heartbeat":    func(c *Config) { c.Heartbeat = 0 },
		"suspect":      func(c *Config) { c.Suspect = c.Heartbeat },
		"repair":       func(c *Config) { c.Repair = -time.Second },
		"refresh":      func(c *Config) { c.Rest = c.Refresh - 1 },
	} {
		config := DefaultConfig()
		spoil(&config)
		if err := config.Validate(); err == nil || !strings.HasPrefix(err.Error(), setting) {
			t.Errorf("a bad %s gave: %v", setting, err)
		}
	}
}
