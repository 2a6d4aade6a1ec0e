// Package courier carries other machines' messages across the overlay: a
// step.SendRouted at one member becomes a step.Routed at the others.
//
// A message for everyone follows the sender's plan, and one for a few members
// takes f+1 disjoint paths to each. So it arrives, unaltered, if at most f
// relays fail. Nothing is stored or retried.
//
// Besides SendRouted and its peers' frames, the machine takes the directory's View, the
// overlay's Neighbors and LinkDown, from which it makes its routes.
package courier

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
)

const (
	signatureKind = "letter" // part of the wire format
	// maxPathHops bounds the work that one frame can cause. Longer journeys go
	// by the plan.
	maxPathHops = 32
	// maxPathReceivers is where one routed broadcast gets cheaper than paths.
	maxPathReceivers = 4
	maxPaths         = 64 // one bit each, and enough for member.MaxFaults
	maxReceivers     = 1024
	maxHeaderBytes   = 40 * (maxReceivers + 4)
)

// Config says which routes messages take.
type Config = routing.Config

// Machine is the step.Courier machine.
type Machine struct {
	env    step.Env
	faults int
	router *routing.Router

	run, sent uint64
	paths     map[member.ID][][]member.ID // until the view changes
	senders   map[member.ID]*sender
	// latest limits the messages of each sender's latest run, and earlier those of all its other runs.
	latest, earlier *ratelimit.PerPeer
}

// New returns a member's courier.
func New(env step.Env, config Config) *Machine {
	return &Machine{
		env: env, faults: config.Faults, router: routing.New(env, config), run: env.Rand.Uint64(),
		paths: map[member.ID][][]member.ID{}, senders: map[member.ID]*sender{},
		latest: ratelimit.NewPerPeer(senderRate, senderBurst), earlier: ratelimit.NewPerPeer(senderRate/earlierShare, senderBurst/earlierShare),
	}
}

// Deadline implements step.Machine. The courier has no timer.
func (m *Machine) Deadline() time.Duration { return step.Never }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.router.Observe(now, event)
	switch event := event.(type) {
	case *step.View:
		clear(m.paths)
	case step.SendRouted:
		m.send(now, event, out)
	case step.Frame:
		m.receive(now, event, out)
	}
}

// pathID is how a message's header names a path.
func pathID(path [][]byte) []byte {
	digest := sha256.Sum256(slices.Concat(path...))
	return digest[:16]
}

func statement(f *courierpb.Frame) []byte {
	digest := sha256.Sum256(f.Data)
	return slices.Concat(digest[:], []byte{byte(f.Proto)}, f.Header)
}
