package localcluster

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/machine/fixed"
)

const (
	// statusTimeout is how long a member may take to answer, paused for one.
	statusTimeout = 3 * time.Second
	// settleLimit is how long to wait, once all are ready, for all to see one graph.
	settleLimit = 5 * time.Second
	waveLimit   = 20 * time.Second
)

// MemberStatus is one member of a local cluster.
type MemberStatus struct {
	Name    string `json:"name"`
	Home    string `json:"home"`
	Running bool   `json:"running"`
	Pid     int    `json:"pid,omitempty"`
	Ready   bool   `json:"ready"`
	// Status is nil if the member did not answer.
	Status *client.Status `json:"status,omitempty"`
}

// Status asks the named members for theirs.
func (c *Cluster) Status(ctx context.Context, names ...string) []MemberStatus {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	all := make([]MemberStatus, len(names))
	var asking sync.WaitGroup
	for i, name := range names {
		m := &all[i]
		m.Name, m.Home = name, c.Home(name)
		if m.Pid, m.Running = c.Pid(name); !m.Running {
			continue
		}
		asking.Go(func() {
			member := client.New(m.Home)
			defer member.Close()
			if status, err := member.Status(ctx); err == nil {
				m.Status, m.Ready = &status, status.Ready
			}
		})
	}
	asking.Wait()
	return all
}

func (c *Cluster) awaitAPI(ctx context.Context, p *process) error {
	for c.Status(ctx, p.name)[0].Status == nil {
		if err := errors.Join(c.failure(p), pause.For(ctx, 10*time.Millisecond)); err != nil {
			return err
		}
	}
	return nil
}

// awaitWave gives the members started so far a while to take their places. In a
// fixed topology, some cannot until later ones have started.
func (c *Cluster) awaitWave(ctx context.Context, started []*process, total int) error {
	giveUp := time.Now().Add(waveLimit)
	for ready := 0; ready < len(started) && time.Now().Before(giveUp); {
		p := started[ready]
		if m := c.Status(ctx, p.name)[0]; m.Ready || m.Status != nil && c.Fixed {
			if ready++; c.Progress != nil {
				c.Progress(ready, total)
			}
		} else if err := errors.Join(c.failure(p), pause.For(ctx, 100*time.Millisecond)); err != nil {
			return err
		}
	}
	return nil
}

// awaitReady waits until the named members are ready, and then a little longer
// for every running member to see the same, whole graph.
func (c *Cluster) awaitReady(ctx context.Context, names []string, started []*process) error {
	var waiting []MemberStatus
	for lastUnready := time.Now(); ; {
		running := c.Running()
		all := c.Status(ctx, slices.Compact(slices.Sorted(slices.Values(slices.Concat(running, names))))...)
		if ctx.Err() != nil {
			return c.notReady(waiting, ctx.Err())
		}
		if len(names) == 1 && slices.ContainsFunc(all, func(m MemberStatus) bool { return m.Name == names[0] && m.Revoked() }) {
			return fmt.Errorf("%s has been revoked, so it cannot rejoin: add another with `peerctl cluster add`", names[0])
		}
		all = slices.DeleteFunc(all, MemberStatus.Revoked)
		waiting = slices.DeleteFunc(slices.Clone(all), func(m MemberStatus) bool {
			return !slices.Contains(names, m.Name) || m.Ready || m.Status != nil && !c.hasCompany(m.Name, all)
		})
		if c.Progress != nil {
			c.Progress(len(names)-len(waiting), len(names))
		}
		if len(waiting) > 0 {
			lastUnready = time.Now()
		} else if c.settled(all) || time.Since(lastUnready) > settleLimit {
			return nil
		}
		for _, p := range started {
			if err := c.failure(p); err != nil {
				return err
			}
		}
		_ = pause.For(ctx, time.Duration(20+5*len(all))*time.Millisecond) // the next round notices the end
	}
}

// Revoked reports whether the member answered that it is revoked.
func (m MemberStatus) Revoked() bool { return m.Status != nil && m.Status.Revoked }

// adjacent reports whether two members may be neighbors.
func (c *Cluster) adjacent(a, b string) bool {
	if c.topology == nil {
		return a != b
	}
	i, _ := c.topology.Index(strings.TrimPrefix(a, fixed.NamePrefix))
	j, _ := c.topology.Index(strings.TrimPrefix(b, fixed.NamePrefix))
	return slices.Contains(c.topology.Links[i], j)
}

// hasCompany is false for a member that cannot be ready until another is started.
func (c *Cluster) hasCompany(name string, all []MemberStatus) bool {
	return slices.ContainsFunc(all, func(other MemberStatus) bool { return c.adjacent(name, other.Name) })
}

// settled reports whether every member sees every other, and all the links that
// there are or, in a fixed topology, should be.
func (c *Cluster) settled(all []MemberStatus) bool {
	ends := 0
	for _, m := range all {
		if m.Status == nil {
			return false
		}
		if c.topology == nil {
			ends += len(m.Status.Neighbors)
		}
		for _, other := range all {
			if c.topology != nil && c.adjacent(m.Name, other.Name) {
				ends++
			}
		}
	}
	return !slices.ContainsFunc(all, func(m MemberStatus) bool { return 2*m.Status.Links != ends || m.Status.Members != len(all) })
}

func (c *Cluster) notReady(waiting []MemberStatus, cause error) error {
	if len(waiting) == 0 || !errors.Is(cause, context.DeadlineExceeded) {
		return cause
	}
	m, why := waiting[0], "it does not answer"
	if m.Status != nil {
		why = strings.Join(append([]string{fmt.Sprintf("it sees %d members", m.Status.Members)}, m.Status.Problems...), "; ")
	}
	return fmt.Errorf("%d members were not ready in time, such as %s: %s\nIts log is %s", len(waiting), m.Name, why, filepath.Join(m.Home, logFile))
}
