package debruijn

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// Why a lookup fails.
var (
	ErrUnplaced = errors.New("this member is in no group yet: wait until its status is ready")
	ErrNoAnswer = errors.New("the paths brought no answer that agrees: the overlay may be repairing itself, so try again")
	ErrBusy     = errors.New("too many lookups are under way: try again")

	errUnknownCommand = errors.New("the overlay knows no such command")
)

// Lookup is the command to find the group that covers a point, over every path,
// once. The reply is a Route.
type Lookup struct{ Point Point }

// Route is the outcome of a Lookup.
type Route struct {
	Group *Group
	// Paths are those that led to Group, each from this member's group to that.
	// The first one tried is the greedy route.
	Paths [][]Prefix
	// Sent is how many paths were tried, and Answered how many brought any answer.
	Sent, Answered int
}

// Locate is the ledger's note that asks for a Located. It is answered as soon as
// enough paths agree.
type Locate struct {
	Tag   uint64
	Point Point
}

// Located answers a Locate. Group is nil if it failed.
type Located struct {
	Tag   uint64
	Group *Group
}

type lookup struct {
	nonce    uint64
	point    Point
	from     Prefix
	deadline time.Duration
	// thorough waits for every path.
	thorough bool
	sent     int
	reports  []report
	finish   func(Route, error)
}

// report is the answer that one path brought.
type report struct {
	from  member.ID
	path  uint32
	group *Group
	trail []Prefix
}

func (m *Machine) lookUp(id step.CallID, command Lookup) {
	m.startLookup(&lookup{point: command.Point, thorough: true, finish: func(route Route, err error) {
		m.out.Replies = append(m.out.Replies, step.Reply{ID: id, Result: route, Err: err})
	}})
}

func (m *Machine) locate(note Locate) {
	m.startLookup(&lookup{point: note.Point, finish: func(route Route, _ error) {
		m.out.Tell(step.Ledger, Located{note.Tag, route.Group})
	}})
}

func (m *Machine) startLookup(l *lookup) {
	if m.group == nil {
		l.finish(Route{}, ErrUnplaced)
		return
	}
	hops := m.firstHops(l.point)
	switch l.from = m.group.Prefix; {
	case l.from.Covers(l.point):
		l.finish(Route{Group: m.group, Paths: [][]Prefix{{l.from}}}, nil)
	case len(hops) == 0:
		l.finish(Route{}, ErrNoAnswer)
	case len(m.lookups) >= maxLookups:
		l.finish(Route{}, ErrBusy)
	default:
		l.nonce, l.deadline = m.env.Rand.Uint64()|1, m.now+m.pace
		l.sent = max(m.config.Degree, 2*m.env.Cluster.Faults+1)
		m.lookups[l.nonce] = l
		for path := range l.sent {
			packet, first := m.newPacket(l.nonce, l.point, path), hops[path%len(hops)]
			if path > 0 { // a short cut would lead onto another path
				packet.Digits = uint32(first.Prefix.digits(m.shift))
			}
			m.forward(packet, first, path/len(hops))
		}
	}
}

func (m *Machine) tally(l *lookup, from member.ID, g *Group, answer *pb.Answer) {
	repeated := slices.ContainsFunc(l.reports, func(r report) bool { return r.from == from && r.path == answer.Path })
	if repeated || answer.Path >= uint32(l.sent) || len(answer.Trail) > maxHops+1 || !g.Prefix.Covers(l.point) {
		return
	}
	r := report{from, answer.Path, g, []Prefix{l.from}}
	for _, wire := range answer.Trail {
		prefix, ok := PrefixFrom(wire)
		if !ok {
			return
		}
		r.trail = append(r.trail, prefix)
	}
	l.reports = append(l.reports, r)
	// A liar can answer for every path, so their number alone proves nothing.
	believed := l.witnesses(g) > m.env.Cluster.Faults
	if believed && (!l.thorough || len(l.route(g).Paths) == l.sent) || len(l.reports) >= l.sent*l.sent {
		m.conclude(l)
	}
}

// witnesses counts the members that answered with g.
func (l *lookup) witnesses(g *Group) int {
	var ids []member.ID
	for _, r := range l.reports {
		if r.group.digest == g.digest && !slices.Contains(ids, r.from) {
			ids = append(ids, r.from)
		}
	}
	return len(ids)
}

func (l *lookup) route(g *Group) Route {
	route := Route{Group: g, Sent: l.sent}
	for path := range uint32(l.sent) {
		if slices.ContainsFunc(l.reports, func(r report) bool { return r.path == path }) {
			route.Answered++
		}
		if i := slices.IndexFunc(l.reports, func(r report) bool { return r.path == path && r.group.digest == g.digest }); i >= 0 {
			route.Paths = append(route.Paths, l.reports[i].trail)
		}
	}
	return route
}

// conclude believes the group that most members answered with, if they are more
// than may lie. A group too small for that must answer in full, and unopposed.
func (m *Machine) conclude(l *lookup) {
	delete(m.lookups, l.nonce)
	if len(l.reports) == 0 {
		l.finish(l.route(nil), ErrNoAnswer)
		return
	}
	best := slices.MaxFunc(l.reports, func(a, b report) int { return l.witnesses(a.group) - l.witnesses(b.group) }).group
	opposed := slices.ContainsFunc(l.reports, func(r report) bool { return r.group.digest != best.digest })
	route := l.route(best)
	if n := l.witnesses(best); n > m.env.Cluster.Faults || n == best.size() && !opposed {
		l.finish(route, nil)
		return
	}
	l.finish(Route{Sent: route.Sent, Answered: route.Answered}, ErrNoAnswer)
}

func (m *Machine) expireLookups() {
	if len(m.lookups) == 0 {
		return
	}
	for _, nonce := range slices.Sorted(maps.Keys(m.lookups)) {
		if l := m.lookups[nonce]; m.now >= l.deadline {
			m.conclude(l)
		} else {
			m.wakeBy(l.deadline)
		}
	}
}
