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
// It departs from Castro and Liskov in one way: each block names its parent, and
// the state that follows from it, by hash. So a certificate vouches for a whole
// prefix of the log, a view change carries one certificate in place of a set, and
// any commit certificate also certifies a checkpoint. Safety rests on three rules:
//
//  1. Within a view, a replica prepares blocks of one chain only (vote.go).
//  2. It votes to commit a block only when a prepare certificate of at least that
//     rank, by view and then by number, is on its disk: its lock (vote.go).
//  3. A view starts from a certificate that no lock in a quorum outranks, and
//     only that block and its descendants are prepared in it (newview.go).
//
// If a block commits, every quorum holds an honest lock of at least its rank.
// By 1 within its view, and by 3 in later ones, all such locks descend from it.
package pbft

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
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

// Machine is the step.PBFT machine.
type Machine struct {
	env    step.Env
	config Config
	// quorumOf is member.Quorum, except in the test that shows why it must be.
	quorumOf func(replicas int) int

	// now and out belong to the step under way.
	now      time.Duration
	out      *step.Output
	deadline time.Duration

	directory *step.View
	// sets holds the replicas of every epoch so far.
	sets [][]member.ID
	// ends holds the number of the last block of each epoch that is over.
	ends []uint64
	// head is the last block executed, and headProof its commit certificate.
	head      *block
	headProof *certificate

	agreement
	pace     pace
	trips    roundTrips
	lateness lateness
	recovery recovery
	conflict *step.Conflict
	doubt    doubt
	source   source
	pool     pool
	changes  []*changeCall
	parcels  []*parcel
	catchUp  catchUp
}

// New returns a machine that resumes, at Start, from what env.Store holds.
func New(env step.Env, config Config) *Machine {
	defaults := DefaultConfig()
	config.Timeout = cmp.Or(config.Timeout, defaults.Timeout)
	config.CheckpointEvery = cmp.Or(config.CheckpointEvery, defaults.CheckpointEvery)
	config.History = cmp.Or(config.History, defaults.History)
	return &Machine{
		env: env, config: config, quorumOf: member.Quorum, deadline: step.Never,
		sets:  [][]member.ID{env.Cluster.Replicas},
		head:  &block{digest: env.Cluster.ID, after: &state{}},
		trips: roundTrips{byReplica: map[member.ID]time.Duration{}, answerAt: map[member.ID]time.Duration{}}, lateness: lateness{lateAt: step.Never},
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.deadline }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch e := event.(type) {
	case step.Start:
		m.recover()
	case step.Tick:
		m.tick()
	case step.Call:
		m.onCall(e)
	case step.Cancel:
		m.onCancel(e.ID)
	case step.Routed:
		m.onRouted(e)
	case step.Frame:
		m.onFrame(e)
	case votes.Quorum:
		m.onQuorum(e)
	case step.Synced[durable]:
		m.durable, m.trips.sync = e.Value, average(m.trips.sync, min(now-e.Value.at, maxLatency))
	case step.Pulled:
		m.onPulled(e.Blob)
	case *step.View:
		m.directory = e
		m.tidyPool()
		m.wake(now)
	case step.Neighbors:
		m.onNeighbors(e)
	case step.LinkUp:
		m.onLink(e.Peer, true)
	case step.LinkDown:
		m.onLink(e.Peer, false)
	}
	m.storeMark()
}

// tick does all that is due. Each part asks for the next tick that it needs.
func (m *Machine) tick() {
	m.deadline = step.Never
	m.tendNeighbors() // first, because a step cannot read back its own writes
	if m.halted() {
		return
	}
	m.submit()
	m.showIfLate()
	m.resubmit()
	m.resubmitChanges()
	m.reviewRecovery()
	m.reviewDoubt()
	m.propose()
	m.repropose()
	m.watchPrimary()
	m.pursueView()
	m.expirePool()
	m.tendParcels()
	m.traceLineage()
	m.fetch()
}

// wake asks for a tick no later than at.
func (m *Machine) wake(at time.Duration) { m.deadline = min(m.deadline, at) }

// reached reports whether at has come, and otherwise asks for a tick then.
func (m *Machine) reached(at time.Duration) bool {
	if m.now < at {
		m.wake(at)
	}
	return m.now >= at
}

func (m *Machine) onCall(call step.Call) {
	switch command := call.Command.(type) {
	case step.Publish:
		m.onPublish(call.ID, command)
	case Change:
		m.onChangeCall(call.ID, command)
	case Resume:
		m.onResume(call.ID)
	case step.Inspect:
		m.out.Early.Reply(call.ID, m.status())
	default:
		m.out.Early.Fail(call.ID, fmt.Errorf("the ordered log has no command %T", command))
	}
}

func (m *Machine) onRouted(e step.Routed) {
	var routed pbftpb.Routed
	if m.halted() || !decodeRouted(e.Data, &routed) {
		return
	}
	switch kind := routed.Kind.(type) {
	case *pbftpb.Routed_Submission:
		m.onSubmission(e.From, kind.Submission)
	case *pbftpb.Routed_Change:
		m.poolChange(kind.Change)
	case *pbftpb.Routed_Offer:
		m.onOffer(kind.Offer)
	case *pbftpb.Routed_Receipt:
		m.onReceipt(e.From, kind.Receipt.GetSignature())
	case *pbftpb.Routed_PrePrepare:
		m.onPrePrepare(e.From, kind.PrePrepare)
	case *pbftpb.Routed_Suspicion:
		m.onSuspicion(e.From, kind.Suspicion)
	case *pbftpb.Routed_ViewChange:
		m.onViewChange(e.From, kind.ViewChange)
	case *pbftpb.Routed_NewView:
		m.onNewView(kind.NewView)
	case *pbftpb.Routed_Want:
		m.onWant(e.From, kind.Want)
	case *pbftpb.Routed_Wanted:
		m.onWanted(kind.Wanted)
	case *pbftpb.Routed_Decided:
		m.onDecided(parseCertificate(kind.Decided))
	case *pbftpb.Routed_Ping:
		m.onPing(e.From, kind.Ping)
	}
}

// decodeRouted leaves a pre-prepare's larger bodies as slices of data. A small one
// is copied, or it could keep a liar's padding in memory.
func decodeRouted(data []byte, routed *pbftpb.Routed) bool {
	const fieldPrePrepare, fieldBlock, fieldBodies = 5, 2, 2
	bodies, ok := wire.DecodeAroundAll(data, routed, maxBlockRequests, fieldPrePrepare, fieldBlock, fieldBodies)
	if block := routed.GetPrePrepare().GetBlock(); block != nil {
		for i, body := range bodies {
			if len(body) < len(data)/4 {
				bodies[i] = slices.Clone(body)
			}
		}
		block.Bodies = append(bodies, block.Bodies...)
	}
	return ok
}

// sendRouted sends routed message to the other members among to.
func (m *Machine) sendRouted(effects *step.Effects, routed *pbftpb.Routed, to ...member.ID) {
	to = slices.DeleteFunc(slices.Clone(to), func(id member.ID) bool { return id == m.env.Self })
	if len(to) > 0 {
		effects.Tell(step.Courier, step.SendRouted{To: to, Proto: step.PBFT, Data: wire.Encode(routed)})
	}
}

// announce sends routed message to every other member.
func announce(effects *step.Effects, routed *pbftpb.Routed) {
	effects.Tell(step.Courier, step.SendRouted{Proto: step.PBFT, Data: wire.Encode(routed)})
}
