// Package ledger keeps records and accounts on the de Bruijn overlay. It is the
// application of "Churn Resistant de Bruijn Networks for Wireless on Demand
// Systems" (Thiele, Kutzner and Fuhrmann).
//
// The members of three groups hold each record and account, and a write is acknowledged once
// a quorum of them has it on disk. What must be unique is certified by the replicas first
// (package notary): a key's owner, an account's opening, and each transfer's number. A
// certified entry proves itself, so anyone may carry it to its next holders, and they merge
// what they get in any order.
//
// With at most f lying members in the cluster (its Faults), and no more lying replicas than
// each epoch tolerates, whatever the network and the overlay do:
//   - a key has one owner, and nobody else can write it;
//   - nobody can forge an opening or a transfer, overdraw an account, or spend a number twice;
//   - an acknowledged write stays on an honest member's disk;
//   - a transfer that an honest member holds reaches both accounts.
//
// A read sees every acknowledged write while the holders' quorums meet, which they may not
// across a partition.
//
// A member plays up to five parts, each a type with its own state:
//   - the writer carries out its own commands (operation.go);
//   - the holder stores its group's entries (holder.go);
//   - the settler finishes what other writers left half done (settle.go);
//   - the replica votes on proposals (replica.go);
//   - legacy works with members that have not upgraded (legacy.go).
//
// The machine takes its peers' frames, the directory's View, pBFT's Replicas, and the overlay's
// Placed and Located. It answers Put, Get, Open, Balance, Transfer, Resume and Inspect. It tells
// the overlay Locate, and the evidence machine an Equivocation when a payer signs a number twice.
package ledger

import (
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// Machine is the ledger at one member. It hands each event to the part that it concerns.
type Machine struct {
	*base
	writer  writer
	holder  holder
	settler settler
	replica replica
	legacy  legacy
}

// New returns the ledger for a member.
func New(env step.Env) *Machine {
	b := &base{
		env: env, least: env.Cluster.Faults + 1, work: ratelimit.NewPerPeer(workRate, workBurst),
		locating: map[uint64]func(*debruijn.Group){}, polls: map[uint64]*poll{}, attempts: map[uint64]*attempt{},
	}
	m := &Machine{base: b}
	m.writer = writer{
		base: b, holder: &m.holder, legacy: &m.legacy,
		stamp: env.Boot << 20, run: env.Rand.Uint64() | 1, queues: map[subject][]*operation{}, signed: map[subject]uint64{},
	}
	m.holder = holder{base: b, settler: &m.settler, legacy: &m.legacy, store: newStore(env), sessions: map[sessionKey]*session{}}
	m.settler = settler{base: b, holder: &m.holder, writer: &m.writer, bySlot: map[string]*task{}}
	m.replica = replica{base: b, leases: map[subject]notary.Claim{}, checks: tally{}}
	m.legacy = legacy{
		base: b, store: &m.holder.store, replica: &m.replica,
		reservations: map[subject]reservation{}, reserved: tally{}, requests: map[uint64]*request{},
	}
	return m
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	if len(m.timers) == 0 {
		return m.replica.handover.Deadline()
	}
	return min(m.replica.handover.Deadline(), m.timers[0].at)
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch e := event.(type) {
	case step.Start:
		m.start()
	case step.Tick:
		m.tick()
	case *step.View:
		m.setView(e)
		m.noteUpgrade()
	case step.Replicas:
		m.replicas = e
		m.replica.handover.SetReplicas(now, e, m.retired, out)
		m.noteUpgrade()
		m.settler.findTasks()
	case debruijn.Placed:
		m.holder.placed(e.Group)
	case debruijn.Located:
		if then := m.locating[e.Tag]; then != nil {
			delete(m.locating, e.Tag)
			then(e.Group)
		}
	case step.Frame:
		m.receive(e)
	case step.Call:
		m.call(e)
	}
}

func (m *Machine) start() {
	m.holder.store.load()
	if _, m.holder.catchUp.restarted = m.env.Store.Get([]byte{keyStarted}); !m.holder.catchUp.restarted {
		m.out.Put([]byte{keyStarted}, nil)
	}
	_, m.retired = m.env.Store.Get([]byte{keyRetired})
	m.replica.registry = notary.NewRegistry(m.env)
	m.replica.handover = notary.NewHandover(m.env, m.replica.registry, m.validLock, m.holder.catchUp.restarted, m.out)
	m.writer.resumeJournal()
}

// tick runs only one timer, since a step cannot read its own writes. The driver ticks again at once
// if another is due.
func (m *Machine) tick() {
	if m.replica.handover.Deadline() <= m.now {
		m.replica.handover.Tick(m.now, m.view, m.out)
	} else if m.Deadline() <= m.now {
		do := m.timers[0].do
		m.timers[0], m.timers = callback{}, m.timers[1:]
		do()
	}
}

func (m *Machine) receive(frame step.Frame) {
	var f pb.Frame
	from := frame.From
	if m.view.IsRevoked(from) || !wire.Decode(frame.Data, &f) {
		return
	}
	switch k := f.Kind.(type) {
	case *pb.Frame_Reply:
		m.onReply(from, k.Reply)
	case *pb.Frame_Vote:
		m.onVote(from, k.Vote)
	case *pb.Frame_Locks:
		m.replica.handover.Take(m.now, from, k.Locks, m.view, m.out)
	case *pb.Frame_Endorsed:
		m.legacy.onEndorsed(from, k.Endorsed)
	default:
		if from == m.env.Self || m.work.Allow(m.now, from, frameCost+len(frame.Data)/bytesPerToken) {
			m.serve(from, &f)
		} else {
			m.out.Count("ledger_rate_limited", 1)
		}
	}
}

// serve handles the frames that this member has not asked for.
func (m *Machine) serve(from member.ID, f *pb.Frame) {
	switch k := f.Kind.(type) {
	case *pb.Frame_Ask:
		m.holder.onAsk(from, k.Ask)
	case *pb.Frame_Prepare:
		m.replica.onPrepare(from, k.Prepare)
	case *pb.Frame_Commit:
		m.replica.onCommit(from, k.Commit)
	case *pb.Frame_Fetch:
		m.replica.onFetch(from, k.Fetch)
	case *pb.Frame_Endorse:
		m.legacy.onEndorse(from, k.Endorse)
	case *pb.Frame_Release:
		m.legacy.onRelease(from, k.Release)
	case *pb.Frame_Settled:
		m.settler.onSettled(from, k.Settled)
	case *pb.Frame_Summary:
		m.holder.onSummary(from, k.Summary)
	case *pb.Frame_Offer:
		m.holder.onOffer(from, k.Offer)
	case *pb.Frame_Want:
		m.holder.onWant(from, k.Want)
	case *pb.Frame_Push:
		m.holder.onPush(from, k.Push)
	}
}

// Status is the answer to step.Inspect.
type Status struct {
	// Entries counts what the member stores.
	Entries int
	// Voting says that it has caught up with its group.
	Voting bool
	// Operations counts its reads and writes under way.
	Operations int
	// Tasks counts the entries that it has yet to settle or renew.
	Tasks int
	// AwaitsLocks says that it is a replica which cannot vote until others hand theirs over.
	AwaitsLocks bool
}

func (m *Machine) call(call step.Call) {
	o := &operation{call: &call.ID}
	var err error
	switch command := call.Command.(type) {
	case step.Inspect:
		voting := m.holder.group != nil && m.holder.catchUp.ready != nil && *m.holder.catchUp.ready == m.holder.group.Prefix
		m.out.Reply(call.ID, Status{len(m.holder.store.byID), voting, m.writer.operations, len(m.settler.bySlot), m.replica.handover.Waiting()})
		return
	case Resume:
		waiting := m.replica.handover.Waiting() && !m.replicas.Behind
		if waiting {
			m.replica.handover.Resume(m.out)
		}
		m.out.Reply(call.ID, waiting)
		return
	case Put:
		err = m.writer.preparePut(o, command)
	case Get:
		err = m.writer.prepareGet(o, command)
	case Open:
		err = m.writer.prepareOpen(o, command)
	case Balance:
		err = m.writer.prepareBalance(o, command)
	case Transfer:
		err = m.writer.prepareTransfer(o, command)
	default:
		err = ErrInvalid
	}
	if err == nil {
		err = m.writer.begin(o, Timeout)
	}
	if err != nil {
		m.out.Fail(call.ID, err)
	}
}
