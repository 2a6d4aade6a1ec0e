package pbft

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// fetchDelay lets the votes do their work before a neighbor that is slightly
	// ahead is asked for blocks.
	fetchDelay = 100 * time.Millisecond
	// fetchTimeout is how long one neighbor is waited for before the next is asked.
	fetchTimeout = time.Second
	// A supplier goes back in line by turnWeight times what its turn took, and more
	// if it keeps missing. So a liar that answers just in time cannot set the pace.
	turnWeight = 8
	// A jump loses messages, so one neighbor's word is not enough for it. Those
	// that are down or not ahead get jumpDelay to say otherwise. Those that are ahead,
	// or say nothing, get jumpPatience to supply a block, or blobPatience a blob's
	// next chunk.
	jumpDelay    = 2 * time.Second
	jumpPatience = 20 * time.Second
	blobPatience = time.Minute
)

// catchUp is state transfer: fetching committed blocks from one neighbor at a time.
type catchUp struct {
	overlay   step.Neighbors
	neighbors []*neighbor
	// asked has until answerBy to answer. It may send a run of blocks in several
	// frames, the last with the certificate for them all.
	asked    *neighbor
	answerBy time.Duration
	run      []*block
	// stuck says that a checkpoint was offered, at stuckAt, and the head has not
	// moved since.
	stuck   bool
	stuckAt time.Duration
	// interrupted counts the turns that were cut short since the head last moved.
	interrupted int
	lineage     lineage
}

// supplier is a neighbor's record as a source of blocks.
type supplier struct {
	// At aheadSince it reported the height aheadTo.
	aheadSince time.Duration
	aheadTo    uint64
	// misses counts the fetches in a row that got us nowhere.
	misses          int
	askedAt, restAt time.Duration
	// owes says that it has yet to answer the last fetch.
	owes bool
	// turnAt is its place in the line of suppliers.
	turnAt time.Duration
	// offer is the checkpoint that it sent in place of our next block.
	offer      *block
	offerProof *certificate
	// waitedOut says that it had nothing to say before the last jump, and no block
	// has come since. Waiting for it again would let retention outrun us.
	waitedOut bool
	// followed says that the last jump was to its offer, and no block has come since.
	// Each is followed once, or a liar could lead us through the gap a block at a time.
	followed bool
	// sent holds the blocks of its last answer: see noteHistory.
	sent map[digest]bool
	// traceAt is when it may next be asked for headers.
	traceAt time.Duration
}

func (c *catchUp) progressed(jumped bool) {
	c.stuck, c.interrupted = false, 0
	for _, n := range c.neighbors {
		n.waitedOut, n.followed = jumped && n.offer == nil, jumped && n.followed
		if n.offer != nil {
			n.offer, n.offerProof, n.misses, n.restAt = nil, nil, 0, 0
		}
	}
}

// fetch asks the first in line of the neighbors that are ahead.
func (m *Machine) fetch() {
	c := &m.catchUp
	if c.asked != nil && m.reached(c.answerBy) {
		m.missed(c.asked)
	}
	if c.asked != nil && !m.source.late {
		return
	}
	next := m.nextSupplier()
	if c.asked != nil {
		if next == nil || !m.mayInterrupt(next) {
			return
		}
		c.interrupted++
		c.asked.requeue(m.now)
	}
	if c.run = nil; next != nil {
		next.askedAt = m.now
		m.ask(next, m.head.seq+1)
	}
}

// nextSupplier returns the first in line besides the one that is asked, or nil.
func (m *Machine) nextSupplier() (best *neighbor) {
	for _, n := range m.catchUp.neighbors {
		if n == m.catchUp.asked || n.at.height <= m.head.seq || m.behindAnchor() && !m.pastAnchor(n) {
			continue
		}
		if n.aheadTo <= m.head.seq {
			n.aheadSince, n.aheadTo = m.now, n.at.height
		}
		slightly := n.at.height-m.head.seq <= window && !m.source.late
		if slightly && !m.reached(n.aheadSince+fetchDelay+m.pace.latency/2) || !m.reached(n.restAt) {
			continue
		}
		if best == nil || n.turnAt < best.turnAt {
			best = n
		}
	}
	return best
}

// mayInterrupt reports whether next takes over the fetch that a late request of this
// member's waits for. A lying primary is the first to be ahead, so it is often asked out
// of turn, and it could draw its answer out over several frames. If f+1 turns in a row
// have been too short, the links are slow, and the turns double.
func (m *Machine) mayInterrupt(next *neighbor) bool {
	c := &m.catchUp
	rounds := c.interrupted / (max(m.env.Cluster.Faults, member.Tolerated(len(m.replicas()))) + 1)
	return rounds == 0 && next.turnAt < c.asked.turnAt || m.reached(c.asked.askedAt+fetchTimeout<<min(rounds, maxDoublings))
}

func (s *supplier) requeue(now time.Duration) {
	s.turnAt = max(s.turnAt, now+turnWeight*time.Duration(min(max(s.misses, 1), turnWeight))*(now-s.askedAt))
}

func (m *Machine) ask(n *neighbor, from uint64) {
	m.catchUp.asked, m.catchUp.answerBy, n.owes = n, m.now+fetchTimeout, true
	m.out.Early.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Fetch{Fetch: from}}))
	m.wake(m.catchUp.answerBy)
}

// missed rests a neighbor that did not help, for longer each time.
func (m *Machine) missed(n *neighbor) {
	m.catchUp.asked = nil
	n.misses++
	n.requeue(m.now)
	n.restAt = m.now + min(time.Duration(n.misses)*minRetry, maxRetry)
}

// onHistory takes blocks also from a neighbor that answers late, as over a slow link.
// A neighbor keeps its turn only to complete the first run of blocks.
func (m *Machine) onHistory(n *neighbor, blocks []*pbftpb.Block) {
	c := &m.catchUp
	var run []*block
	if c.asked == n {
		run = c.run
	}
	before, pending := m.head.seq, len(run)
	blocks = blocks[:min(len(blocks), maxHistoryBlocks)]
	m.noteHistory(n, blocks)
	run = m.replay(run, blocks)
	owed := n.owes
	switch n.owes = false; {
	case !owed:
	case m.head.seq > before:
		n.misses, n.restAt = 0, 0
		if c.asked == n {
			n.requeue(m.now)
			c.asked = nil
		}
	case len(run) > pending && (c.asked == n || c.asked == nil):
		c.run = run
		m.ask(n, run[len(run)-1].seq+1)
	case c.asked == n:
		m.missed(n)
	}
}

// replay executes the blocks that certificates vouch for. It returns those at
// the end that still lack one.
func (m *Machine) replay(run []*block, blocks []*pbftpb.Block) []*block {
	run = slices.DeleteFunc(run, func(b *block) bool { return b.seq <= m.head.seq })
	for _, pb := range blocks {
		b, parent := parseBlock(pb), m.head
		if len(run) > 0 {
			parent = run[len(run)-1]
		}
		if b != nil && b.seq <= parent.seq {
			continue
		}
		if b == nil || len(run) == window || !b.follows(parent) {
			return nil
		}
		if run = append(run, b); pb.Certificate == nil {
			continue
		}
		proof := parseCertificate(pb.Certificate)
		if !m.commits(proof, b) || !m.vouched(b) {
			return nil
		}
		for _, b := range run {
			m.hold(b)
		}
		m.decided[b.seq], run = proof, nil
		if m.advance(); m.head.seq < b.seq {
			return nil // a blob has to arrive first
		}
	}
	return run
}

func (m *Machine) onCheckpoint(n *neighbor, pb *pbftpb.Checkpoint) {
	c := &m.catchUp
	if c.asked != n {
		return
	}
	n.owes = false
	m.missed(n)
	b, proof := parseCheckpoint(pb)
	if b == nil || b.seq <= m.head.seq || m.halted() || !m.commits(proof, b) || !m.fitsAnchor(b) {
		return
	}
	if b.after.position < m.head.after.position {
		m.keepConflict(m.headBlock(), b, proof)
		return
	}
	if m.shareDecision(proof); m.head.seq >= b.seq {
		return
	}
	n.offer, n.offerProof = b, proof
	if !c.stuck {
		// What the neighbors said before may be stale, so they are asked again.
		for _, other := range c.neighbors {
			other.known, other.report = false, backoff{}
		}
	}
	if grew := m.parcelGrew(); grew || !c.stuck {
		c.stuck, c.stuckAt = true, m.now
	}
	if m.gapAgreed() && m.mustJump() {
		nearest := m.nearestOffer()
		nearest.followed = nearest.offer.change == nil
		m.jump(nearest.offer, nearest.offerProof)
	}
}

// nearestOffer returns the neighbor whose checkpoint loses least, among those that have
// not been followed in vain. It goes no further than an honest neighbor has offered.
func (m *Machine) nearestOffer() *neighbor {
	offering := slices.DeleteFunc(slices.Clone(m.catchUp.neighbors), func(n *neighbor) bool { return n.offer == nil })
	slices.SortStableFunc(offering, func(a, b *neighbor) int { return cmp.Compare(a.offer.seq, b.offer.seq) })
	vouched := max(len(offering)-m.witnesses(), 0)
	if i := slices.IndexFunc(offering[:vouched], func(n *neighbor) bool { return !n.followed }); i >= 0 {
		return offering[i]
	}
	return offering[vouched]
}

// shareDecision shows the replicas a certificate that came without its blocks. A
// liar that kept its own vote back may be alone in having it, and could then pass
// off as lost what they still hold, uncommitted.
func (m *Machine) shareDecision(proof *certificate) {
	if m.within(proof.Seq, window) {
		m.sendRouted(&m.out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Decided{Decided: proof.encode()}}, m.replicas()...)
		m.onDecided(proof)
	}
}

func (m *Machine) onDecided(c *certificate) {
	if !m.behindAnchor() && m.chainTo(c) != nil && m.commits(c, m.block(c.Digest)) {
		m.decided[c.Seq] = c
		m.advance()
	}
}

// mustJump reports whether it is vain to wait for the next block any longer.
func (m *Machine) mustJump() bool {
	waited, patience := m.now-m.catchUp.stuckAt, jumpPatience
	if m.awaitsParcel() {
		patience = blobPatience
	}
	return waited >= patience || !slices.ContainsFunc(m.catchUp.neighbors, func(n *neighbor) bool {
		unheard := !n.known && !n.down && !m.seemsDown(n.id)
		mayHelp := unheard || n.known && n.at.height > m.head.seq || waited < jumpDelay
		return n.offer == nil && !n.waitedOut && mayHelp
	})
}
