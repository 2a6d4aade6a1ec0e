package pbft

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// host is the machine as consensus sees it. It implements consensus.Host, and so holds what
// follows from a decision: delivering blocks, and telling every part that the head has moved.
type host struct{ *Machine }

func (h host) Pick(parent *chain.State, bulkOnly bool) (*chain.State, []*chain.Request, *pbftpb.Change) {
	return h.pool.pick(parent, bulkOnly)
}

func (h host) Valid(b *chain.Block) bool {
	return (b.Change == nil || checkChange(h.ctx, b.Change) == nil) &&
		!slices.ContainsFunc(b.Requests, func(r *chain.Request) bool { return !h.ctx.Orderable(r) })
}

func (h host) Encode(b *chain.Block) *pbftpb.Block { return h.bodies.encode(b) }

func (h host) MustWait() bool         { return h.recovery.mayHaveForgotten() }
func (h host) Timeout() time.Duration { return h.watchdog.timeout() }
func (h host) ViewEnded()             { h.watchdog.settleLateness() }
func (h host) ViewBegan()             { h.greetPrimary() }

func (h host) Execute(run []*chain.Block, proof *chain.Certificate) bool {
	if !h.payloads.gather(run) {
		return false
	}
	x, previous := h.ctx, h.ctx.Head
	for i, b := range run {
		stored := &pbftpb.Block{Header: b.Header}
		if i == 0 && previous.Seq > 0 {
			stored.Rewind = h.archive.rewindFor(run[len(run)-1].After)
		}
		if i == len(run)-1 {
			stored.Certificate = proof.Encode()
		}
		h.deliver(b, stored, i > 0)
	}
	if x.Head.Proposed > 0 {
		x.Latency += (min(x.Now-x.Head.Proposed, maxLatency) - x.Latency) / 4
	}
	if h.watchdog.progressAt = x.Now; h.consensus.Active() {
		h.consensus.FailedViews = 0
	}
	h.transfer.progressed(false)
	h.moved(previous, proof)
	return true
}

// deliver hands b's requests to the delivery log, and makes b the head.
//
// The block's header and certificate, in stored, go into its first delivery, so that retention
// removes them with its messages. A block that only opens streams gets an empty delivery for
// that. One with a change and no message is kept by itself. A neighbor can check only a whole
// run of blocks, up to its certificate, so a run's deliveries are joined, and removed together.
func (m *Machine) deliver(b *chain.Block, stored *pbftpb.Block, midRun bool) {
	x, archived := m.ctx, &pbftpb.Archived{Block: stored}
	bare := b.Change == nil && b.After.Position == x.Head.After.Position
	position := x.Head.After.Position + 1
	for i, r := range b.Requests {
		if r.Count > 0 || bare && i == 0 {
			d := step.Delivery{
				Source: r.Source, Guarantee: step.Ordered, Stream: r.Stream, Seq: r.Seq,
				Body: r.Body, BodyKey: b.Apart[i], Count: r.Count, Position: position, Joined: midRun || archived.Block == nil,
			}
			delete(b.Apart, i)
			if archived.Block != nil {
				d.Proof = wire.Encode(archived.Block)
				archived = &pbftpb.Archived{Stream: r.Stream[:], Seq: r.Seq}
			}
			if r.Large != nil {
				d.Blob = r.Blob()
				m.payloads.handOver(d.Blob)
			}
			x.Out.Deliver(d)
		}
		// A backup has a request in its pool only if the source found it late.
		if m.pool.queue(r.Source) != nil && !m.consensus.Leading() {
			m.neighbors.answerLate(r.Source)
		}
		if r.Source != x.Env.Self && r.Large == nil && m.bodies.byName[r.BodyName()] == nil {
			m.sender.pacer.Sent(x.Now, len(r.Body)) // all sources share the primary's link
		}
		m.sender.executed(r, position)
		position += uint64(r.Count)
	}
	x.Out.Put(chain.NumberedKey(chain.KeyArchived, b.Seq), wire.Encode(archived))
	x.Head = b
}

// installSnapshot makes a certified checkpoint the head, and shows readers the gap before it.
func (m *Machine) installSnapshot(to *chain.Block, proof *chain.Certificate) {
	x, previous := m.ctx, m.ctx.Head
	x.Out.Log(slog.LevelWarn, "no neighbor retains the next ordered messages: skipping to a checkpoint",
		"from", previous.After.Position, "to", to.After.Position)
	if lost := to.After.Position - previous.After.Position; lost > 0 {
		x.Out.Deliver(step.Delivery{Guarantee: step.Ordered, Position: previous.After.Position + 1, Lost: lost})
	}
	x.Head = to
	m.archive.clear()
	m.sender.abandonSkipped()
	m.transfer.progressed(true)
	m.moved(previous, proof)
	m.consensus.Advance()
}

// moved brings every part into line with a new head.
func (m *Machine) moved(previous *chain.Block, proof *chain.Certificate) {
	x := m.ctx
	x.HeadProof, x.MarkStale = proof, x.MarkStale || x.IsReplica()
	m.archive.checkpoint(previous.Seq)
	if x.Head.Change != nil {
		m.endEpoch()
	} else {
		m.consensus.DiscardExecuted()
	}
	m.consensus.TellWindow()
	m.consensus.ConfirmDurable()
	m.pool.tidy()
	m.payloads.tidy()
	m.sender.reviewStream()
	x.Wake()
}

// endEpoch applies the change in the head.
func (m *Machine) endEpoch() {
	x := m.ctx
	m.consensus.EndEpoch()
	x.AddEpoch(x.Head)
	m.consensus.BeginEpoch()
	x.Out.Tell(step.Everyone, x.ReplicaSets())
	m.consensus.Resume(nil, m.recovery.promises())
	m.watchdog.settleLateness()
	x.Out.Log(slog.LevelInfo, "the replica set changed", "epoch", x.Epoch(), "replicas", len(x.Replicas()))
	m.pool.endEpoch()
	m.sender.renewAcks()
	m.greetPrimary()
	m.changes.executed(x.Head.Change, m.status)
}

// greetPrimary gives a new primary a fresh start, and this member's requests.
func (m *Machine) greetPrimary() {
	m.watchdog.progressAt = m.ctx.Now
	m.pool.restartClocks()
	m.sender.sendAll()
	m.ctx.Wake()
}
