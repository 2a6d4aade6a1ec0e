package misbehave

import (
	"bytes"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// Courier makes the courier drop or alter the routed messages that it relays.
func Courier(mode Mode, machine step.Machine) step.Machine {
	return tamper(mode, machine, func(send step.Send, frame *courierpb.Frame) bool {
		frame.Data = flipped(frame.Data)
		return !send.Origin.IsZero()
	})
}

// Transfer makes the transfer machine withhold or alter the chunks of payloads
// and bodies that it had from others.
func Transfer(mode Mode, machine step.Machine) step.Machine {
	if mode != Drop && mode != Corrupt {
		return machine
	}
	// Forgetting old blobs only makes the member honest about them.
	const remembered = 4096
	pulled := map[step.Blob]bool{}
	noting := rewriter{machine, func(event step.Event, _ *step.Output) {
		if len(pulled) >= remembered {
			clear(pulled)
		}
		switch pull := event.(type) {
		case step.Pull:
			pulled[pull.Blob] = true
		case step.PullBody:
			pulled[pull.Blob()] = true
		}
	}}
	return tamper(mode, noting, func(_ step.Send, frame *transferpb.Frame) bool {
		frame.Data = flipped(frame.Data)
		return len(frame.Data) > 0 && pulled[step.Blob(frame.Blob)]
	})
}

// relayBadly makes the broadcast machine drop or alter what it relays or serves.
func relayBadly(mode Mode, machine step.Machine) step.Machine {
	return tamper(mode, machine, func(send step.Send, frame *broadcastpb.Frame) bool {
		batches := frame.GetServed().GetBatches()
		if frame.Batch != nil && !send.Origin.IsZero() {
			batches = append(batches, frame.Batch)
		}
		for _, batch := range batches {
			if batch.Body = flipped(batch.Body); batch.Certificate != nil {
				batch.Certificate.Votes = flipped(batch.Certificate.Votes)
			}
		}
		return len(batches) > 0
	})
}

// flipped returns a copy of b with its last bit changed.
func flipped(b []byte) []byte {
	b = bytes.Clone(b)
	if len(b) > 0 {
		b[len(b)-1] ^= 1
	}
	return b
}
