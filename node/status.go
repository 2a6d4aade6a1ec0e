package node

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/version"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/p2p"
)

const (
	revokedProblem  = "this member has been revoked: join again with a new token and an empty home"
	diskFullProblem = "the disk is full: free some space, and the member carries on"
)

// lossNotice is how long after a start a loss of data counts as a problem.
const lossNotice = 10 * time.Minute

// Status describes the member now.
func (n *Node) Status() Status {
	routes := inspect[broadcast.Status](n, step.Broadcast)
	order := inspect[pbft.Status](n, step.PBFT)
	view, place, usage := n.currentView(), n.neighbors.Load(), n.store.Usage()
	live, links := view.LiveGraph()
	replicas, unready, noQuorum := n.currentReplicas(), n.unready(), n.quorumProblem()
	s := Status{
		Name: n.config.Name, PeerID: n.peerID(n.identity.ID()), Cluster: n.ClusterID(), Version: version.String(),
		Ready: unready == "", Revoked: n.revoked(), Overlay: n.overlay(), Members: len(live), Neighbors: n.namesOf(place.IDs),
		Ring:   n.namesOf(place.Ring),
		Faults: n.identity.Cluster.Faults, FaultsTolerated: n.faultsTolerated(routes.Tolerated), Flooding: routes.Flooding,
		PBFT: PBFTStatus{
			Epoch: order.Epoch, View: order.View, Primary: n.nameOf(order.Primary), Committed: order.Committed, Height: order.Height,
			Replicas: n.namesOf(replicas), Quorum: member.Quorum(len(replicas)), HasQuorum: noQuorum == "",
			Recovering: order.Recovering, AwaitsLocks: n.awaitsLocks(), Conflict: n.conflictStatus(),
		},
		Log:       LogStatus{Cursor: usage.Last, Trimmed: usage.Trimmed, Bytes: usage.Bytes},
		Addresses: n.host.Addrs(), Misbehave: n.config.Misbehave, Uptime: n.now().Round(time.Millisecond).Seconds(),
		Handlers: n.handlerStatus(), Counters: n.counters.snapshot(),
	}
	for i, adjacent := range links {
		above, _ := slices.BinarySearch(adjacent, i)
		s.Links += len(adjacent) - above
	}
	if !place.Parent.IsZero() {
		s.Parent = new(n.nameOf(place.Parent))
	}
	if place.InGroup {
		s.Group = &place.Group
	}
	s.Problems = []string{unready, conflictProblem(s.PBFT.Conflict), noQuorum}
	if noQuorum == "" || order.Recovering {
		s.Problems = append(s.Problems, orderProblem(order))
	}
	if s.PBFT.AwaitsLocks {
		s.Problems = append(s.Problems, locksProblem)
	}
	if routes.Flooding && s.Ready && routes.Tolerated < s.Faults {
		s.Problems = append(s.Problems, fmt.Sprintf("the links tolerate %d faulty relays, not %d, so broadcasts are flooded", routes.Tolerated, s.Faults))
	}
	mdns := n.host.MDNS()
	if s.MDNS = mdns.State; mdns.State == p2p.MDNSFailed {
		s.Problems = append(s.Problems, "mDNS does not work: "+mdns.Err.Error())
	}
	if routes.BuilderError != "" {
		s.Problems = append(s.Problems, "the optimal route builder stands in for the configured one: "+routes.BuilderError)
	}
	if inspect[directory.Status](n, step.Directory).Duplicate {
		s.Problems = append(s.Problems, "duplicate identity: another peerd runs with this member's key; stop one of them")
	}
	if loss := n.store.Loss(); loss != nil && (order.Recovering || n.now() < lossNotice) {
		s.Problems = append(s.Problems, loss.Error())
	}
	s.Problems = append(s.Problems, n.mending.problems()...)
	for _, h := range s.Handlers {
		if h.Failing != "" {
			s.Problems = append(s.Problems, fmt.Sprintf("the handler %s is failing: %s", h.Name, h.Failing))
		}
	}
	s.Problems = slices.DeleteFunc(s.Problems, func(p string) bool { return p == "" })
	return s
}

// faultsTolerated lowers the routes' figure for a member with too few neighbors. The routes
// cover only the members that it sees, and those neighbors may be hiding the rest.
func (n *Node) faultsTolerated(byRoutes int) int {
	if place := n.neighbors.Load(); place.TooFew {
		return max(min(byRoutes, len(place.IDs)-1), 0)
	}
	return byRoutes
}

// ClusterID identifies the cluster, in hexadecimal.
func (n *Node) ClusterID() string { return hex.EncodeToString(n.identity.Cluster.ID[:]) }

func (n *Node) overlay() string {
	if n.config.Overlay.Topology != "" {
		return "fixed"
	}
	return n.identity.Cluster.Overlay
}

// WaitReady returns once Status would say Ready.
func (n *Node) WaitReady(ctx context.Context) error {
	for n.unready() != "" {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return errs.Errorf(ended(ctx), "not ready: %s", n.unready())
		case <-n.Done():
			return n.Err()
		}
	}
	return nil
}

// unready says why the member is not ready, or returns "".
func (n *Node) unready() string {
	view, place := n.currentView(), n.neighbors.Load()
	self, _ := view.Index(n.identity.ID())
	expected := func(m step.Member) bool { return m.ID != n.identity.ID() && m.Present() }
	switch {
	case n.revoked():
		return revokedProblem
	case n.store.Full():
		return diskFullProblem
	case len(place.IDs) == 0 && slices.ContainsFunc(view.Members, expected):
		return "cut off: it has no neighbors" + n.failedDials(view)
	case place.Unready != "" && len(place.IDs) == 0:
		return "not joined: " + place.Unready + n.failedDials(view)
	case place.TooFew:
		return "cut off: it " + place.Unready + n.failedDials(view)
	case place.Unready != "":
		return "joining: " + place.Unready
	case len(place.IDs) > 0 && len(view.Links[self]) == 0:
		return "joining: its links are not in the directory yet"
	}
	return ""
}

// revoked also believes the members that turn this one away, but only while no
// other lets it in: a refusal by an earlier release carries no proof.
func (n *Node) revoked() bool {
	return n.currentView().IsRevoked(n.identity.ID()) || n.host.TurnedAway()
}

// failedDials lists a few recent failures to connect, as the end of a sentence.
func (n *Node) failedDials(view *step.View) string {
	const shown = 4
	var failures []string
	if mdns := n.host.MDNS(); mdns.Err != nil && mdns.State != p2p.MDNSFailed {
		failures = append(failures, fmt.Sprintf("; mDNS: %v", mdns.Err))
	}
	for _, join := range n.host.Joins() {
		if join.Err != nil {
			failures = append(failures, fmt.Sprintf("; join address %s: %v", join.Address, join.Err))
		}
	}
	for _, m := range view.Members {
		if err := n.host.Unreachable(m.ID); err != nil && !m.Revoked {
			failures = append(failures, fmt.Sprintf("; %s: %v", m.Name, err))
		}
	}
	return strings.Join(failures[:min(len(failures), shown)], "")
}

func (n *Node) currentReplicas() []member.ID {
	sets := n.replicas.Load().Sets
	return sets[len(sets)-1]
}

func (n *Node) missingReplicas() []member.ID {
	view := n.currentView()
	return slices.DeleteFunc(slices.Clone(n.currentReplicas()), func(id member.ID) bool {
		m := view.Lookup(id)
		return m != nil && m.Live
	})
}

// quorumProblem says which replicas are missing, if too many are, or returns "".
func (n *Node) quorumProblem() string {
	if n.replicas.Load().Behind {
		return "no quorum yet: this member is catching up with the ordered log, to learn who the replicas are"
	}
	replicas, missing := n.currentReplicas(), n.missingReplicas()
	live, quorum := len(replicas)-len(missing), member.Quorum(len(replicas))
	if live >= quorum {
		return ""
	}
	return fmt.Sprintf("no quorum: %d of %d replicas are within reach, and reliable and ordered broadcasts need %d (missing: %s)",
		live, len(replicas), quorum, strings.Join(n.namesOf(missing), ", "))
}

// holdUp says why a broadcast has not been accepted.
func (n *Node) holdUp(g step.Guarantee) string {
	switch noQuorum := n.quorumProblem(); {
	case n.store.Full():
		return n.unready()
	case g == step.Signed:
		return "the disk or the neighbors are not keeping up"
	case noQuorum != "":
		return noQuorum
	case g == step.Ordered:
		if stalled := inspect[pbft.Status](n, step.PBFT).Stalled; stalled != "" {
			return "no quorum of replicas has committed it: " + stalled
		}
	}
	return "no quorum of replicas has answered"
}
