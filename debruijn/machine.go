// Package debruijn forms the overlay of "Churn Resistant de Bruijn Networks for
// Wireless on Demand Systems" (Thiele, Kutzner and Fuhrmann), from local
// knowledge alone.
//
// Once members stop coming and going, the groups' ids form a complete prefix
// code, linked groups are within one level, each group has between MinMembers
// and MaxMembers (unless it is the only one), and nothing changes any more.
//
// Groups do not vote on a change. A member follows one leader, a leader speaks
// only for its own group, and whatever is not repeated expires. So a death in
// the middle of a split or merge, a lost group and a healed partition all come
// down to two faults, each with one cure: claims that overlap (conflict.go) and
// points that nobody claims (hole.go).
//
// Forming the overlay tolerates crashes, and only limits liars. A lookup
// tolerates as many lying members as the cluster's Faults.
package debruijn

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// Machine is the overlay at one member.
type Machine struct {
	env    step.Env
	config Config
	shift  int
	// pace is how long an answer may take, and the unit of time for repairs.
	pace time.Duration
	view *step.View
	out  *step.Output

	// now leaves out the time for which this member was paused, so that it does
	// not wake up to find everyone silent.
	now, paused time.Duration
	// wake is the next tick. The other times are when each duty is next due.
	wake, beatAt, greetAt, seekAt, auditAt, balanceAt time.Duration

	// group is nil while the member has no place.
	group *Group
	mates map[member.ID]*mate
	// table holds the related groups, sorted, no two of which overlap.
	table []*link
	// changed says that group or table differs from what was last published.
	changed   bool
	published publication

	// gaps are the parts of the key space that the table should cover but does not.
	gaps []Prefix
	// holeSince is when the points below and above the group lost their cover.
	holeSince [2]time.Duration
	// The group keeps its shape until steadyUntil, while a merge takes effect.
	steadyUntil time.Duration
	offeredTo   member.ID

	placement *placement
	// contacts are ways back into the overlay, the latest last.
	contacts []step.Contact
	// down holds members whose connection failed lately, and when.
	down    map[member.ID]time.Duration
	lookups map[uint64]*lookup
}

// New returns the overlay for a member. The config must be valid.
func New(env step.Env, config Config) *Machine {
	return &Machine{
		env: env, config: config, shift: config.Shift(), pace: min(config.Heartbeat, time.Second),
		down: map[member.ID]time.Duration{}, lookups: map[uint64]*lookup{},
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.wake + m.paused }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.paused = max(m.paused, now-m.wake-m.config.Heartbeat/2)
	m.now, m.out = now-m.paused, out
	switch e := event.(type) {
	case step.Start:
		m.start()
	case step.Tick:
		m.tick()
	case step.Frame:
		m.receive(e)
	case step.Found:
		m.found(e.Peer)
	case step.LinkUp:
		delete(m.down, e.Peer)
	case step.LinkDown:
		m.linkDown(e.Peer)
	case *step.View:
		m.view = e
		m.wakeBy(m.now)
	case Locate:
		m.locate(e)
	case step.Call:
		m.call(e)
	}
}

func (m *Machine) start() {
	if m.env.Self == m.env.Cluster.Founder {
		m.foundOverlay()
	} else {
		m.leaveGroup()
	}
	m.publish()
}

func (m *Machine) tick() {
	m.wake = m.now + m.config.Heartbeat
	m.watchMates()
	if m.leads() {
		m.watchLinks()
		m.reshape()
	}
	m.place()
	m.publish()
	m.beat()
	m.expireLookups()
}

func (m *Machine) receive(frame step.Frame) {
	var f pb.Frame
	from := frame.From
	if from == m.env.Self || m.banned(from) || !wire.Decode(frame.Data, &f) {
		return
	}
	delete(m.down, from)
	switch k := f.Kind.(type) {
	case *pb.Frame_Beat:
		m.onBeat(from, k.Beat)
	case *pb.Frame_State:
		m.onState(from, k.State)
	case *pb.Frame_Leave:
		m.onLeave(from, parseGroup(k.Leave.Group))
	case *pb.Frame_Hello:
		m.onHello(from, k.Hello)
	case *pb.Frame_Hint:
		m.onHint(from, k.Hint)
	case *pb.Frame_Join:
		m.onJoin(k.Join)
	case *pb.Frame_Borrow:
		m.onBorrow(from)
	case *pb.Frame_Move:
		m.onMove(from, k.Move)
	case *pb.Frame_Yield:
		m.onYield(from, k.Yield)
	case *pb.Frame_Offer:
		m.onOffer(from, k.Offer)
	case *pb.Frame_Packet:
		m.onPacket(from, k.Packet)
	case *pb.Frame_Answer:
		m.onAnswer(from, k.Answer)
	}
}

// Status is the answer to step.Inspect.
type Status struct {
	// Group is nil while the member has no place.
	Group *Group
	// Related lists the other groups that the member knows.
	Related []*Group
	// Gaps counts the parts of the key space whose groups it is looking for.
	Gaps int
}

// Status describes the member's place.
func (m *Machine) Status() Status {
	return Status{Group: m.group, Related: m.groups(func(*Group) bool { return true }), Gaps: len(m.gaps)}
}

func (m *Machine) call(call step.Call) {
	switch command := call.Command.(type) {
	case step.Inspect:
		m.out.Reply(call.ID, m.Status())
	case Lookup:
		m.lookUp(call.ID, command)
	default:
		m.out.Fail(call.ID, errUnknownCommand)
	}
}

func (m *Machine) self() step.Contact {
	return step.Contact{ID: m.env.Self, Addrs: boundAddrs(slices.Clone(m.env.Addrs()))}
}

func (m *Machine) leads() bool { return m.group != nil && m.group.leader().ID == m.env.Self }

func (m *Machine) banned(id member.ID) bool {
	known := m.view.Lookup(id)
	return m.view.IsRevoked(id) || known != nil && known.Left
}

func (m *Machine) wakeBy(at time.Duration) { m.wake = min(m.wake, at) }

// due reports whether a periodic duty's time has come, and books its next.
func (m *Machine) due(at *time.Duration, period time.Duration) bool {
	due := m.now >= *at
	if due {
		*at = m.now + period
	}
	m.wakeBy(*at)
	return due
}

// touch has the next tick, which comes at once, publish a change.
func (m *Machine) touch() {
	m.changed = true
	m.wakeBy(m.now)
}

func (m *Machine) meet(c step.Contact) {
	if len(c.Addrs) > 0 && c.ID != m.env.Self {
		m.out.Meet(c.ID, c.Addrs)
	}
}

func (m *Machine) send(to step.Contact, frame *pb.Frame) {
	if to.ID != m.env.Self && !m.banned(to.ID) {
		m.meet(to)
		m.reply(to.ID, frame)
	}
}

// reply sends to a member whose address the driver has already.
func (m *Machine) reply(to member.ID, frame *pb.Frame) { m.out.Send(to, wire.Encode(frame)) }

func (m *Machine) remember(c step.Contact) {
	if c.ID != m.env.Self {
		m.contacts = slices.DeleteFunc(m.contacts, func(old step.Contact) bool { return old.ID == c.ID })
		m.contacts = append(m.contacts[max(len(m.contacts)+1-maxContacts, 0):], c)
	}
}

// pick returns a random element of a list that is not empty.
func pick[T any](m *Machine, list []T) T { return list[m.env.Rand.IntN(len(list))] }
