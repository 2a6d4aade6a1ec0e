package pbft

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// fetchDelay lets the votes do their work before a neighbor that is slightly
	// ahead is asked for blocks.
	fetchDelay = 100 * time.Millisecond
	// fetchTimeout is how long one neighbor is waited for before the next is asked.
	fetchTimeout = time.Second
	// After its turn, a supplier goes back in line by turnWeight times what the turn took, and
	// further if it keeps missing. So a liar that answers just in time cannot set the pace.
	turnWeight = 8
)

// stateTransfer fetches the committed blocks that this member lacks, from one neighbor at a
// time, and checks their certificates. If they are past every neighbor's retention, it installs
// a snapshot (snapshot.go). In an epoch that is over, it needs more than a certificate (lineage.go).
type stateTransfer struct {
	*chain.Context
	consensus *consensus.Agreement
	neighbors *neighbors
	payloads  *payloads
	sender    *sender
	forks     *forks
	parking   *parking
	// history is Config.History.
	history         uint64
	installSnapshot func(*chain.Block, *chain.Certificate)

	line fetch.Line[*neighbor]
	// run holds the blocks that the neighbor in turn has sent without a certificate yet. It
	// may take several frames to get to the one that has it.
	run []*chain.Block
	// interrupted counts the turns that were cut short since the head last moved.
	interrupted int
	// stuck says that a checkpoint was offered, at stuckAt, and the head has not moved since.
	stuck   bool
	stuckAt time.Duration
	lineage lineage
}

// supplier is a neighbor's record as a source of blocks.
type supplier struct {
	// At aheadSince it reported the height aheadTo.
	aheadSince time.Duration
	aheadTo    uint64
	// misses counts the fetches in a row that brought nothing. It is not asked before restAt.
	misses          int
	askedAt, restAt time.Duration
	// owes says that it has yet to answer the last fetch, even if its turn is over.
	owes bool
	size fetch.Size
	snapshotOffer
	// sent holds the blocks of its last answer: see noteHistory.
	sent map[chain.Digest]bool
	// traceAt is when it may next be asked for headers.
	traceAt time.Duration
}

// progressed follows each move of the head.
func (t *stateTransfer) progressed(bySnapshot bool) {
	t.stuck, t.interrupted = false, 0
	for _, n := range t.neighbors.list {
		n.waitedOut, n.followed = bySnapshot && n.offer == nil, bySnapshot && n.followed
		if n.offer != nil {
			n.offer, n.offerProof, n.misses, n.restAt = nil, nil, 0, 0
		}
	}
}

// fetch asks the first in line of the neighbors that are ahead.
func (t *stateTransfer) fetch() {
	asked, deadline := t.line.Awaited()
	if asked != nil && t.Reached(deadline) {
		t.missed(asked)
		asked = nil
	}
	if asked != nil && !t.sender.late || t.parking.behind() {
		return
	}
	next, found := t.line.Next(t.neighbors.list, t.mayAsk)
	if asked != nil {
		if !found || !t.mayInterrupt(asked, next) {
			return
		}
		t.interrupted++
		t.endTurn(asked)
	}
	if t.run = nil; found {
		next.askedAt = t.Now
		t.ask(next, t.Head.Seq+1)
	}
}

// mayAsk reports whether n is ahead, has been for long enough, and is not resting.
func (t *stateTransfer) mayAsk(n *neighbor) bool {
	if n.at.height <= t.Head.Seq || t.BehindAnchor() && !t.pastAnchor(n) {
		return false
	}
	if n.aheadTo <= t.Head.Seq {
		n.aheadSince, n.aheadTo = t.Now, n.at.height
	}
	slightly := n.at.height-t.Head.Seq <= chain.Window && !t.sender.late
	return (!slightly || t.Reached(n.aheadSince+fetchDelay+t.Latency/2)) && t.Reached(n.restAt)
}

// mayInterrupt reports whether next takes over from the neighbor that is being asked, while a
// request of this member's is late.
//
// A lying primary that withholds a block is the first to be ahead, so it is often asked before
// its turn, and it could draw its answer out. So a neighbor that is before it in line takes over
// at once, and any other after fetchTimeout. If f+1 turns in a row have been cut short, one was an
// honest neighbor's: the links are slow, and each turn gets twice the time.
func (t *stateTransfer) mayInterrupt(asked, next *neighbor) bool {
	rounds := t.interrupted / (max(t.Env.Cluster.Faults, t.Faults()) + 1)
	return rounds == 0 && t.line.Place(next) < t.line.Place(asked) || t.Reached(asked.askedAt+fetchTimeout<<min(rounds, maxDoublings))
}

func (t *stateTransfer) ask(n *neighbor, from uint64) {
	n.owes = true
	t.line.Ask(n, t.Now+fetchTimeout)
	if from == t.Head.Seq+1 && t.pullsBodies(n) {
		bare := &pbftpb.BareFetch{From: from, Bytes: uint32(n.size.Bytes())}
		t.SendFrame(n.id, &pbftpb.Frame{Kind: &pbftpb.Frame_BareFetch{BareFetch: bare}})
	} else {
		t.SendFrame(n.id, &pbftpb.Frame{Kind: &pbftpb.Frame_Fetch{Fetch: from}})
	}
	t.Alarm.Set(t.Now + fetchTimeout)
}

// pullsBodies reports whether n is to leave the bodies out. Transfer then gets them from several
// neighbors, at the pace of the link, and none that this member has already.
func (t *stateTransfer) pullsBodies(n *neighbor) bool {
	return t.sender.pacer.Limited() && !t.RangesOnly(n.id) && !t.BehindAnchor() && t.Now >= t.parking.wholeUntil
}

// endTurn sends the neighbor that is being asked back in line, and does nothing for any other.
func (t *stateTransfer) endTurn(n *neighbor) {
	if t.line.Settle(n) {
		t.line.MoveBack(n, t.Now+turnWeight*time.Duration(min(max(n.misses, 1), turnWeight))*(t.Now-n.askedAt))
	}
}

// missed ends the turn of a neighbor that did not help, and rests it for longer each time.
func (t *stateTransfer) missed(n *neighbor) {
	n.misses++
	t.endTurn(n)
	n.restAt = t.Now + min(time.Duration(n.misses)*chain.MinRetry, chain.MaxRetry)
}

// onHistory takes blocks, also from a neighbor that answers late, as over a slow link.
// A neighbor keeps its turn only until it has completed one run of blocks.
func (t *stateTransfer) onHistory(n *neighbor, blocks []*pbftpb.Block) {
	var run []*chain.Block
	if t.line.Asked(n) {
		run = t.run
	}
	before, pending := t.Head.Seq, len(run)
	blocks = blocks[:min(len(blocks), maxHistoryBlocks)]
	t.noteHistory(n, blocks)
	run = t.replay(run, blocks)
	parked := n.owes && !t.BehindAnchor() && !t.parking.behind() && t.Now >= t.parking.wholeUntil &&
		slices.ContainsFunc(blocks, lacksBodies) && t.parking.parkHistory(blocks)
	owed := n.owes
	if owed {
		n.size.Took(t.Now-n.askedAt, fetchTimeout)
	}
	switch n.owes = false; {
	case !owed:
	case t.Head.Seq > before || parked:
		n.misses, n.restAt = 0, 0
		t.endTurn(n)
	case len(run) > pending && (t.line.Asked(n) || t.line.InFlight() == 0):
		t.run = run
		t.ask(n, run[len(run)-1].Seq+1)
	case t.line.Asked(n):
		t.missed(n)
	}
}

// replay adds blocks to a run, and executes it whenever one has a commit certificate. It
// returns the blocks at the end that still lack one.
func (t *stateTransfer) replay(run []*chain.Block, blocks []*pbftpb.Block) []*chain.Block {
	run = slices.DeleteFunc(run, func(b *chain.Block) bool { return b.Seq <= t.Head.Seq })
	for _, pb := range blocks {
		b, parent := chain.ParseBlock(pb), t.Head
		if len(run) > 0 {
			parent = run[len(run)-1]
		}
		if b != nil && b.Seq <= parent.Seq {
			continue
		}
		if b == nil || len(run) == chain.Window || !b.Follows(parent) {
			return nil
		}
		if run = append(run, b); pb.Certificate == nil {
			continue
		}
		proof := chain.ParseCertificate(pb.Certificate)
		if !t.Commits(proof, b) || !t.vouched(b) {
			return nil
		}
		t.consensus.Replay(run, proof)
		if run = nil; t.Head.Seq < b.Seq {
			return nil // a blob has to arrive first
		}
	}
	return run
}
