package pbft

import (
	"bytes"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// ShrinkQuorum breaks the protocol: two quorums need no longer share an honest replica.
func ShrinkQuorum(m *Machine) {
	m.quorumOf = func(replicas int) int { return member.Quorum(replicas) - member.Tolerated(replicas) }
}

// Limits that the tests press against.
const (
	Lookahead       = lookahead
	MaxWaitingCalls = maxWaitingCalls
)

// Held is the number of unexecuted blocks in memory.
func (m *Machine) Held() int { return len(m.blocks) + len(m.catchUp.run) }

// Archived lets a test play a lying supplier of history.
func (m *Machine) Archived(seq uint64) *pbftpb.Block { return m.archived(seq) }

// EmptyProposal is a first pre-prepare of so many requests without messages,
// whose header ends in so many bytes of unknown fields.
func (m *Machine) EmptyProposal(count, padding int) []byte {
	m.source.label = make([]byte, labelBytes)
	m.source.next = ticket{m.env.Self, streamOf(m.env.Self, m.source.label, 0), 0, 1}
	draft, requests := m.head.after.draft(), make([]*request, count)
	for i := range requests {
		requests[i] = m.sign(nil).request
		draft.take(requests[i])
	}
	block := newBlock(0, m.head, draft, requests, nil).encode()
	block.Header = append(block.Header, bytes.Repeat([]byte{15 << 3, 1}, padding/2)...)
	return wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_PrePrepare{PrePrepare: &pbftpb.PrePrepare{Block: block}}})
}
