package misbehave

import (
	"bytes"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// Courier makes the courier drop or alter the routed messages that it relays.
func Courier(mode Mode, _ step.Env, machine step.Machine) step.Machine {
	return tamper(mode, machine, func(send step.Send) []byte {
		var frame courierpb.Frame
		if send.Origin.IsZero() || !wire.Decode(send.Data, &frame) {
			return nil
		}
		frame.Data = flipped(frame.Data)
		return wire.Encode(&frame)
	})
}

// Transfer makes the transfer machine withhold or alter the chunks of payloads
// that it had from others.
func Transfer(mode Mode, _ step.Env, machine step.Machine) step.Machine {
	if mode != Drop && mode != Corrupt {
		return machine
	}
	// Forgetting old blobs only makes the member honest about them.
	const remembered = 4096
	pulled := map[step.Blob]bool{}
	noting := rewriter{machine, func(event step.Event, _ *step.Output) {
		if pull, ok := event.(step.Pull); ok {
			if len(pulled) >= remembered {
				clear(pulled)
			}
			pulled[pull.Blob] = true
		}
	}}
	return tamper(mode, noting, func(send step.Send) []byte {
		var frame transferpb.Frame
		if !wire.Decode(send.Data, &frame) || len(frame.Data) == 0 || !pulled[step.Blob(frame.Blob)] {
			return nil
		}
		frame.Data = flipped(frame.Data)
		return wire.Encode(&frame)
	})
}

// relayBadly makes the broadcast machine drop or alter what it relays or serves.
func relayBadly(mode Mode, machine step.Machine) step.Machine {
	return tamper(mode, machine, func(send step.Send) []byte {
		var frame broadcastpb.Frame
		if !wire.Decode(send.Data, &frame) {
			return nil
		}
		batches := frame.GetServed().GetBatches()
		if frame.Batch != nil && !send.Origin.IsZero() {
			batches = append(batches, frame.Batch)
		}
		if len(batches) == 0 {
			return nil
		}
		for _, batch := range batches {
			if batch.Body = flipped(batch.Body); batch.Certificate != nil {
				batch.Certificate.Votes = flipped(batch.Certificate.Votes)
			}
		}
		return wire.Encode(&frame)
	})
}

// tamper applies Drop or Corrupt. corrupt returns the altered form of a frame
// that relays another's message, and nil for any other.
func tamper(mode Mode, machine step.Machine, corrupt func(step.Send) []byte) step.Machine {
	if mode != Drop && mode != Corrupt {
		return machine
	}
	return rewriteSends(machine, func(send step.Send) []byte {
		altered := corrupt(send)
		switch {
		case altered == nil:
			return send.Data
		case mode == Drop:
			return nil
		}
		return altered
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
