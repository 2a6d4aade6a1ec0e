// Package broadcast delivers signed and reliable broadcasts, after "Approaching
// Message Optimal Byzantine Reliable Broadcast using Routing".
//
// A source signs numbered batches and sends them along f+1 disjoint routes.
// Every honest member delivers an honest source's batches once and in order, if
// at most f relays fail. Neighbors also compare what they hold and fetch what
// they miss, which covers more faults, restarts, partitions and late joiners for
// as long as retention keeps a batch.
//
// A lying source can sign two batches for one place. A reliable batch is
// therefore delivered only with a certificate from a quorum of replicas, each of
// which signs one batch a place. That holds while fewer than a third of each
// replica set are faulty.
//
// The machine takes step.Publish and step.Inspect as commands; its neighbors' frames;
// the replicas' votes as step.Routed; the notes step.View, Neighbors and Replicas; and
// step.Pulled, BodyPulled, BodySpread, Starved and Uplink from Transfer. It tells
// step.SendRouted to the Courier; step.Pull, PullBody, Seed, ShareBody and Abandon to
// Transfer; and step.Equivocation to Evidence.
//
// A batch goes from sendqueue.go at its source through receive.go to deliver.go.
// replica.go and certificate.go add reliable's votes, and detached.go the bodies that
// travel apart. Repair is in have.go (what the
// neighbors hold), offer.go and repair.go (fetching it), serve.go, and gap.go.
package broadcast

import (
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// Config holds a member's settings.
type Config struct {
	// Faults is how many faulty relays this member's routes should survive.
	Faults int
	// Algorithm builds those routes. It is route.Optimal if empty.
	Algorithm route.Algorithm
	// Repair makes this member fetch what it misses.
	Repair bool
}

// Status is the answer to step.Inspect.
type Status struct {
	routing.Summary
	// HeldBytes is the memory taken by batches that cannot be delivered yet.
	HeldBytes int
	// Behind is the number of streams in which a neighbor has delivered more.
	Behind int
}

// Machine is the step.Broadcast machine.
type Machine struct {
	env    step.Env
	config Config
	router *routing.Router
	// replicas and overlay are the last such notes.
	replicas step.Replicas
	overlay  step.Neighbors

	streams   map[step.Stream]*stream
	sources   map[member.ID]*source
	heldBytes int
	// active holds the streams with batches in memory, and changed those that
	// some neighbor has yet to hear about.
	active, changed map[step.Stream]*stream
	changes         uint64
	summary         uint64

	peers      map[member.ID]*peer
	wants      map[step.Stream]*want
	refused    map[step.Stream]bool
	sendQueues [2]*sendQueue
	pacer      batch.Pacer
	// bodyPulls holds the batches whose detached bodies Transfer is fetching.
	bodyPulls map[step.Blob]*entry

	// upkeep rings for all the periodic work. announceAt is when the neighbors next hear news.
	upkeep     timer.Alarm
	announceAt time.Duration
	// someoneAwayAt is when the directory last showed a member as down.
	someoneAwayAt time.Duration
}

// upkeepEvery is the resolution of the periodic work while there is any.
const upkeepEvery = 200 * time.Millisecond

// New returns a member's broadcast machine, in the state that its disk holds.
func New(env step.Env, config Config) *Machine {
	m := &Machine{
		env: env, config: config,
		router:   routing.New(env, routing.Config{Faults: config.Faults, Algorithm: config.Algorithm}),
		replicas: step.Replicas{Sets: [][]member.ID{env.Cluster.Replicas}, Behind: true},
		streams:  map[step.Stream]*stream{}, sources: map[member.ID]*source{},
		active: map[step.Stream]*stream{}, changed: map[step.Stream]*stream{},
		peers: map[member.ID]*peer{}, wants: map[step.Stream]*want{}, refused: map[step.Stream]bool{},
		bodyPulls: map[step.Blob]*entry{},
	}
	m.load()
	m.sendQueues = [2]*sendQueue{m.newSendQueue(step.Signed), m.newSendQueue(step.Reliable)}
	return m
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	return min(m.upkeep.At(), m.sendQueues[0].flushAt, m.sendQueues[1].flushAt)
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	if _, changes := event.(*step.View); changes && !m.router.View().AllLive() {
		m.someoneAwayAt = now
	}
	m.router.Observe(now, event)
	switch event := event.(type) {
	case step.Start:
		m.recoverVotes(out)
	case *step.View:
		m.dropRevoked(out)
	case step.Starved:
		m.starve(now, event, out)
	case step.Frame:
		m.receive(now, event, out)
	case step.Routed:
		m.readRouted(now, event, out)
	case step.Call:
		m.call(now, event, out)
	case step.Cancel:
		for _, q := range m.sendQueues {
			q.waiting.Cancel(event.ID, out)
		}
	case step.Pulled:
		m.pulled(now, event.Blob, out)
	case step.BodyPulled:
		m.takeBody(now, event, out)
	case step.BodySpread:
		m.pacer.Spread()
		m.wakeSendQueues(now)
	case step.Uplink:
		m.pacer.SetUplink(event)
		m.wakeSendQueues(now)
	case step.Synced[struct{}]:
		m.sendQueues[0].writing = false
		m.sendQueues[0].wake(now)
	case step.Neighbors:
		m.setPeers(now, event)
	case step.LinkUp:
		m.greet(now, event.Peer)
	case step.Replicas:
		m.setReplicas(now, event, out)
	case step.Tick:
		m.tick(now, out)
	}
}

func (m *Machine) receive(now time.Duration, in step.Frame, out *step.Output) {
	var frame broadcastpb.Frame
	ok, plain := decodeFrame(in.Data, &frame)
	if !ok {
		out.Count("frames_rejected", 1)
		return
	}
	m.router.Resend(in.From, frame.Hop)
	p := m.peers[in.From]
	switch {
	case p != nil && p.mutedUntil > now:
	case plain:
		m.takeBatch(now, arrival{batch: frame.Batch, from: in.From, plain: in.Data}, out)
	case frame.Batch != nil:
		m.takeBatch(now, arrival{batch: frame.Batch, from: in.From, hop: frame.Hop}, out)
	case p == nil: // the rest is between neighbors only
	case frame.Have != nil:
		m.takeHave(now, p, frame.Have, out)
	case frame.Fetch != nil:
		m.serve(now, p, frame.Fetch, out)
	case frame.Served != nil:
		m.takeServed(now, p, frame.Served, out)
	case frame.Rival != nil:
		m.takeRival(now, p, frame.Rival, out)
	}
}

func (m *Machine) call(now time.Duration, call step.Call, out *step.Output) {
	switch command := call.Command.(type) {
	case step.Publish:
		q := m.sendQueue(command.Guarantee)
		q.waiting.Add(batch.Call{ID: call.ID, Publish: command})
		q.wake(now)
	case step.Inspect:
		out.Early.Reply(call.ID, Status{m.router.Summary(out), m.heldBytes, len(m.wants)})
	default:
		out.FailUnknown(call)
	}
}

func (m *Machine) tick(now time.Duration, out *step.Output) {
	for _, o := range m.sendQueues {
		if o.flushAt <= now {
			m.flush(now, o, out)
		}
	}
	if !m.upkeep.Rings(now) {
		return
	}
	m.expire(now, out)
	m.askAgain(now, out)
	m.announce(now, out)
	m.repair(now, out)
}
