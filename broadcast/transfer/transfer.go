// Package transfer moves bulk between neighbors in verified chunks: large payloads, and the
// bodies of batches that a loaded source has detached from their headers.
//
// The members that fetch one of them form a swarm, as in BitTorrent. The source hands each chunk
// out once, different ones to different neighbors (seed.go). Members tell their neighbors what
// they hold (report.go), and ask several at once, the quicker for more (ask.go, choose.go). So every link
// carries about one copy each way. Chunks leave in pieces, no faster than the link takes them
// (serve.go, uplink.go), so that a vote or a heartbeat finds only a short queue in the kernel.
//
// All that costs frames, which are wasted where there is no link to fill. A member whose neighbors
// are all on its host first follows the neighbor that brought the header, and asks it for whole
// ranges of chunks (follow.go, ranges.go). Members of the last release know no other way.
//
// A member gets the bulk if any path of honest members leads to a holder. A chunk that is wrong
// or late is asked of another. A large payload goes straight to and from disk, and its transfer
// resumes after a restart.
//
// The machine takes step.Pull, PullBody, Seed, ShareBody, Abandon and Gauge from Broadcast and PBFT, and
// tells them step.Pulled, BodyPulled, BodySpread, Starved and Uplink. It tells Probe step.Fetching.
// It also takes the driver's step.Mend, LinkUp and LinkDown, and step.Neighbors and View.
package transfer

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// fieldData is the number of transferpb.Frame's data.
	fieldData = 5
	// A chunk's frame is passed on as it came, so a liar must not be able to pad it.
	maxOverhead = 128
)

// Machine is the step.Transfer machine.
type Machine struct {
	*shelf
	puller   *puller
	asker    *asker
	follower *follower
	seeder   *seeder
	server   *server
	ranges   *rangeServer
	reporter *reporter
	gauge    *gauge
}

// New returns a member's transfer machine.
func New(env step.Env) *Machine {
	s := newShelf(env)
	m := &Machine{shelf: s, server: &server{shelf: s}, ranges: &rangeServer{shelf: s}, seeder: &seeder{shelf: s}}
	m.follower, m.gauge = &follower{shelf: s}, &gauge{shelf: s}
	m.asker = &asker{shelf: s, follower: m.follower, turns: map[member.ID]int{}}
	m.puller = &puller{shelf: s, asker: m.asker, follower: m.follower, ranges: m.ranges}
	m.reporter = &reporter{shelf: s, asker: m.asker, seeder: m.seeder, server: m.server}
	return m
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.alarm.At() }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch event := event.(type) {
	case step.Frame:
		m.receive(event)
		return
	case step.Tick:
		m.tick()
		return
	case step.Neighbors:
		m.setNeighbors(event.IDs)
	case *step.View:
		m.setView(event)
	case step.LinkUp:
		m.relink(event.Peer, true, event.Local)
	case step.LinkDown:
		m.relink(event.Peer, false, false)
	case step.Pull:
		m.puller.pullPayload(event)
	case step.PullBody:
		m.puller.pullBody(event)
	case step.Mend:
		m.puller.mend(event)
	case step.Abandon:
		m.puller.abandon(event.Blob)
	case step.Gauge:
		m.gauge.request()
	case step.Seed:
		m.seeder.seedPayload(event)
	case step.ShareBody:
		if event.Notify != 0 {
			m.puller.forgo(event.Blob()) // a liar may have guessed it, and had it pulled
			m.seeder.seedBody(event)
		} else {
			m.puller.shareBody(event)
		}
	default:
		return
	}
	m.wake()
}

// tick does all that is due. Each part asks for the next tick that it needs.
func (m *Machine) tick() {
	m.alarm = timer.Alarm{}
	m.ranges.retry() // those that read the disk come first, since a step cannot read its own writes
	m.gauge.pad()
	m.server.pump()
	m.puller.review()
	m.asker.ask()
	m.seeder.handOut()
	m.reporter.report()
	m.expire()
	m.reviewUpgrade()
	m.tellUplink()
}

func (m *Machine) receive(in step.Frame) {
	var frame transferpb.Frame
	data, ok := wire.DecodeAround(in.Data, &frame, fieldData)
	if !ok || len(frame.Data) > 0 {
		return
	}
	if frame.Report != nil && len(in.Data) <= maxReportBytes {
		m.reporter.take(m.peer(in.From), frame.Report)
		return
	}
	name, ok := blobFrom(frame.Blob)
	if !ok || len(in.Data) > len(data)+maxOverhead {
		return
	}
	switch frame.Data = data; {
	case len(data) == 0:
		m.ranges.take(in.From, name, &frame)
	case frame.Serial == 0:
		m.puller.takeChunk(m.peer(in.From), m.swarms[name], chunk{name, int(frame.Index), data, in.Data})
	default:
		p := m.peer(in.From)
		if whole := m.asker.takePiece(p, name, &frame); whole != nil {
			m.puller.takeChunk(p, m.swarms[name], chunk{name, int(frame.Index), whole, nil})
		}
	}
}

// relink forgets what was said over an earlier connection, since the peer may have restarted.
func (m *Machine) relink(id member.ID, up, local bool) {
	if p := m.peers[id]; p != nil && !up {
		m.asker.dropAll(p)
		m.follower.lose(p)
		m.ranges.dropPeer(id)
		m.uplink.forget(p)
		p.trip = 0
		m.forget(p)
	}
	if up {
		p := m.peer(id)
		p.linked, p.local = true, local
		m.greet(p)
	}
}

// blobFrom parses the name of a whole blob. A partial one is nobody else's business.
func blobFrom(raw []byte) (name step.Blob, ok bool) {
	copy(name[:], raw)
	return name, len(raw) == len(name) && !name.IsPartial()
}
