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
// The machine takes the View, pBFT's Replicas, and the overlay's Placed and Located.
package ledger

import (
	"slices"
	"sort"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// A peer's requests are charged in tokens of about a microsecond's work.
const (
	workRate, workBurst = 250_000, 1_000_000
	// A request costs frameCost and a token for every bytesPerToken. It costs entryCost or
	// lockCost for each that is read for it, and pollCost if it makes this member ask the holders.
	frameCost, bytesPerToken = 20, 4
	entryCost, lockCost      = 20, 10
	pollCost, proxyCost      = 300, 1000
)

// Machine is the ledger at one member.
type Machine struct {
	env      step.Env
	view     *step.View
	counted  *census
	replicas step.Replicas
	now      time.Duration
	out      *step.Output
	timers   []timer
	work     *ratelimit.PerPeer
	// locating holds what to do with each group that the overlay is looking for.
	locating map[uint64]func(*debruijn.Group)
	polls    map[uint64]*poll
	legacy   legacy

	// As a holder.
	store store
	// group is nil while the member has none.
	group    *debruijn.Group
	chores   chores
	catchUp  catchUp
	handOff  handOff
	sessions map[sessionKey]*session

	// As a writer. signed holds the last number that it has signed for each account in this run.
	operations int
	writers    map[subject][]*operation
	stamp, run uint64
	signed     map[subject]uint64
	attempts   map[uint64]*attempt

	// As a replica.
	registry *notary.Registry
	handover *notary.Handover
	leases   map[subject]notary.Claim
	checks   map[member.ID]int
}

// census is what the ledger needs to know of a View.
type census struct {
	// least is f+1, or the size of a cluster that is smaller.
	least int
	// legacy counts the live members that have not upgraded.
	legacy int
}

type timer struct {
	at time.Duration
	do func()
}

// New returns the ledger for a member.
func New(env step.Env) *Machine {
	return &Machine{
		env: env, stamp: env.Boot << 20, run: env.Rand.Uint64() | 1, store: newStore(env), work: ratelimit.NewPerPeer(workRate, workBurst),
		locating: map[uint64]func(*debruijn.Group){}, polls: map[uint64]*poll{},
		legacy: legacy{reservations: map[subject]reservation{}, reserved: map[member.ID]int{}, requests: map[uint64]*request{}},
		chores: chores{bySlot: map[place]*chore{}}, sessions: map[sessionKey]*session{},
		writers: map[subject][]*operation{}, signed: map[subject]uint64{}, attempts: map[uint64]*attempt{},
		leases: map[subject]notary.Claim{}, checks: map[member.ID]int{},
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	deadline := step.Never
	if m.handover != nil {
		deadline = m.handover.Deadline()
	}
	if len(m.timers) > 0 {
		deadline = min(deadline, m.timers[0].at)
	}
	return deadline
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
		m.view, m.counted = e, nil
		m.noteUpgrade()
	case step.Replicas:
		m.replicas = e
		m.handover.SetReplicas(now, e, m.legacy.retired, out)
		m.noteUpgrade()
		m.findChores()
	case debruijn.Placed:
		m.placed(e.Group)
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
	m.store.load()
	if _, m.catchUp.restarted = m.env.Store.Get([]byte{keyStarted}); !m.catchUp.restarted {
		m.out.Put([]byte{keyStarted}, nil)
	}
	_, m.legacy.retired = m.env.Store.Get([]byte{keyRetired})
	m.registry = notary.NewRegistry(m.env)
	m.handover = notary.NewHandover(m.env, m.registry, m.validLock, m.catchUp.restarted, m.out)
	m.resumeJournal()
}

// tick does one thing at a time, so that each can read what the last one wrote.
func (m *Machine) tick() {
	if m.handover.Deadline() <= m.now {
		m.handover.Tick(m.now, m.view, m.out)
	} else if m.Deadline() <= m.now {
		do := m.timers[0].do
		m.timers[0], m.timers = timer{}, m.timers[1:]
		do()
	}
}

func (m *Machine) census() *census {
	if m.counted == nil {
		m.counted = &census{least: m.env.Cluster.Faults + 1}
		if m.view != nil && !m.view.Hidden {
			m.counted.least = min(m.counted.least, m.view.Size())
		}
		for i := 0; m.view != nil && i < len(m.view.Members); i++ {
			if other := &m.view.Members[i]; other.Live && other.Legacy {
				m.counted.legacy++
			}
		}
	}
	return m.counted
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
		m.handover.Take(m.now, from, k.Locks, m.view, m.out)
	case *pb.Frame_Endorsed:
		m.onEndorsed(from, k.Endorsed)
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
		m.onAsk(from, k.Ask)
	case *pb.Frame_Prepare:
		m.onPrepare(from, k.Prepare)
	case *pb.Frame_Commit:
		m.onCommit(from, k.Commit)
	case *pb.Frame_Fetch:
		m.onFetch(from, k.Fetch)
	case *pb.Frame_Endorse:
		m.onEndorse(from, k.Endorse)
	case *pb.Frame_Release:
		m.onRelease(from, k.Release)
	case *pb.Frame_Settled:
		m.onSettled(from, k.Settled)
	case *pb.Frame_Summary:
		m.onSummary(from, k.Summary)
	case *pb.Frame_Offer:
		m.onOffer(from, k.Offer)
	case *pb.Frame_Want:
		m.onWant(from, k.Want)
	case *pb.Frame_Push:
		m.onPush(from, k.Push)
	}
}

func (m *Machine) charge(peer member.ID, tokens int) { m.work.Of(m.now, peer).Spend(m.now, tokens) }

// Status is the answer to step.Inspect.
type Status struct {
	// Entries counts what the member stores.
	Entries int
	// Voting says that it has caught up with its group.
	Voting bool
	// Operations counts its reads and writes under way.
	Operations int
	// Chores counts the entries that it has yet to settle or renew.
	Chores int
	// AwaitsLocks says that it is a replica which cannot vote until others hand theirs over.
	AwaitsLocks bool
}

func (m *Machine) call(call step.Call) {
	o := &operation{call: &call.ID}
	var err error
	switch command := call.Command.(type) {
	case step.Inspect:
		voting := m.group != nil && m.catchUp.ready != nil && *m.catchUp.ready == m.group.Prefix
		m.out.Reply(call.ID, Status{len(m.store.byID), voting, m.operations, len(m.chores.bySlot), m.handover.Waiting()})
		return
	case Resume:
		waiting := m.handover.Waiting() && !m.replicas.Behind
		if waiting {
			m.handover.Resume(m.out)
		}
		m.out.Reply(call.ID, waiting)
		return
	case Put:
		err = m.preparePut(o, command)
	case Get:
		err = m.prepareGet(o, command)
	case Open:
		err = m.prepareOpen(o, command)
	case Balance:
		err = m.prepareBalance(o, command)
	case Transfer:
		err = m.prepareTransfer(o, command)
	default:
		err = ErrInvalid
	}
	if err == nil {
		err = m.begin(o, Patience)
	}
	if err != nil {
		m.out.Fail(call.ID, err)
	}
}

func (m *Machine) after(d time.Duration, do func()) {
	at := m.now + d
	i := sort.Search(len(m.timers), func(i int) bool { return m.timers[i].at > at })
	m.timers = slices.Insert(m.timers, i, timer{at, do})
}

// about returns between a half and one and a half times d.
func (m *Machine) about(d time.Duration) time.Duration {
	return d/2 + time.Duration(m.env.Rand.Int64N(int64(d)))
}

// locate passes on the group that covers point, or nil if none was found.
func (m *Machine) locate(point debruijn.Point, then func(*debruijn.Group)) {
	tag := m.env.Rand.Uint64()
	m.locating[tag] = then
	m.out.Early.Tell(step.Overlay, debruijn.Locate{Tag: tag, Point: point})
}

// sendAll sends a frame, to this member too, once all writes so far are on disk.
func (m *Machine) sendAll(to []member.ID, frame *pb.Frame) {
	encoded := wire.Encode(frame)
	for _, id := range to {
		if id == m.env.Self {
			m.out.Tell(step.Ledger, step.Frame{From: id, Data: encoded})
		} else {
			m.out.Send(id, encoded)
		}
	}
}

func (m *Machine) reply(to member.ID, frame *pb.Frame) { m.sendAll([]member.ID{to}, frame) }

// sign makes a proposal of a body that has been checked.
func (m *Machine) sign(body *pb.Body) *entry {
	signed := &pb.Entry{Body: wire.Encode(body)}
	Sign(m.env.Identity, signed)
	return parseEntry(m.env.Cluster, wire.Encode(signed))
}
