package daemon

import (
	"fmt"
	"slices"
	"strings"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/member"
)

type findings []client.Finding

func (f *findings) add(check, level, format string, args ...any) {
	*f = append(*f, client.Finding{Check: check, Level: level, Detail: fmt.Sprintf(format, args...)})
}

// Diagnose explains what keeps this member from joining, or degrades it.
func (d *Daemon) Diagnose() []client.Finding {
	var f findings
	s := d.Status()
	if s.Ready {
		f.add("overlay", client.Fine, "joined; live members: %d, neighbors: %d", s.Members, len(s.Neighbors))
	}
	if s.PBFT.HasQuorum {
		f.add("quorum", client.Fine, "enough of the replicas are live: it takes %d of %d", s.PBFT.Quorum, len(s.PBFT.Replicas))
	}
	for _, problem := range s.Problems {
		f.add("status", client.Problem, "%s", problem)
	}
	if s.Misbehave != "" {
		f.add("status", client.Problem, "this member misbehaves on purpose (%s): remove that setting", s.Misbehave)
	}
	if tolerated := member.Tolerated(len(s.PBFT.Replicas)); tolerated < s.Faults && s.Members > len(s.PBFT.Replicas) {
		f.add("quorum", client.Warning, "the replicas tolerate %d faults, and %d replicas would tolerate %d: `peerctl replicas add NAME`",
			tolerated, 3*s.Faults+1, s.Faults)
	}
	d.diagnoseJoins(&f, s.Ready && len(s.Neighbors) > 0)
	d.diagnoseMembers(&f)
	return f
}

func (d *Daemon) diagnoseJoins(f *findings, joined bool) {
	level := client.Problem
	if joined {
		level = client.Warning // the address matters again only if all its neighbors go
	}
	for _, join := range d.Host.Joins() {
		switch {
		case join.Err != nil:
			f.add("join", level, "%s: %v", join.Address, join.Err)
		case join.Tried:
			f.add("join", client.Fine, "%s answered", join.Address)
		default:
			f.add("join", client.Warning, "%s has not answered yet", join.Address)
		}
	}
}

func (d *Daemon) diagnoseMembers(f *findings) {
	replicas := d.Cluster.Replicas()
	for _, m := range d.Cluster.View().Members {
		switch err := d.Host.Unreachable(m.ID); {
		case !m.Live && slices.Contains(replicas, m.ID):
			f.add("members", client.Problem, "the replica %s is %s%s", m.Name, stateOf(m), dialFailure(err))
		case stateOf(m) == client.Down:
			f.add("members", client.Warning, "%s is down%s", m.Name, dialFailure(err))
		case m.Live && err != nil:
			f.add("members", client.Warning, "%s is live%s; open its port, or give it --announce", m.Name, dialFailure(err))
		}
		if name, _, clashes := strings.Cut(m.Name, "~"); clashes && m.Live {
			f.add("members", client.Warning, "two members are called %s: rename or revoke one", name)
		}
	}
}

func dialFailure(err error) string {
	if err == nil {
		return ""
	}
	return fmt.Sprintf(", and cannot be dialled: %v", err)
}
