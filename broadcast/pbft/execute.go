package pbft

import (
	"maps"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// execute delivers the committed blocks that are next in order. A run of blocks
// under one certificate goes in one step, so the head always has its own.
func (m *Machine) execute() {
	for {
		chain, proof := m.nextRun()
		if chain == nil || !m.gatherParcels(chain) {
			return
		}
		previous := m.head
		for i, b := range chain {
			stored := &pbftpb.Block{Header: b.header}
			if i == 0 && previous.seq > 0 {
				stored.Rewind = m.rewindFor(chain[len(chain)-1].after)
			}
			if i == len(chain)-1 {
				stored.Certificate = proof.encode()
			}
			m.deliver(b, stored, i > 0)
		}
		m.pace.committed(m.now, m.head.proposed, m.active())
		m.catchUp.progressed(false)
		m.moved(previous, proof)
	}
}

// nextRun returns the shortest run of committed blocks after the head, or nil.
func (m *Machine) nextRun() ([]*block, *certificate) {
	for seq := m.head.seq + 1; seq <= m.head.seq+window; seq++ {
		if chain := m.chainTo(m.decided[seq]); chain != nil {
			return chain, m.decided[seq]
		}
	}
	return nil, nil
}

// deliver hands b's requests to the delivery log, and makes b the head. Retention
// removes a run of blocks whole, since only a whole one is of use to a neighbor.
func (m *Machine) deliver(b *block, stored *pbftpb.Block, midRun bool) {
	// The block rides on its first delivery, and so falls under retention. One that only
	// opens streams gets a delivery without messages, unless the authority signed it.
	archived := &pbftpb.Archived{Block: stored}
	bare := b.change == nil && b.after.position == m.head.after.position
	position := m.head.after.position + 1
	for i, r := range b.requests {
		if r.count > 0 || bare && i == 0 {
			d := step.Delivery{
				Source: r.source, Guarantee: step.Ordered, Stream: r.stream, Seq: r.seq,
				Body: r.body, BodyKey: b.apart[i], Count: r.count, Position: position, Joined: midRun || archived.Block == nil,
			}
			delete(b.apart, i)
			if archived.Block != nil {
				d.Proof = wire.Encode(archived.Block)
				archived = &pbftpb.Archived{Stream: r.stream[:], Seq: r.seq}
			}
			if r.large != nil {
				d.Blob = r.blob()
				m.handOver(d.Blob)
			}
			m.out.Deliver(d)
		}
		m.acknowledge(r, position)
		position += uint64(r.count)
	}
	m.out.Put(numberedKey(keyArchived, b.seq), wire.Encode(archived))
	m.head = b
}

// moved brings everything into line with a new head.
func (m *Machine) moved(previous *block, proof *certificate) {
	m.headProof = proof
	m.recovery.markDue = m.recovery.markDue || m.isReplica()
	m.checkpoint(previous.seq)
	if m.head.change != nil {
		m.endEpoch()
	} else {
		m.discardExecuted()
	}
	m.tellWindow()
	m.confirmDurable()
	m.tidyPool()
	m.tidyParcels()
	m.reviewStream()
	m.wake(m.now)
}

func (m *Machine) discardExecuted() {
	if m.headProof.rank().above(m.lock.rank()) {
		m.lock = m.headProof
	}
	// A tip on another branch stays until the log has passed it, because the
	// replica may have prepared that branch in this view.
	if m.tip.seq <= m.head.seq {
		m.refused = m.refused && m.tip == m.head
		m.tip = m.head
	}
	dropThrough(m.proposals, m.head.seq)
	dropThrough(m.prepared, m.head.seq)
	dropThrough(m.decided, m.head.seq)
	m.sweep()
	m.restart(&m.proposeAgain)
}

func dropThrough[V any](bySeq map[uint64]V, last uint64) {
	maps.DeleteFunc(bySeq, func(seq uint64, _ V) bool { return seq <= last })
}
