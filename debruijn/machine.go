// Package debruijn forms the overlay of "Churn Resistant de Bruijn Networks for Wireless on Demand
// Systems" (Thiele, Kutzner and Fuhrmann). The paper's node is our group.
//
// Once members stop coming and going, the groups' ids form a complete prefix code, linked groups
// are within one level, each group has between MinMembers and MaxMembers (unless it is the only
// one), and nothing changes any more. That assumes that the directory brings every member the same
// records, and that at most f members lie.
//
// Groups have no leader, and nobody tells a member where to go. Each declares its own place in its
// signed directory record. From those records every member draws the same Chart, applies the
// paper's rules to it, and takes the step that they give it. So all that a liar can do is come, go,
// or be in the wrong group, and it counts for one member wherever it is.
//
// The paper's mechanisms are in these files:
//   - placement.go is the boot protocol, and a member's changes of place;
//   - split.go, merge.go and balance.go keep the groups' sizes and levels even;
//   - chart.go links the groups, and links.go links their members;
//   - routing.go is greedy and multi-path routing, and lookup.go the command that uses them.
//
// The machine takes its peers' frames, the driver's Found, LinkUp and LinkDown, the directory's
// View, the ring's RingLinks and the ledger's Locate, and answers Lookup and Inspect. It tells
// Everyone its Neighbors, and the ledger Placed and Located.
package debruijn

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/heartbeat"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/debruijnpb"
)

// Machine is the overlay at one member.
type Machine struct {
	env    step.Env
	config Config
	// pace is how long an answer may take, and the unit of time for a change of place.
	pace time.Duration
	now  time.Duration
	out  *step.Output
	// alarm is the next tick, apart from those of the links' monitor.
	alarm timer.Alarm

	view    *step.View
	ring    step.RingLinks
	builder *ChartBuilder
	// chart is the one that the member acts on. drawn is a later one that it has not adopted yet,
	// and that may have to wait until holdDownUntil: see adoptChart.
	chart, drawn  *Chart
	holdDownUntil time.Duration
	// group is where the chart has this member, or nil.
	group *Group

	placement
	links
	router
	controls, packets *ratelimit.PerPeer
	greetAt           time.Duration
}

// New returns the overlay for a member. The config must be valid.
func New(env step.Env, config Config) *Machine {
	m := &Machine{
		env: env, config: tolerating(config, env.Cluster.Faults), pace: min(config.Heartbeat, time.Second),
		builder:  NewChartBuilder(config, env.Cluster.Faults),
		controls: ratelimit.NewPerPeer(controlRate, controlBurst), packets: ratelimit.NewPerPeer(packetRate, packetBurst),
		router: router{lookups: map[uint64]*lookup{}, unreachable: map[member.ID]time.Duration{}},
	}
	m.links = links{monitor: heartbeat.New(env.Self, config.Suspect, m.askForBeat), until: map[member.ID]time.Duration{}}
	return m
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return min(m.alarm.At(), m.monitor.Deadline()) }

// Step implements step.Machine. A call may bring a *Chart in place of the View that it was drawn
// from, so that a simulation of thousands of members draws each chart only once.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch e := event.(type) {
	case step.Start:
		m.resume()
	case step.Tick:
		m.tick()
	case *step.View:
		m.take(m.builder.Draw(now, e))
	case step.RingLinks:
		m.ring = e
		m.relink()
	case step.Frame:
		m.receive(e)
	case step.Found:
		m.monitor.Reconnected(e.Peer)
		m.joinLegacy(e.Peer)
	case step.LinkUp:
		delete(m.unreachable, e.Peer)
		m.monitor.Reconnected(e.Peer)
	case step.LinkDown:
		m.linkDown(e.Peer)
	case Locate:
		m.locate(e)
	case step.Call:
		m.call(e)
	}
	m.tellNeighbors()
}

func (m *Machine) take(chart *Chart) {
	m.view, m.drawn = chart.view, chart
	m.alarm.Set(m.now)
}

func (m *Machine) tick() {
	if m.monitor.Tick(m.now) {
		m.relink()
	}
	if !m.alarm.Rings(m.now) {
		return
	}
	if m.adoptChart(); m.chart != nil && m.drawn == nil && m.alarm.Reached(m.now, m.chart.staleAt) {
		m.take(m.builder.Draw(m.now, m.view))
	}
	m.followChart()
	m.chooseLinks()
	m.greetLegacy()
	m.expireLookups()
}

// adoptChart starts to act on the latest chart. If that shows more than half of the members as
// suddenly down, it is held back for half of Suspect: more often than not, it is only this member's
// own links that have just changed.
func (m *Machine) adoptChart() {
	if m.drawn == nil || m.drawn.live <= m.ring.Needed && (m.chart != nil || m.drawn.live == 1) {
		return // it is cut off, and learns nothing about the others from that
	}
	before := m.drawn.present
	if m.chart != nil {
		before = min(m.chart.live, before)
	}
	if 2*m.drawn.live < before {
		if m.holdDownUntil == 0 {
			m.holdDownUntil = m.now + m.config.Suspect/2
		}
		if !m.alarm.Reached(m.now, m.holdDownUntil) {
			return
		}
	}
	old := m.group
	m.chart, m.drawn, m.holdDownUntil = m.drawn, nil, 0
	if m.group = m.chart.homes[m.env.Self]; !m.group.sameAs(old) {
		m.out.Early.Tell(step.Ledger, Placed{Group: m.group})
		m.stale = true
	}
}

func (m *Machine) receive(frame step.Frame) {
	var f pb.Frame
	from := frame.From
	if from == m.env.Self || m.view.Excludes(from) || !wire.Decode(frame.Data, &f) {
		return
	}
	// Packets have a limit of their own, since a liar can have honest members relay its own.
	limit := m.controls
	if f.GetPacket() != nil {
		limit = m.packets
	}
	if f.GetAnswer() == nil && !limit.Allow(m.now, from, 1) {
		m.out.Count("overlay_rate_limited", 1)
		return
	}
	m.heard(from)
	switch k := f.Kind.(type) {
	case *pb.Frame_Packet:
		m.onPacket(k.Packet)
	case *pb.Frame_Answer:
		m.onAnswer(from, k.Answer)
	default:
		if m.isLegacy(from) {
			m.answerLegacy(from, &f)
		} else if f.GetBeat().GetAnswer() {
			m.send(from, &pb.Frame{Kind: &pb.Frame_Beat{Beat: &pb.Beat{}}})
		}
	}
}

// Status is the answer to step.Inspect.
type Status struct {
	// Group is nil while the member has no place.
	Group *Group
	// Related lists the groups that it routes by.
	Related []*Group
	// Gaps counts those of them that have lost all their members.
	Gaps int
}

// Status describes the member's place.
func (m *Machine) Status() Status {
	if m.group == nil {
		return Status{}
	}
	related := slices.DeleteFunc(slices.Clone(m.group.related), (*Group).empty)
	return Status{Group: m.group, Related: related, Gaps: len(m.group.related) - len(related)}
}

func (m *Machine) call(call step.Call) {
	switch command := call.Command.(type) {
	case step.Inspect:
		m.out.Reply(call.ID, m.Status())
	case Lookup:
		m.lookUp(call.ID, command)
	case *Chart: // from a model, which draws one chart for all its members
		m.take(command.shared())
		m.out.Reply(call.ID, nil)
	default:
		m.out.FailUnknown(call)
	}
}

func (m *Machine) send(to member.ID, frame *pb.Frame) { m.out.Send(to, wire.Encode(frame)) }
