package misbehave

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
)

// Agree makes a general a traitor. With Equivocate it lies to half of the
// replicas, in its own orders too. With Corrupt it lies to all about what it
// heard, and with Drop it keeps that to itself.
func Agree(mode Mode, machine step.Machine) step.Machine {
	if mode != Equivocate && mode != Corrupt && mode != Drop {
		return machine
	}
	return rewriter{machine, func(_ step.Event, out *step.Output) {
		notes := out.Notes
		out.Notes = nil
		for _, note := range notes {
			if outgoing, ok := note.Event.(step.SendRouted); ok {
				betray(mode, outgoing, out)
			} else {
				out.Notes = append(out.Notes, note)
			}
		}
	}}
}

func betray(mode Mode, outgoing step.SendRouted, out *step.Output) {
	var msg generalspb.Routed
	decoded := wire.Decode(outgoing.Data, &msg)
	report := msg.GetReport()
	if !decoded || report == nil || report.Round == 1 && mode != Equivocate {
		out.Tell(step.Courier, outgoing)
		return
	}
	if mode == Drop {
		return
	}
	for i, value := range report.Values {
		report.Values[i] = "not " + value
	}
	lie := wire.Encode(&msg)
	for i, to := range outgoing.To {
		forged := step.SendRouted{To: []member.ID{to}, Proto: outgoing.Proto, Data: lie}
		if mode == Equivocate && i%2 == 1 {
			forged.Data = outgoing.Data
		}
		out.Tell(step.Courier, forged)
	}
}
