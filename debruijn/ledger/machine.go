// Package ledger keeps records and accounts on the de Bruijn overlay. It is the
// application of "Churn Resistant de Bruijn Networks for Wireless on Demand
// Systems" (Thiele, Kutzner and Fuhrmann).
//
// The members of three groups hold each record and account. A quorum is a
// Byzantine quorum of the members in two of them, each found over separate paths.
// A write is signed by its author and certified by f+1 witnesses, who each had a
// quorum accept it. A certified entry proves itself, so anyone may carry it to
// its next holders, and they merge what they get in any order.
//
// With at most f lying members in the cluster (its Faults), and an honest
// founder, whatever the network does:
//   - nobody can forge a record, an opening or a transfer, or overdraw an account;
//   - a payer that keeps its disk never pays twice under one number, and no retry
//     or crash creates or loses credit.
//
// These further need quorums that meet, which means no partition, no loss of a
// whole group just then, and liars below a third of each group:
//   - a read sees every acknowledged write;
//   - a key has one owner, the first to write it;
//   - a lying payer cannot spend one number twice.
package ledger

import (
	"slices"
	"sort"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
)

// Machine is the ledger at one member.
type Machine struct {
	env    step.Env
	view   *step.View
	now    time.Duration
	out    *step.Output
	timers []timer
	// locating holds what to do with each group that the overlay is looking for.
	locating map[uint64]func(*debruijn.Group)

	// As a holder.
	store store
	// group is nil while the member has none.
	group     *debruijn.Group
	claims    map[subject]claim
	unsettled map[entryID]*entry
	catchUp   catchUp
	handOff   handOff
	sessions  map[sessionKey]*session

	// As a client and a witness.
	operations int
	writers    map[subject][]*operation
	stamp      uint64
	polls      map[uint64]*poll
	requests   map[uint64]*request
	witnessing map[member.ID]int
}

type timer struct {
	at time.Duration
	do func()
}

// New returns the ledger for a member.
func New(env step.Env) *Machine {
	return &Machine{
		env: env, stamp: env.Boot << 20, store: newStore(env),
		locating: map[uint64]func(*debruijn.Group){},
		claims:   map[subject]claim{}, unsettled: map[entryID]*entry{}, sessions: map[sessionKey]*session{},
		writers: map[subject][]*operation{}, polls: map[uint64]*poll{}, requests: map[uint64]*request{},
		witnessing: map[member.ID]int{},
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	if len(m.timers) == 0 {
		return step.Never
	}
	return m.timers[0].at
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch e := event.(type) {
	case step.Start:
		m.store.load()
		if _, m.catchUp.restarted = m.env.Store.Get([]byte{keyStarted}); !m.catchUp.restarted {
			out.Put([]byte{keyStarted}, nil)
		}
		m.resumeJournal()
	case step.Tick:
		// One at a time, so that each can read what the last one wrote.
		if m.Deadline() <= now {
			do := m.timers[0].do
			m.timers[0], m.timers = timer{}, m.timers[1:]
			do()
		}
	case *step.View:
		m.view = e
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

func (m *Machine) receive(frame step.Frame) {
	var f pb.Frame
	if m.view.IsRevoked(frame.From) || !wire.Decode(frame.Data, &f) {
		return
	}
	switch k := f.Kind.(type) {
	case *pb.Frame_Ask:
		m.onAsk(frame.From, k.Ask)
	case *pb.Frame_Reply:
		m.onReply(frame.From, k.Reply)
	case *pb.Frame_Endorse:
		m.onEndorse(frame.From, k.Endorse)
	case *pb.Frame_Endorsed:
		m.onEndorsed(frame.From, k.Endorsed)
	case *pb.Frame_Release:
		m.onRelease(frame.From, k.Release)
	case *pb.Frame_Settled:
		m.onSettled(frame.From, k.Settled)
	case *pb.Frame_Summary:
		m.onSummary(frame.From, k.Summary)
	case *pb.Frame_Offer:
		m.onOffer(frame.From, k.Offer)
	case *pb.Frame_Want:
		m.onWant(frame.From, k.Want)
	case *pb.Frame_Push:
		m.onPush(frame.From, k.Push)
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
}

func (m *Machine) call(call step.Call) {
	o := &operation{call: &call.ID}
	var err error
	switch command := call.Command.(type) {
	case step.Inspect:
		voting := m.group != nil && m.catchUp.ready != nil && *m.catchUp.ready == m.group.Prefix
		m.out.Reply(call.ID, Status{len(m.store.byID), voting, m.operations})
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

// send sends a frame, to this member too, once all writes so far are on disk.
func (m *Machine) send(to step.Contact, frame *pb.Frame) {
	if to.ID == m.env.Self {
		m.out.Tell(step.Ledger, step.Frame{From: to.ID, Data: wire.Encode(frame)})
		return
	}
	if len(to.Addrs) > 0 {
		m.out.Meet(to.ID, to.Addrs)
	}
	m.out.Send(to.ID, wire.Encode(frame))
}

func (m *Machine) sendAll(to []step.Contact, frame *pb.Frame) {
	for _, c := range to {
		m.send(c, frame)
	}
}

func (m *Machine) reply(to member.ID, frame *pb.Frame) { m.send(step.Contact{ID: to}, frame) }

// sign makes a proposal of a body that has been checked.
func (m *Machine) sign(body *pb.Body) *entry {
	encoded := wire.Encode(body)
	return parseEntry(m.env.Cluster, wire.Encode(&pb.Entry{Body: encoded, Signature: m.env.Sign(kindEntry, encoded)}))
}
