// Package pbft puts messages in one log that every member sees in the same order.
//
// It follows "Practical Byzantine Fault Tolerance" by Castro and Liskov, run over
// an overlay as in "Efficient practical Byzantine consensus using random linear
// network coding": pre-prepares go by routed broadcast, and package votes spreads
// the prepares and commits. Every member runs the machine. Those that are not
// replicas follow the log by its certificates.
//
// No two honest members deliver different messages at one position, whatever the
// network does, as long as at most ⌊(r−1)/3⌋ of each epoch's r replicas lie.
// One that loses its data keeps its promises (recovery.go), but one that loses its
// whole home counts as a liar. The log grows whenever a quorum can talk in good time.
//
// The protocol itself, with the argument for its safety, is in internal/consensus. Its
// blocks and certificates are in internal/chain. This package holds the parts around it,
// each a type with its own state in the file of that name, and Machine joins them.
//
// The machine takes step.Publish, Change, Resume and step.Inspect as commands; frames from
// its neighbors and step.Routed from any member; step.Quorum from Votes; step.Pulled,
// BodyPulled, BodySpread, Starved and Uplink from Transfer; and step.View, Neighbors, LinkUp and
// LinkDown. It tells step.SendRouted to the Courier; step.Window, Open and Cast to Votes;
// step.Pull, PullBody, Seed, ShareBody and Abandon to Transfer; and step.Replicas, Recovering
// and Conflict to everyone.
package pbft

import (
	"cmp"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Config holds what members may set differently. A zero field takes its default.
type Config struct {
	// Timeout is the least time that work waits, with nothing committed, before
	// the primary is suspected. Raising it delays the replacement of a dead one.
	Timeout time.Duration
	// CheckpointEvery is the number of blocks between stored checkpoints. Raising
	// it saves disk, and widens the gap of a member that falls behind retention.
	CheckpointEvery uint64
	// History is the most blocks that are indexed for neighbors to fetch, at
	// some 40 bytes each, if the delivery log retains that many.
	History uint64
}

// DefaultConfig suits a LAN or a well-connected WAN.
func DefaultConfig() Config {
	return Config{Timeout: 1500 * time.Millisecond, CheckpointEvery: 32, History: 1 << 20}
}

// Machine is the step.PBFT machine. It hands each event to the part that it concerns.
type Machine struct {
	ctx       *chain.Context
	consensus *consensus.Agreement // which block comes next, and who the primary is
	sender    *sender              // this member's own requests, until they are executed
	changes   *changes             // its operator's changes of replicas, likewise
	pool      *pool                // what a replica has been asked to order
	payloads  *payloads            // large payloads, until they are delivered
	bodies    *bodies              // detached bodies, likewise
	parking   *parking             // blocks that wait for such bodies
	trips     *roundTrips          // how long a commit should take
	watchdog  *watchdog            // when to suspect the primary
	archive   *archive             // executed blocks and checkpoints, on disk
	neighbors *neighbors           // where the neighbors' logs stand, and what they ask for
	transfer  *stateTransfer       // fetching the blocks that this member has missed
	forks     *forks               // evidence that the log has forked
	recovery  *recovery            // the promises that outlive a loss of data
}

// New returns a machine that resumes, at Start, from what env.Store holds.
func New(env step.Env, config Config) *Machine {
	defaults := DefaultConfig()
	config.Timeout = cmp.Or(config.Timeout, defaults.Timeout)
	config.CheckpointEvery = cmp.Or(config.CheckpointEvery, defaults.CheckpointEvery)
	config.History = cmp.Or(config.History, defaults.History)

	// Each part is given the earlier ones that it uses. What must reach a later one goes through m.
	x := chain.NewContext(env)
	m := &Machine{ctx: x}
	m.consensus = consensus.New(x, host{m})
	m.archive = &archive{Context: x, config: config}
	m.trips = &roundTrips{Context: x, byReplica: map[member.ID]time.Duration{}, answerAt: map[member.ID]time.Duration{}}
	m.pool = &pool{Context: x}
	m.changes = &changes{Context: x, pool: m.pool}
	m.neighbors = &neighbors{Context: x, consensus: m.consensus, archive: m.archive}
	m.payloads = &payloads{Context: x, consensus: m.consensus, neighbors: m.neighbors}
	m.bodies = &bodies{Context: x, pool: m.pool, byName: map[step.Detached]*detachedBody{}, wanted: ratelimit.NewPerPeer(wantedRate, wantedRate)}
	m.parking = &parking{Context: x, consensus: m.consensus, bodies: m.bodies, replay: func(blocks []*pbftpb.Block) { m.transfer.replay(nil, blocks) }}
	m.sender = &sender{Context: x, consensus: m.consensus, pool: m.pool, payloads: m.payloads, bodies: m.bodies, trips: m.trips}
	m.recovery = &recovery{Context: x, consensus: m.consensus, neighbors: m.neighbors, payloads: m.payloads}
	m.forks = &forks{Context: x, archive: m.archive, failCalls: m.failCalls}
	m.watchdog = &watchdog{
		Context: x, consensus: m.consensus, pool: m.pool, payloads: m.payloads, sender: m.sender, trips: m.trips,
		parking: m.parking, least: config.Timeout, lateness: lateness{lateAt: step.Never},
	}
	m.transfer = &stateTransfer{
		Context: x, consensus: m.consensus, neighbors: m.neighbors, payloads: m.payloads, sender: m.sender, forks: m.forks,
		parking: m.parking, history: config.History, installSnapshot: m.installSnapshot,
	}
	return m
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.ctx.Alarm.At() }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.ctx.Now, m.ctx.Out = now, out
	switch e := event.(type) {
	case step.Start:
		m.start()
	case step.Tick:
		m.tick()
	case step.Call:
		m.onCall(e)
	case step.Cancel:
		m.changes.onCancel(e.ID)
		m.sender.onCancel(e.ID)
	case step.Routed:
		m.onRouted(e)
	case step.Frame:
		m.onFrame(e)
	case step.Quorum:
		m.consensus.OnQuorum(e)
	case step.Synced[consensus.Durable]:
		m.consensus.Durable = e.Value
		m.trips.synced(now - e.Value.At)
	case step.Pulled:
		m.payloads.onPulled(e.Blob)
	case step.Starved:
		m.payloads.onStarved(e.Blob)
		m.parking.onStarved(e.Blob)
	case step.BodyPulled:
		m.bodies.take(e.Detached, e.Body)
		m.ctx.Wake()
	case step.BodySpread:
		m.sender.pacer.Spread()
		m.ctx.Wake()
	case step.Uplink:
		m.sender.pacer.SetUplink(e)
		m.ctx.Wake()
	case *step.View:
		m.ctx.Directory = e
		m.pool.tidy()
		m.ctx.Wake()
	case step.Neighbors:
		m.neighbors.set(e)
		m.transfer.line.Retain(m.neighbors.list)
	case step.LinkUp:
		m.neighbors.onLink(e.Peer, true)
	case step.LinkDown:
		m.transfer.endTurn(m.neighbors.onLink(e.Peer, false))
	}
	m.recovery.storeMark()
}

// start resumes from the disk.
func (m *Machine) start() {
	x := m.ctx
	m.recovery.loadMark()
	m.archive.load()
	m.consensus.BeginEpoch()
	x.Out.Early.Tell(step.Everyone, x.ReplicaSets())
	m.consensus.RecoverLock()
	var view pbftpb.ViewState
	x.Load([]byte{chain.KeyViewState}, &view)
	m.consensus.Resume(&view, m.recovery.promises())
	m.forks.load()
	m.payloads.recover()
	m.consensus.TellWindow()
	x.Wake()
}

// tick does all that is due. Each part asks for the next tick that it needs.
func (m *Machine) tick() {
	m.ctx.Alarm = timer.Alarm{}
	m.neighbors.tend() // first, because a step cannot read back its own writes
	if m.ctx.Halted {
		return
	}
	m.parking.release()
	m.sender.submit()
	m.sender.showIfLate()
	m.sender.resubmit()
	m.changes.resubmit()
	m.recovery.review()
	m.recovery.reviewWait()
	m.consensus.Propose()
	m.consensus.Repropose()
	m.watchdog.watchPrimary()
	m.consensus.PursueView()
	m.pool.expire()
	m.payloads.expire()
	m.transfer.traceLineage()
	m.transfer.fetch()
}

func (m *Machine) onCall(call step.Call) {
	switch command := call.Command.(type) {
	case step.Publish:
		m.sender.onPublish(batch.Call{ID: call.ID, Publish: command})
	case Change:
		m.changes.onCall(call.ID, command)
	case Resume:
		if err := m.recovery.giveUpLost(m.archive.lastAnchor()); err != nil {
			m.ctx.Out.Early.Fail(call.ID, err)
		} else {
			m.ctx.Out.Reply(call.ID, m.status())
		}
	case step.Inspect:
		m.ctx.Out.Early.Reply(call.ID, m.status())
	default:
		m.ctx.Out.Early.FailUnknown(call)
	}
}

// failCalls ends every call that waits.
func (m *Machine) failCalls(err error) {
	m.sender.failCalls(err)
	m.changes.failCalls(err)
}
