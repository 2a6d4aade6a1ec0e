package pbft

import (
	"bytes"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// ShrinkQuorum breaks the protocol: two quorums need no longer share an honest replica.
func ShrinkQuorum(m *Machine) {
	m.ctx.QuorumOf = func(replicas int) int { return member.Quorum(replicas) - member.Tolerated(replicas) }
}

// Limits that the tests press against.
const (
	Lookahead       = consensus.Lookahead
	MaxWaitingCalls = maxWaitingCalls
)

// Held is the number of unexecuted blocks in memory.
func (m *Machine) Held() int { return m.consensus.Held() + len(m.transfer.run) }

// Archived lets a test play a lying supplier of history.
func (m *Machine) Archived(seq uint64) *pbftpb.Block { return m.archive.archived(seq) }

// EmptyProposal is a first pre-prepare of so many requests without messages,
// whose header ends in so many bytes of unknown fields.
func (m *Machine) EmptyProposal(count, padding int) []byte {
	m.sender.label = make([]byte, chain.LabelBytes)
	m.sender.next = chain.RequestID{Source: m.ctx.Env.Self, Stream: chain.StreamOf(m.ctx.Env.Self, m.sender.label, 0), Seq: 1}
	draft, requests := m.ctx.Head.After.Draft(), make([]*chain.Request, count)
	for i := range requests {
		requests[i] = m.sender.sign(nil).Request
		draft.Take(requests[i])
	}
	block := chain.NewBlock(0, m.ctx.Head, draft, requests, nil).Encode()
	block.Header = append(block.Header, bytes.Repeat([]byte{15 << 3, 1}, padding/2)...)
	return wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_PrePrepare{PrePrepare: &pbftpb.PrePrepare{Block: block}}})
}
