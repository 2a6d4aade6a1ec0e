package pbft

import (
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/wire/pbftpb"
)

// ShrinkQuorum breaks the protocol: two quorums need no longer share an honest replica.
func ShrinkQuorum(m *Machine) {
	m.quorumOf = func(replicas int) int { return max(member.Quorum(replicas)-1, 1) }
}

// SignNewView lets a test play a lying primary.
func SignNewView(primary *member.Identity, pb *pbftpb.NewView) {
	pb.Signature = primary.Sign(kindNewView, newViewStatement(pb))
}

// Limits that the tests press against.
const (
	Lookahead       = lookahead
	MaxWaitingCalls = maxWaitingCalls
)

// Held is the number of unexecuted blocks in memory.
func (m *Machine) Held() int { return len(m.blocks) + len(m.catchUp.run) }
