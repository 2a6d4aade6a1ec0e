package debruijn

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	pb "github.com/peerd/peerd/internal/core/wire/debruijnpb"
)

// Why a lookup fails.
var (
	ErrUnplaced = errors.New("this member is in no group yet, or is cut off: wait until its status is ready")
	ErrNoAnswer = errors.New("the group has lost its members: the overlay is repairing itself, so try again")
	ErrBusy     = errors.New("too many lookups are under way: try again")
)

// Lookup is the command to reach the group that covers a point, over every path,
// once. The reply is a Route.
type Lookup struct{ Point Point }

// Route is the outcome of a Lookup.
type Route struct {
	// Group is the chart's, so each of its members has signed for itself. No answer changes it.
	Group *Group
	// Paths are those that led to Group, each from this member's group to that.
	// The first one tried is the greedy route.
	Paths [][]Prefix
	// Sent is how many paths were tried, and Answered how many brought any answer.
	Sent, Answered int
}

// What the overlay and the ledger tell each other. Package step describes each.
type (
	// Placed tells the ledger that this member's group has changed.
	Placed = step.Placed[*Group]
	// Locate is the ledger's question which group holds a point.
	Locate = step.Locate[Point]
	// Located is the answer.
	Located = step.Located[*Group]
)

type lookup struct {
	call     step.CallID
	from     Prefix
	group    *Group
	deadline time.Duration
	paths    []path
	answered int
}

// path has a nonce of its own, so that a liar on one path cannot answer for another.
type path struct {
	nonce uint64
	// trail is nil unless the path has led to the group.
	trail []Prefix
}

func (m *Machine) locate(note Locate) {
	located := Located{Tag: note.Tag}
	if m.chart != nil && !m.chart.covering(note.Point).empty() {
		located.Group = m.chart.covering(note.Point)
	}
	m.out.Early.Tell(step.Ledger, located)
}

func (m *Machine) lookUp(id step.CallID, command Lookup) {
	if m.group == nil || m.told.TooFew {
		m.out.Fail(id, ErrUnplaced)
		return
	}
	point := command.Point
	l := &lookup{call: id, from: m.group.Prefix, group: m.chart.covering(point), deadline: m.now + m.pace}
	if l.group == m.group {
		m.out.Reply(id, Route{Group: m.group, Paths: [][]Prefix{{l.from}}})
		return
	}
	hops := m.firstHops(point)
	switch {
	case len(hops) == 0 || l.group.empty():
		m.out.Fail(id, ErrNoAnswer)
	case len(m.lookups) >= maxPaths:
		m.out.Fail(id, ErrBusy)
	default:
		m.alarm.Set(l.deadline)
		for i := range max(m.config.Degree, 2*m.env.Cluster.Faults+1) {
			nonce, first := m.env.Rand.Uint64()|1, hops[i%len(hops)]
			l.paths, m.lookups[nonce] = append(l.paths, path{nonce: nonce}), l
			packet := &pb.Packet{Origin: encodeContact(m.self()), Nonce: nonce, Point: uint64(point), Path: uint32(i)}
			if i > 0 { // a short cut would lead onto another path
				packet.Digits = uint32(first.Prefix.digits(m.config.Shift()))
			}
			m.forward(packet, first, i/len(hops))
		}
	}
}

func (m *Machine) onAnswer(from member.ID, answer *pb.Answer) {
	l := m.lookups[answer.Nonce]
	if l == nil || len(answer.Trail) > maxHops+1 {
		return
	}
	delete(m.lookups, answer.Nonce)
	trail := []Prefix{l.from}
	for _, wire := range answer.Trail {
		prefix, _ := PrefixFrom(wire)
		trail = append(trail, prefix)
	}
	if l.group.Has(from) && trail[len(trail)-1] == l.group.Prefix {
		l.paths[slices.IndexFunc(l.paths, func(p path) bool { return p.nonce == answer.Nonce })].trail = trail
	}
	if l.answered++; l.answered == len(l.paths) {
		m.conclude(l)
	}
}

func (m *Machine) conclude(l *lookup) {
	route := Route{Group: l.group, Sent: len(l.paths), Answered: l.answered}
	for _, p := range l.paths {
		if delete(m.lookups, p.nonce); p.trail != nil {
			route.Paths = append(route.Paths, p.trail)
		}
	}
	m.out.Reply(l.call, route)
}

func (m *Machine) expireLookups() {
	for _, nonce := range slices.Sorted(maps.Keys(m.lookups)) {
		if l := m.lookups[nonce]; l != nil && m.alarm.Reached(m.now, l.deadline) {
			m.conclude(l)
		}
	}
}
