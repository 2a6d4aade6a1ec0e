// Package expander is the overlay of "Distributed Construction of a Fault-Tolerant Network from a
// Tree". Members join a tree, sample each other uniformly by random walks, and link to those they
// sample. The result is close to a random regular graph, and so very probably an expander.
//
// Once crashes and losses stop, every member has between d and d+ε neighbors, or all the others if
// there are too few, and both ends agree on every edge. No member needs to know more than its own
// links.
//
// A liar can bias or swallow the walks that reach it, but it holds at most one of a member's edges,
// and what it can make others store and send is bounded (limits.go). The honest members stay
// connected beside liars because of the ring (ring.go).
//
// The paper's mechanisms are in these files:
//   - edges.go adds and drops edges (figure 1), and sample.go decides when to look for one;
//   - throttle.go takes a request toward the root (figure 2);
//   - biwalk.go and mdwalk.go are the two random walks, and blindwalk.go is a third of our own;
//   - package tree keeps the tree and repairs it (figure 3), and heartbeat.go notices failures.
//
// The machine takes its peers' frames, Found and LinkDown from the driver, the directory's View and
// the ring's RingLinks, and answers Inspect. It tells Everyone its Neighbors.
package expander

import (
	"log/slog"
	"time"

	"github.com/peerd/peerd/expander/tree"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
	"github.com/peerd/peerd/internal/core/wire/treepb"
)

// Config holds the overlay's settings. Degree and Epsilon should be the same at
// every member, or MD-walks are not uniform.
type Config = setting.Expander

// DefaultConfig has the paper's d, ε and p.
func DefaultConfig() Config { return setting.DefaultExpander() }

// Machine is the step.Overlay machine of one member.
type Machine struct {
	env    step.Env
	config Config
	view   *step.View

	// now and out belong to the step under way.
	now time.Duration
	out *step.Output

	tree     *tree.Tree
	detector *tree.Detector
	beatAt   time.Duration

	edges []edge
	// ring is nil if the member runs none.
	ring *ringLinks
	// offers holds the members that were offered an edge, and until when.
	offers map[member.ID]time.Duration

	sampler
	readiness
	limits
}

// New returns a member that has met nobody. The config must be valid.
func New(env step.Env, config Config) *Machine {
	m := &Machine{
		env: env, config: config,
		detector: tree.NewDetector(int((config.Suspect + config.Heartbeat - 1) / config.Heartbeat)),
		offers:   map[member.ID]time.Duration{},
		sampler:  sampler{asked: map[uint64]request{}},
		limits: limits{
			walksFrom: walkRate.PerPeer(maxLimited), treeFrom: treeRate.PerPeer(maxLimited), edgesWith: edgeRate.PerPeer(maxLimited),
			offerBudget: offerRate.Limiter(), resampleBudget: resampleRate.Limiter(), bypassBudget: bypassRate.Limiter(),
		},
	}
	m.tree = tree.New(env, tree.Config{MaxChildren: config.MaxChildren, Repair: config.Repair}, treeHost{m})
	return m
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch event := event.(type) {
	case step.Start:
		m.beatAt = now + m.jitter(m.config.Heartbeat/2)
		m.restartRefresh()
	case step.Tick:
		m.tick()
	case step.Frame:
		m.receive(event.From, event.Data)
	case step.Found:
		if !m.refuses(event.Peer) {
			m.tree.Found(event.Peer)
			m.bypassParent(event.Peer)
		}
	case step.LinkDown:
		m.lose(event.Peer)
	case *step.View:
		m.view = event
		m.dropRefused()
		m.listLive()
	case step.RingLinks:
		m.setRing(event)
	case step.Call:
		if _, ok := event.Command.(step.Inspect); ok {
			out.Reply(event.ID, m.Status())
		} else {
			out.FailUnknown(event)
		}
	default:
		return
	}
	m.planRound()
	m.announce()
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	return min(m.beatAt, m.nextRound.At(), m.refreshAt, m.tree.Deadline())
}

func (m *Machine) tick() {
	m.tree.Tick()
	if m.now >= m.beatAt {
		m.beat()
	}
	if m.nextRound.Rings(m.now) {
		m.sendRound()
	}
	if m.now >= m.refreshAt {
		m.refresh()
	}
}

func (m *Machine) receive(from member.ID, data []byte) {
	var frame expanderpb.Frame
	if len(data) > maxFrameBytes || m.refuses(from) || !wire.Decode(data, &frame) {
		return
	}
	m.detector.Heard(from)
	switch body := frame.Body.(type) {
	case *expanderpb.Frame_Heartbeat:
		if m.allow(m.treeFrom, from) {
			m.onHeartbeat(from, body.Heartbeat)
		}
	case *expanderpb.Frame_Tree:
		if m.allow(m.treeFrom, from) {
			m.tree.Receive(from, body.Tree)
		}
	case *expanderpb.Frame_Walk:
		if m.allow(m.walksFrom, from) {
			m.onWalk(from, body.Walk)
		}
	case *expanderpb.Frame_Offer:
		m.onOffer(from, body.Offer)
	}
}

func (m *Machine) send(to member.ID, frame *expanderpb.Frame) { m.out.Send(to, wire.Encode(frame)) }

// jitter spreads d evenly over half to one and a half times its length.
func (m *Machine) jitter(d time.Duration) time.Duration {
	return d/2 + time.Duration(m.env.Rand.Int64N(int64(d))) + 1
}

// treeHost is the machine as a tree.Host.
type treeHost struct{ m *Machine }

func (h treeHost) Now() time.Duration                { return h.m.now }
func (h treeHost) Neighbors() []member.ID            { return h.m.neighbors() }
func (h treeHost) Refuses(id member.ID) bool         { return h.m.refuses(id) }
func (h treeHost) Meet(id member.ID, addrs []string) { h.m.out.Meet(id, addrs) }

func (h treeHost) Send(to member.ID, message *treepb.Message) {
	h.m.send(to, &expanderpb.Frame{Body: &expanderpb.Frame_Tree{Tree: message}})
}

func (h treeHost) Log(level slog.Level, message string, fields ...any) {
	h.m.out.Log(level, message, fields...)
}
