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
package broadcast

import (
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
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

	peers   map[member.ID]*peer
	wants   map[step.Stream]*want
	refused map[step.Stream]bool
	outlets [2]*outlet

	// upkeepAt is when the periodic work is next due.
	upkeepAt, announceAt time.Duration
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
		upkeepAt: step.Never,
	}
	m.load()
	m.outlets = [2]*outlet{m.newOutlet(step.Signed), m.newOutlet(step.Reliable)}
	return m
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	return min(m.upkeepAt, m.outlets[0].flushAt, m.outlets[1].flushAt)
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
		m.cancel(event.ID, out)
	case step.Pulled:
		m.pulled(now, event.Blob, out)
	case step.Synced[struct{}]:
		m.outlets[0].writing = false
		m.outlets[0].wake(now)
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
	case frame.Witness != nil:
		m.takeWitness(now, p, frame.Witness, out)
	}
}

func (m *Machine) call(now time.Duration, call step.Call, out *step.Output) {
	switch command := call.Command.(type) {
	case step.Publish:
		m.outlet(command.Guarantee).enqueue(now, publication{call.ID, command})
	case step.Inspect:
		out.Early.Reply(call.ID, Status{m.router.Summary(out), m.heldBytes, len(m.wants)})
	}
}

func (m *Machine) tick(now time.Duration, out *step.Output) {
	for _, o := range m.outlets {
		if o.flushAt <= now {
			m.flush(now, o, out)
		}
	}
	if m.upkeepAt > now {
		return
	}
	m.upkeepAt = step.Never
	m.expire(now, out)
	m.askAgain(now, out)
	m.announce(now, out)
	m.repair(now, out)
}

// due makes sure that the periodic work runs by the given time.
func (m *Machine) due(at time.Duration) { m.upkeepAt = min(m.upkeepAt, at) }
