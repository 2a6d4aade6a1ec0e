package misbehave

import (
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/generalspb"
)

// Agree makes a general a traitor. With Equivocate it lies to half of the
// replicas, in its own orders too. With Corrupt it lies to all about what it
// heard, and with Drop it keeps that to itself.
func Agree(mode Mode, _ step.Env, machine step.Machine) step.Machine {
	if mode != Equivocate && mode != Corrupt && mode != Drop {
		return machine
	}
	return rewriter{machine, func(_ step.Event, out *step.Output) {
		notes := out.Notes
		out.Notes = nil
		for _, note := range notes {
			if post, ok := note.Event.(step.Post); ok {
				betray(mode, post, out)
			} else {
				out.Notes = append(out.Notes, note)
			}
		}
	}}
}

func betray(mode Mode, post step.Post, out *step.Output) {
	var letter generalspb.Letter
	decoded := wire.Decode(post.Data, &letter)
	report := letter.GetReport()
	if !decoded || report == nil || report.Round == 1 && mode != Equivocate {
		out.Tell(step.Courier, post)
		return
	}
	if mode == Drop {
		return
	}
	for i, value := range report.Values {
		report.Values[i] = "not " + value
	}
	lie := wire.Encode(&letter)
	for i, to := range post.To {
		forged := step.Post{To: []member.ID{to}, Proto: post.Proto, Data: lie}
		if mode == Equivocate && i%2 == 1 {
			forged.Data = post.Data
		}
		out.Tell(step.Courier, forged)
	}
}
