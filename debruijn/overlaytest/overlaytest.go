// Package overlaytest runs the de Bruijn overlay in the simulator, and judges it
// from the outside, for tests and experiments.
package overlaytest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/ring"
)

// Cluster is a simulated cluster on the de Bruijn overlay.
type Cluster struct {
	*sim.World
	Config debruijn.Config
	// Extend, if set, adds to or wraps a member's machines at each start.
	Extend func(machines step.Machines, env func(step.Proto) step.Env)
	// OnChart, if set, sees each chart that a Model draws.
	OnChart func(*debruijn.Chart)

	overlays map[member.ID]*debruijn.Machine
	model    *model
}

// New returns a cluster with no members, that tolerates one liar.
func New(seed uint64, config debruijn.Config) *Cluster {
	world := sim.New(sim.Config{Seed: seed, Overlay: member.DeBruijn, Faults: 1})
	return &Cluster{World: world, Config: config, overlays: map[member.ID]*debruijn.Machine{}}
}

// Join starts a member, with the first two that are up as its join addresses.
func (c *Cluster) Join() *sim.Member {
	m := c.Add(func(env func(step.Proto) step.Env) step.Machines {
		overlayEnv := env(step.Overlay)
		overlay := debruijn.New(overlayEnv, c.Config)
		c.overlays[overlayEnv.Self] = overlay
		machines := step.Machines{step.Overlay: overlay}
		if c.model == nil {
			machines[step.Directory] = directory.New(env(step.Directory), directory.Config{Name: overlayEnv.Self.String()})
			machines[step.Ring] = ring.New(env(step.Ring), c.Config.Suspect)
		}
		if c.Extend != nil {
			c.Extend(machines, env)
		}
		return machines
	})
	if c.model == nil {
		others := slices.DeleteFunc(c.Live(), func(other *sim.Member) bool { return other == m })
		m.Join(others[:min(len(others), 2)]...)
	}
	return m
}

// Grow starts n members at once, and waits until the overlay has settled.
func (c *Cluster) Grow(n int) error {
	for range n {
		c.Join()
	}
	return c.Settle(2 * time.Minute)
}

// Settle runs the world until Check passes, and returns its error after limit.
func (c *Cluster) Settle(limit time.Duration) (err error) {
	for end := c.Now() + limit; c.Now() < end; {
		c.Run(500 * time.Millisecond)
		if err = c.Check(); err == nil {
			break
		}
	}
	return err
}

// Any returns a random member that is up. There must be one.
func (c *Cluster) Any() *sim.Member {
	for {
		if m := c.Members[c.Rand.IntN(len(c.Members))]; m.Up() {
			return m
		}
	}
}

// Status is a member's own account of its place.
func (c *Cluster) Status(m *sim.Member) debruijn.Status { return c.overlays[m.ID].Status() }

// Groups returns the live members by the id of the group that each says it is in.
func (c *Cluster) Groups() map[string][]*sim.Member {
	groups := map[string][]*sim.Member{}
	for _, m := range c.Members {
		if m.Neighbors.InGroup {
			groups[m.Neighbors.Group] = append(groups[m.Neighbors.Group], m)
		}
	}
	return groups
}

// IDs returns the groups' ids in order.
func (c *Cluster) IDs() []string { return slices.Sorted(maps.Keys(c.Groups())) }

// Check says in what way the overlay has not settled, if any.
func (c *Cluster) Check() error {
	groups, ids := c.Groups(), c.IDs()
	if err := errors.Join(CheckCode(ids), CheckLevels(ids, c.Config.Shift())); err != nil {
		return err
	}
	for _, m := range c.Live() {
		status, mates := c.Status(m), groups[m.Neighbors.Group]
		switch {
		case status.Group == nil || !m.Neighbors.InGroup:
			return fmt.Errorf("%s is in no group", m.Name)
		case len(mates) > c.Config.MaxMembers || len(mates) < c.Config.MinMembers && len(ids) > 1:
			return fmt.Errorf("group %q has %d members", m.Neighbors.Group, len(mates))
		case status.Gaps > 0 || len(m.Neighbors.IDs) < len(mates)-1:
			return fmt.Errorf("%s lacks links", m.Name)
		}
		for _, g := range append(status.Related, status.Group) {
			actual := groups[g.Prefix.String()]
			if len(actual) != len(g.Members) || slices.ContainsFunc(actual, func(m *sim.Member) bool { return !g.Has(m.ID) }) {
				return fmt.Errorf("%s is wrong about group %q", m.Name, g.Prefix)
			}
		}
		for _, id := range m.Neighbors.IDs {
			if other := c.Member(id); !slices.Contains(other.Neighbors.IDs, m.ID) {
				return fmt.Errorf("%s lists %s, which does not list it", m.Name, other.Name)
			}
		}
	}
	return nil
}

// CheckCode says why sorted ids are not a complete prefix code, if they are not.
func CheckCode(ids []string) error {
	covered := 0.0
	for i, id := range ids {
		if i > 0 && strings.HasPrefix(id, ids[i-1]) {
			return fmt.Errorf("groups %q and %q overlap", ids[i-1], id)
		}
		covered += 1 / float64(uint64(1)<<len(id))
	}
	if covered != 1 {
		return fmt.Errorf("the groups cover %v of the key space", covered)
	}
	return nil
}

// CheckLevels names two linked groups among sorted ids that are more than one
// level apart, if there are any.
func CheckLevels(ids []string, shift int) error {
	for _, from := range ids {
		rest := from[min(shift, len(from)):]
		at, _ := slices.BinarySearch(ids, rest)
		if at > 0 && strings.HasPrefix(rest, ids[at-1]) {
			at--
		}
		for _, to := range ids[at:] {
			if !strings.HasPrefix(to, rest) && !strings.HasPrefix(rest, to) {
				break
			}
			if len(to) > len(from)+1 || len(from) > len(to)+1 {
				return fmt.Errorf("linked groups %q and %q are more than a level apart", from, to)
			}
		}
	}
	return nil
}
