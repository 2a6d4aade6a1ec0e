package daemon

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/p2p"
)

const (
	revokedProblem  = "this member has been revoked: join again with a new token and an empty home"
	diskFullProblem = "the disk is full: free some space, and the member carries on"
	locksProblem    = "this replica certifies no new key or payment until other replicas have handed it the ledger's locks: " +
		"start those of this epoch and the last or, if they are gone for good, run `peerctl replicas resume` here"

	// RecoveryAdvice ends the problem of a replica that has lost part of the ordered log.
	RecoveryAdvice = "start the members that hold the rest, or if none is left, run `peerctl replicas resume`"
)

// Health says in words what keeps this member from working.
type Health struct {
	*base
	cluster  *Cluster
	machines *Machines
}

// Unready says why broadcasts under a guarantee cannot reach or leave this member,
// and is empty if they can. It asks no machine, so it answers under any load.
func (h *Health) Unready(g client.Guarantee) []string {
	reasons := []string{h.Unjoined()}
	if g != client.Signed {
		reasons = append(reasons, h.cluster.QuorumProblem())
	}
	if g != client.Signed && g != client.Reliable {
		if c := h.cluster.conflictStatus(); c != nil && c.Stopped {
			reasons = append(reasons, conflictProblem(c))
		}
		if h.cluster.recovering.Load() {
			reasons = append(reasons, "this replica has lost part of the ordered log: "+RecoveryAdvice)
		}
	}
	return slices.DeleteFunc(reasons, func(reason string) bool { return reason == "" })
}

// WaitReady returns once Status would say Ready.
func (h *Health) WaitReady(ctx context.Context) error {
	for h.Unjoined() != "" {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return errs.Errorf(Ended(ctx), "not ready: %s", h.Unjoined())
		case <-h.Done():
			return h.Err()
		}
	}
	return nil
}

// Unjoined says why even a Signed broadcast cannot reach or leave this member, or returns "".
func (h *Health) Unjoined() string {
	view, place := h.cluster.View(), h.cluster.neighbors.Load()
	self, _ := view.Index(h.Identity.ID())
	expected := func(m step.Member) bool { return m.ID != h.Identity.ID() && m.Present() }
	switch {
	case h.revoked():
		return revokedProblem
	case h.store.Full():
		return diskFullProblem
	case len(place.IDs) == 0 && slices.ContainsFunc(view.Members, expected):
		return "cut off: it has no neighbors" + h.failedDials(view)
	case place.Unready != "" && len(place.IDs) == 0:
		return "not joined: " + place.Unready + h.failedDials(view)
	case place.TooFew:
		return "cut off: it " + place.Unready + h.failedDials(view)
	case place.Unready != "":
		return "joining: " + place.Unready
	case len(place.IDs) > 0 && len(view.Links[self]) == 0:
		return "joining: its links are not in the directory yet"
	}
	return ""
}

// revoked reports whether the authority has cut this member off. It may never receive the
// revocation, so it also believes the members that refuse it as revoked. An earlier release
// sends no proof with its refusal, so it believes those only while no other member lets it in.
func (h *Health) revoked() bool {
	return h.cluster.View().IsRevoked(h.Identity.ID()) || h.Host.TurnedAway()
}

// failedDials lists a few recent failures to connect, as the end of a sentence.
func (h *Health) failedDials(view *step.View) string {
	const shown = 4
	var failures []string
	if mdns := h.Host.MDNS(); mdns.Err != nil && mdns.State != p2p.MDNSFailed {
		failures = append(failures, fmt.Sprintf("; mDNS: %v", mdns.Err))
	}
	for _, join := range h.Host.Joins() {
		if join.Err != nil {
			failures = append(failures, fmt.Sprintf("; join address %s: %v", join.Address, join.Err))
		}
	}
	for _, m := range view.Members {
		if err := h.Host.Unreachable(m.ID); err != nil && !m.Revoked {
			failures = append(failures, fmt.Sprintf("; %s: %v", m.Name, err))
		}
	}
	return strings.Join(failures[:min(len(failures), shown)], "")
}

// HoldUp says why a broadcast has not been accepted.
func (h *Health) HoldUp(g step.Guarantee) string {
	switch noQuorum := h.cluster.QuorumProblem(); {
	case h.store.Full():
		return h.Unjoined()
	case g == step.Signed:
		return "the disk or the neighbors are not keeping up"
	case noQuorum != "":
		return noQuorum
	case g == step.Ordered:
		if stalled := Inspect[pbft.Status](h.machines, step.PBFT).Stalled; stalled != "" {
			return "no quorum of replicas has committed it: " + stalled
		}
	}
	return "no quorum of replicas has answered"
}

func conflictProblem(c *client.Conflict) string {
	switch {
	case c == nil || c.Past:
		return ""
	case c.Stopped:
		return fmt.Sprintf("the ordered log has forked, at block %d or before, and this member has stopped ordering: "+
			"if the others hold the history to keep, stop this one and move its data away", c.Height)
	}
	return fmt.Sprintf("the replicas of epoch %d have signed a second history, which this member does not follow: "+
		"look for members that say that they have stopped ordering, and restart this one when none is left", c.Epoch)
}

// orderProblem says why the ordered log stands still here, or returns "".
func orderProblem(order pbft.Status) string {
	switch {
	case order.Stalled == "" || order.Stalled == pbft.ErrConflict.Error():
		return ""
	case order.Recovering:
		return "the ordered log is stalled: " + order.Stalled + "; " + RecoveryAdvice
	}
	return "the ordered log is stalled: " + order.Stalled
}

// AwaitsLocks reports whether this member is a replica that lacks the ledger's locks.
func (h *Health) AwaitsLocks() bool {
	return h.machines.Runs(step.Ledger) && Inspect[ledger.Status](h.machines, step.Ledger).AwaitsLocks
}
