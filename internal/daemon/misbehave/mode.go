// Package misbehave makes a member lie on purpose, to test a cluster's
// guarantees. Each fault wraps an honest machine and rewrites its output, so
// the protocols know nothing of it, and the daemon and the simulator share it.
package misbehave

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
)

// Mode is a way to misbehave. The empty Mode is honest.
type Mode string

// The modes.
const (
	// Drop stays in the overlay but relays no payload or vote.
	Drop Mode = "drop"
	// Corrupt alters what it relays.
	Corrupt Mode = "corrupt"
	// Equivocate tells different members different things.
	Equivocate Mode = "equivocate"
	// Pollute sends bad coded packets.
	Pollute Mode = "pollute"
	// Spam floods its neighbors.
	Spam Mode = "spam"
	// Stall is as slow as it can be without being dropped.
	Stall Mode = "stall"
	// Drip never votes, and orders large payloads that it serves slowly to some.
	Drip Mode = "drip"
	// Inflate never votes, and as the primary makes each commit slower than the last.
	Inflate Mode = "inflate"
	// Spray gives each neighbor more streams of its own than a member remembers.
	Spray Mode = "spray"
	// Reopen fills the ordered log with blocks that deliver nothing.
	Reopen Mode = "reopen"
	// Usurp lies about the overlay, the directory and the ledger.
	Usurp Mode = "usurp"
	// Random plays the seeded adversary.
	Random Mode = "random"
)

// Modes lists every mode.
func Modes() []Mode { return setting.MisbehaveModes[Mode]() }

// rewriter lets edit change the output of each of a machine's steps.
type rewriter struct {
	step.Machine
	edit func(event step.Event, out *step.Output)
}

func (r rewriter) Step(now time.Duration, event step.Event, out *step.Output) {
	r.Machine.Step(now, event, out)
	r.edit(event, out)
}

// rewriteSends passes each frame that machine sends through edit, which returns
// the bytes to send in its place, or nil for none.
func rewriteSends(machine step.Machine, edit func(step.Send) []byte) step.Machine {
	return rewriter{machine, func(_ step.Event, out *step.Output) {
		for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
			for i, send := range effects.Sends {
				effects.Sends[i].Data = edit(send)
			}
			effects.Sends = slices.DeleteFunc(effects.Sends, func(s step.Send) bool { return s.Data == nil })
		}
	}}
}
