// Package misbehave makes a member lie on purpose, to test a cluster's
// guarantees. Each fault wraps an honest machine and rewrites its output, so
// the protocols know nothing of it, and the daemon and the simulator share it.
//
// Drop, Corrupt, Equivocate, Pollute and Spam need one member only. Each machine that they
// affect has a function of its name here, which returns it wrapped. The other modes are
// strategies, which a Coalition of members plays together, through an agent around each machine.
package misbehave

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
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

// frame is a pointer to a machine's protobuf frame.
type frame[F any] interface {
	*F
	proto.Message
}

// rewriteFrames decodes each frame that machine sends, and passes it to edit, which reports
// whether to lie about it. If so, the frame leaves as edit has changed it, or with drop not at all.
func rewriteFrames[F any, P frame[F]](machine step.Machine, drop bool, edit func(send step.Send, frame P) bool) step.Machine {
	return rewriter{machine, func(_ step.Event, out *step.Output) {
		for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
			kept := effects.Sends[:0]
			for _, send := range effects.Sends {
				if frame := P(new(F)); wire.Decode(send.Data, frame) && edit(send, frame) {
					if send.Data = wire.Encode(frame); drop {
						continue
					}
				}
				kept = append(kept, send)
			}
			effects.Sends = kept
		}
	}}
}

// tamper applies Drop or Corrupt, and leaves the machine honest in any other mode. corrupt
// alters a frame, and reports whether it is one that serves others. The rest leave as they were.
func tamper[F any, P frame[F]](mode Mode, machine step.Machine, corrupt func(send step.Send, frame P) bool) step.Machine {
	if mode != Drop && mode != Corrupt {
		return machine
	}
	return rewriteFrames(machine, mode == Drop, corrupt)
}
