package daemon

import (
	"context"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/p2p"
)

const nameWait = 2 * time.Second

// Cluster is what this member knows of the cluster: the last notes that its machines told
// everyone. Reading it asks no machine, so it answers under any load.
type Cluster struct {
	view       watched[*step.View]
	neighbors  atomic.Pointer[step.Neighbors]
	replicas   atomic.Pointer[step.Replicas]
	conflict   atomic.Pointer[step.Conflict]
	recovering atomic.Bool
	peerIDs    sync.Map // member.ID → string
}

// Neighbors lists this member's neighbors.
func (c *Cluster) Neighbors() []member.ID { return c.neighbors.Load().IDs }

// Epochs is pBFT's last note of who the replicas are, and who they were.
func (c *Cluster) Epochs() step.Replicas { return *c.replicas.Load() }

// View is the directory's last view. Once Start has returned, it includes this member.
func (c *Cluster) View() *step.View {
	view, _ := c.view.get()
	return view
}

func (c *Cluster) awaitFirstView(ctx context.Context) error {
	for view, changed := c.view.get(); view == nil; view, changed = c.view.get() {
		if !receive(ctx, changed) {
			return context.Cause(ctx)
		}
	}
	return nil
}

// Members lists every member that this one has heard of, by name.
func (c *Cluster) Members() []client.Member {
	view, replicas := c.View(), c.Replicas()
	members := make([]client.Member, len(view.Members))
	for i, m := range view.Members {
		members[i] = client.Member{
			Name: m.Name, PeerID: c.PeerID(m.ID), State: stateOf(m), Replica: slices.Contains(replicas, m.ID),
			Addresses: append([]string{}, m.Addrs...), Tags: maps.Clone(m.Tags),
		}
		if !m.Live {
			continue
		}
		members[i].Degree = len(view.Links[i])
		if !m.Parent.IsZero() {
			members[i].Parent = new(c.NameOf(m.Parent))
		}
		if m.InGroup {
			members[i].Group = &m.Group
		}
	}
	slices.SortFunc(members, func(a, b client.Member) int { return text.CompareNames(a.Name, b.Name) })
	return members
}

func stateOf(m step.Member) string {
	switch {
	case m.Revoked:
		return client.Revoked
	case m.Left:
		return client.Left
	case m.Live:
		return client.Alive
	}
	return client.Down
}

// NameOf returns a member's name, or its peer id if it has not been heard of.
func (c *Cluster) NameOf(id member.ID) string {
	if m := c.View().Lookup(id); m != nil {
		return m.Name
	}
	return p2p.PeerID(id).String()
}

// NamesOf returns the names, sorted. The result is never nil.
func (c *Cluster) NamesOf(ids []member.ID) []string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = c.NameOf(id)
	}
	slices.SortFunc(names, text.CompareNames)
	return names
}

// awaitName is NameOf for the source of a message, whose record may be just behind the
// message. It waits for that record until nameWait after the delivery.
func (c *Cluster) awaitName(ctx context.Context, id member.ID, delivered time.Time) string {
	for {
		view, changed := c.view.get()
		if m := view.Lookup(id); m != nil {
			return m.Name
		}
		if age := time.Since(delivered); age < 0 || age >= nameWait || ctx.Err() != nil {
			return c.PeerID(id)
		}
		select {
		case <-changed:
		case <-time.After(nameWait / 8):
		}
	}
}

// PeerID is the form of a key that users see. Base 58 is slow to write, and the
// log needs it for every batch.
func (c *Cluster) PeerID(id member.ID) string {
	text, ok := c.peerIDs.Load(id)
	if !ok {
		text = p2p.PeerID(id).String()
		c.peerIDs.Store(id, text)
	}
	return text.(string)
}

// Resolve finds a member by name or peer id. A peer id need not be in the
// directory, as that of a replica that never started is not.
func (c *Cluster) Resolve(name string) (member.ID, error) {
	if id, ok := p2p.ParsePeerID(name); ok {
		return id, nil
	}
	for _, m := range c.View().Members {
		if m.Name == name {
			return m.ID, nil
		}
	}
	return member.ID{}, errs.WithHint(errs.Errorf(client.ErrInvalid, "no member is called %q", name), "`peerctl members` lists them")
}

// Replicas lists the replicas of the current epoch.
func (c *Cluster) Replicas() []member.ID {
	sets := c.replicas.Load().Sets
	return sets[len(sets)-1]
}

// MissingReplicas lists the replicas that are not live.
func (c *Cluster) MissingReplicas() []member.ID {
	view := c.View()
	return slices.DeleteFunc(slices.Clone(c.Replicas()), func(id member.ID) bool {
		m := view.Lookup(id)
		return m != nil && m.Live
	})
}

// QuorumProblem says which replicas are missing, if too many are, or returns "".
func (c *Cluster) QuorumProblem() string {
	if c.replicas.Load().Behind {
		return "no quorum yet: this member is catching up with the ordered log, to learn who the replicas are"
	}
	replicas, missing := c.Replicas(), c.MissingReplicas()
	live, quorum := len(replicas)-len(missing), member.Quorum(len(replicas))
	if live >= quorum {
		return ""
	}
	return fmt.Sprintf("no quorum: %d of %d replicas are within reach, and reliable and ordered broadcasts need %d (missing: %s)",
		live, len(replicas), quorum, strings.Join(c.NamesOf(missing), ", "))
}

func (c *Cluster) conflictStatus() *client.Conflict {
	fork := c.conflict.Load()
	if fork == nil {
		return nil
	}
	return &client.Conflict{
		Epoch: fork.Epoch, Height: fork.Height, Stopped: fork.Halts, Past: fork.Past,
		Evidence: base64.StdEncoding.EncodeToString(fork.Evidence),
	}
}

// watched is a value whose changes can be waited for.
type watched[T any] struct {
	mu      sync.Mutex
	value   T
	changed chan struct{}
}

func (w *watched[T]) get() (value T, changed <-chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.changed == nil {
		w.changed = make(chan struct{})
	}
	return w.value, w.changed
}

func (w *watched[T]) set(value T) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.changed != nil {
		close(w.changed)
	}
	w.value, w.changed = value, nil
}
