// Package transfer moves large payloads between neighbors in verified chunks.
//
// A member asks one neighbor at a time, normally its parent in the tree of the
// source's routes, and that neighbor sends each chunk as soon as it has it. So
// the payload streams down the tree at one copy a member. When chunks are wrong,
// or another neighbor proves quicker, the member asks that one: it gets the
// payload if any path of honest members leads to a holder. Chunks go straight to
// and from disk.
//
// The machine takes step.Pull and Abandon from Broadcast and PBFT, and tells them
// step.Pulled and Starved. It also takes the driver's step.Mend, and step.Neighbors.
package transfer

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// window is how many chunks may be asked for at once: 2 MiB.
	window = 32
	// fieldData is the number of transferpb.Frame's data.
	fieldData = 5
	// A chunk's frame is passed on as it came, so a liar must not be able to pad it.
	maxOverhead = 128
)

// Machine is the step.Transfer machine.
type Machine struct {
	neighbors []member.ID
	store     step.Store
	dice      *rand.Rand

	pulls    []*pull // in the order asked
	requests []*request
	limits   *ratelimit.PerPeer
	recent   recent
	// demoted holds until when each member is asked last.
	demoted map[member.ID]time.Duration
}

// New returns a member's transfer machine.
func New(env step.Env) *Machine {
	return &Machine{store: env.Store, dice: env.Rand, limits: ratelimit.NewPerPeer(serveRate, serveBurst), demoted: map[member.ID]time.Duration{}}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	deadline := cmp.Or(m.recent.expires, step.Never)
	for _, p := range m.pulls {
		if p.active {
			deadline = min(deadline, p.switchAt(), p.trial.at)
		}
	}
	for _, r := range m.requests {
		deadline = min(deadline, r.retry)
	}
	return deadline
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case step.Neighbors:
		m.neighbors = event.IDs
	case step.Pull:
		m.begin(now, event, out)
	case step.Mend:
		m.mend(now, event, out)
	case step.Abandon:
		m.abandon(now, event.Blob, out)
	case step.LinkDown:
		m.linkDown(now, event.Peer)
	case step.Frame:
		m.receive(now, event, out)
	case step.Tick:
		if m.recent.expires <= now {
			m.recent = recent{}
		}
		m.reviewPulls(now, out)
		m.retryRequests(now, out)
	}
}

func (m *Machine) receive(now time.Duration, in step.Frame, out *step.Output) {
	var frame transferpb.Frame
	chunk, ok := wire.DecodeAround(in.Data, &frame, fieldData)
	if !ok || len(frame.Blob) != len(step.Blob{}) || len(frame.Data) > 0 || len(in.Data) > len(chunk)+maxOverhead {
		return
	}
	if frame.Data = chunk; len(chunk) > 0 {
		m.takeChunk(now, in, &frame, out)
	} else {
		m.takeRequest(now, in.From, &frame, out)
	}
}

func (m *Machine) linkDown(now time.Duration, peer member.ID) {
	m.dropRequests(func(r *request) bool { return r.peer == peer })
	for _, p := range m.pulls {
		if p.line.Asked(peer) {
			p.switchSoon(now)
			p.line.Settle(peer)
		}
	}
}
