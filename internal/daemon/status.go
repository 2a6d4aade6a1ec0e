package daemon

import (
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/version"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/p2p"
)

// lossNotice is how long after a start a loss of data counts as a problem.
const lossNotice = 10 * time.Minute

// Status describes the member now.
func (d *Daemon) Status() client.Status {
	routes := Inspect[broadcast.Status](d.Machines, step.Broadcast)
	order := Inspect[pbft.Status](d.Machines, step.PBFT)
	view, place, usage := d.Cluster.View(), d.Cluster.neighbors.Load(), d.store.Usage()
	live, links := view.LiveGraph()
	replicas, unready, noQuorum := d.Cluster.Replicas(), d.Health.Unjoined(), d.Cluster.QuorumProblem()
	s := client.Status{
		Name: d.Config.Name, PeerID: d.Cluster.PeerID(d.Identity.ID()), Cluster: d.ClusterID(), Version: version.String(),
		Ready: unready == "", Revoked: d.Health.revoked(), Overlay: d.overlay(), Members: len(live), Neighbors: d.Cluster.NamesOf(place.IDs),
		Ring:   d.Cluster.NamesOf(place.Ring),
		Faults: d.Identity.Cluster.Faults, FaultsTolerated: d.faultsTolerated(routes.Tolerated), Flooding: routes.Flooding,
		PBFT: client.PBFTStatus{
			Epoch: order.Epoch, View: order.View, Primary: d.Cluster.NameOf(order.Primary), Committed: order.Committed, Height: order.Height,
			Replicas: d.Cluster.NamesOf(replicas), Quorum: member.Quorum(len(replicas)), HasQuorum: noQuorum == "",
			Recovering: order.Recovering, AwaitsLocks: d.Health.AwaitsLocks(), Conflict: d.Cluster.conflictStatus(),
		},
		Log:       client.LogStatus{Cursor: usage.Last, Trimmed: usage.Trimmed, Bytes: usage.Bytes},
		Addresses: d.Host.Addrs(), Misbehave: d.Config.Misbehave, Uptime: d.now().Round(time.Millisecond).Seconds(),
		Handlers: d.handlers.status(), Counters: d.counters.snapshot(),
	}
	for i, adjacent := range links {
		above, _ := slices.BinarySearch(adjacent, i)
		s.Links += len(adjacent) - above
	}
	if !place.Parent.IsZero() {
		s.Parent = new(d.Cluster.NameOf(place.Parent))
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
	mdns := d.Host.MDNS()
	if s.MDNS = mdns.State; mdns.State == p2p.MDNSFailed {
		s.Problems = append(s.Problems, "mDNS does not work: "+mdns.Err.Error())
	}
	if routes.BuilderError != "" {
		s.Problems = append(s.Problems, "the optimal route builder stands in for the configured one: "+routes.BuilderError)
	}
	if Inspect[directory.Status](d.Machines, step.Directory).Duplicate {
		s.Problems = append(s.Problems, "duplicate identity: another peerd runs with this member's key; stop one of them")
	}
	if loss := d.store.Loss(); loss != nil && (order.Recovering || d.now() < lossNotice) {
		s.Problems = append(s.Problems, loss.Error())
	}
	s.Problems = append(s.Problems, d.mender.problems()...)
	for _, h := range s.Handlers {
		if h.Failing != "" {
			s.Problems = append(s.Problems, fmt.Sprintf("the handler %s is failing: %s", h.Name, h.Failing))
		}
	}
	s.Problems = slices.DeleteFunc(s.Problems, func(p string) bool { return p == "" })
	return s
}

// ClusterID identifies the cluster, in hexadecimal.
func (d *Daemon) ClusterID() string { return hex.EncodeToString(d.Identity.Cluster.ID[:]) }

// faultsTolerated lowers the routes' figure for a member with too few neighbors. The routes
// cover only the members that it sees, and those neighbors may be hiding the rest.
func (d *Daemon) faultsTolerated(byRoutes int) int {
	if place := d.Cluster.neighbors.Load(); place.TooFew {
		return max(min(byRoutes, len(place.IDs)-1), 0)
	}
	return byRoutes
}

func (d *Daemon) overlay() string {
	if d.Config.Overlay.Topology != "" {
		return "fixed"
	}
	return d.Identity.Cluster.Overlay
}
