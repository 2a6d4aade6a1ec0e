// Package ring keeps the links that no liar can take away.
//
// The members stand in a circle, ordered by a hash of their keys, and each links to the f+1 nearest
// that answer it on either side. That is Harary's graph, which takes 2f+2 members to cut. Whatever
// keys f liars chose, at most f of them stand between one honest member and the next, so those two
// link to each other. The honest members therefore form a cycle, and each has at least f+2 honest
// neighbors if the cluster has so many. That assumes that the directory has brought them each
// other's records.
//
// A member dials and judges these neighbors itself, and no frame says anything about a third
// member. The machine takes its peers' frames, the directory's View, and the driver's Found, LinkUp
// and LinkDown. It tells the overlay its RingLinks.
package ring

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/heartbeat"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/ringpb"
)

const (
	// maxLookAhead is how many more members than it needs one tries at once, on each
	// side, when those before them have failed.
	maxLookAhead = 16
	// A peer's frames are taken at this rate a second, and in a burst.
	frameRate, frameBurst = 20, 100
)

// Machine is the step.Ring machine.
type Machine struct {
	env     step.Env
	suspect time.Duration
	view    *step.View
	now     time.Duration
	out     *step.Output

	// circle holds the other members that run the ring, clockwise from this one.
	circle    []member.ID
	distances map[member.ID]uint64
	monitor   *heartbeat.Monitor
	// wanted holds those that this member has chosen, and inbound those that have chosen it.
	wanted, inbound map[member.ID]bool
	frames          *ratelimit.PerPeer
	reviewAt        time.Duration
	told            *step.RingLinks
}

// New returns a member's ring. A neighbor that is silent for suspect is dropped.
func New(env step.Env, suspect time.Duration) *Machine {
	m := &Machine{env: env, suspect: suspect, inbound: map[member.ID]bool{}, frames: ratelimit.NewPerPeer(frameRate, frameBurst)}
	m.monitor = heartbeat.New(env.Self, suspect, func(id member.ID) { m.send(id, ringpb.Kind_KIND_QUESTION) })
	return m
}

// Position is a member's place in the circle.
func Position(c *member.Cluster, id member.ID) uint64 {
	sum := sha256.Sum256(slices.Concat([]byte("ring"), c.ID[:], id[:]))
	return binary.BigEndian.Uint64(sum[:])
}

// Order lists the view's live members that run the ring, clockwise.
func Order(c *member.Cluster, view *step.View) (ids []member.ID) {
	positions := map[member.ID]uint64{}
	for _, m := range view.Members {
		if m.Live && !m.Legacy {
			ids, positions[m.ID] = append(ids, m.ID), Position(c, m.ID)
		}
	}
	slices.SortFunc(ids, func(a, b member.ID) int { return cmp.Compare(positions[a], positions[b]) })
	return ids
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return min(m.reviewAt, m.monitor.Deadline()) }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	changed := false
	switch e := event.(type) {
	case *step.View:
		m.view, changed = e, true
		m.drawCircle()
	case step.Frame:
		m.receive(e)
	case step.LinkUp:
		m.monitor.Reconnected(e.Peer)
	case step.Found:
		m.monitor.Reconnected(e.Peer)
	case step.LinkDown:
		changed = m.monitor.Closed(now, e.Peer)
	case step.Tick:
		changed = m.monitor.Tick(now) || now >= m.reviewAt
	}
	if changed {
		m.review()
	}
}

// distance is how far clockwise a member stands from this one.
func (m *Machine) distance(id member.ID) uint64 {
	if d, known := m.distances[id]; known {
		return d
	}
	return Position(m.env.Cluster, id) - Position(m.env.Cluster, m.env.Self)
}

func (m *Machine) clockwise(a, b member.ID) int { return cmp.Compare(m.distance(a), m.distance(b)) }

func (m *Machine) drawCircle() {
	var others []member.ID
	same := true
	for i := range m.view.Members {
		if other := &m.view.Members[i]; other.ID != m.env.Self && other.Present() && !other.Legacy {
			_, known := m.distances[other.ID]
			others, same = append(others, other.ID), same && known
		}
	}
	if same && len(others) == len(m.circle) {
		return
	}
	distances := make(map[member.ID]uint64, len(others))
	for _, id := range others {
		distances[id] = m.distance(id)
	}
	m.circle, m.distances = others, distances
	slices.SortFunc(m.circle, m.clockwise)
}

func (m *Machine) receive(in step.Frame) {
	var frame ringpb.Frame
	from := in.From
	if from == m.env.Self || m.view.Excludes(from) || !m.frames.Allow(m.now, from, 1) || !wire.Decode(in.Data, &frame) {
		return
	}
	if frame.Kind == ringpb.Kind_KIND_CLOSED {
		delete(m.inbound, from)
		m.monitor.Refused(m.now, from)
		m.review()
		return
	}
	// A joiner's place follows from its key, so it need not be in the view yet.
	m.monitor.Watch(m.now, from)
	changed := m.monitor.Heard(m.now, from) || m.inbound[from] != frame.Wanted
	if m.inbound[from] = frame.Wanted; changed {
		m.review()
	}
	if frame.Kind == ringpb.Kind_KIND_QUESTION && m.monitor.State(from) == heartbeat.Up {
		m.send(from, ringpb.Kind_KIND_ANSWER)
	}
}

func (m *Machine) send(to member.ID, kind ringpb.Kind) {
	m.out.Send(to, wire.Encode(&ringpb.Frame{Kind: kind, Wanted: m.wanted[to]}))
}
