package node

import (
	"fmt"
	"slices"
	"strings"

	"github.com/peerd/peerd/internal/core/member"
)

type findings []Finding

func (f *findings) add(check, level, format string, args ...any) {
	*f = append(*f, Finding{Check: check, Level: level, Detail: fmt.Sprintf(format, args...)})
}

// Diagnose explains what keeps this member from joining, or degrades it.
func (n *Node) Diagnose() []Finding {
	var f findings
	s := n.Status()
	if s.Ready {
		f.add("overlay", Fine, "joined; live members: %d, neighbors: %d", s.Members, len(s.Neighbors))
	}
	if s.PBFT.HasQuorum {
		f.add("quorum", Fine, "enough of the replicas are live: it takes %d of %d", s.PBFT.Quorum, len(s.PBFT.Replicas))
	}
	for _, problem := range s.Problems {
		f.add("status", Problem, "%s", problem)
	}
	if s.Misbehave != "" {
		f.add("status", Problem, "this member misbehaves on purpose (%s): remove that setting", s.Misbehave)
	}
	if tolerated := member.Tolerated(len(s.PBFT.Replicas)); tolerated < s.Faults && s.Members > len(s.PBFT.Replicas) {
		f.add("quorum", Warning, "the replicas tolerate %d faults, and %d replicas would tolerate %d: `peerctl replicas add NAME`",
			tolerated, 3*s.Faults+1, s.Faults)
	}
	n.diagnoseJoins(&f, s.Ready && len(s.Neighbors) > 0)
	n.diagnoseMembers(&f)
	return f
}

func (n *Node) diagnoseJoins(f *findings, joined bool) {
	level := Problem
	if joined {
		level = Warning // the address matters again only if all its neighbors go
	}
	for _, join := range n.host.Joins() {
		switch {
		case join.Err != nil:
			f.add("join", level, "%s: %v", join.Address, join.Err)
		case join.Tried:
			f.add("join", Fine, "%s answered", join.Address)
		default:
			f.add("join", Warning, "%s has not answered yet", join.Address)
		}
	}
}

func (n *Node) diagnoseMembers(f *findings) {
	replicas := n.currentReplicas()
	for _, m := range n.currentView().Members {
		switch err := n.host.Unreachable(m.ID); {
		case !m.Live && slices.Contains(replicas, m.ID):
			f.add("members", Problem, "the replica %s is %s%s", m.Name, stateOf(m), dialFailure(err))
		case stateOf(m) == Down:
			f.add("members", Warning, "%s is down%s", m.Name, dialFailure(err))
		case m.Live && err != nil:
			f.add("members", Warning, "%s is live%s; open its port, or give it --announce", m.Name, dialFailure(err))
		}
		if name, _, clashes := strings.Cut(m.Name, "~"); clashes && m.Live {
			f.add("members", Warning, "two members are called %s: rename or revoke one", name)
		}
	}
}

func dialFailure(err error) string {
	if err == nil {
		return ""
	}
	return fmt.Sprintf(", and cannot be dialled: %v", err)
}
