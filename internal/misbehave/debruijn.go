package misbehave

import (
	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/debruijnpb"
	"github.com/peerd/peerd/internal/wire/memberpb"
)

// DeBruijn keeps a member in the de Bruijn overlay, but has it drop or corrupt
// the packets that it routes or answers for others.
func DeBruijn(mode Mode, env step.Env, machine step.Machine) step.Machine {
	if mode != Drop && mode != Corrupt {
		return machine
	}
	return rewriter{machine, func(_ step.Event, out *step.Output) {
		var sends []step.Send
		for _, send := range out.Sends {
			var frame debruijnpb.Frame
			wire.Decode(send.Data, &frame)
			switch packet, answer := frame.GetPacket(), frame.GetAnswer(); {
			case answer == nil && send.Origin.IsZero():
				sends = append(sends, send)
			case mode == Drop:
			case answer != nil:
				var group debruijnpb.Group
				wire.Decode(answer.Group, &group)
				sends = append(sends, claimAlone(env, send.To, group.Prefix, answer))
			default:
				// It answers in the name of the destination, and sends the packet astray.
				forged := &debruijnpb.Answer{Nonce: packet.Nonce, Path: packet.Path, Trail: packet.Trail}
				sends = append(sends, claimAlone(env, send.Origin, debruijn.Point(packet.Point).Prefix(3).Wire(), forged))
				packet.Point = ^packet.Point
				sends = append(sends, step.Send{To: send.To, Origin: send.Origin, Data: wire.Encode(&frame)})
			}
		}
		out.Sends = sends
	}}
}

// claimAlone answers that the liar is all of the group with the prefix.
func claimAlone(env step.Env, to member.ID, prefix uint64, answer *debruijnpb.Answer) step.Send {
	answer.Group = wire.Encode(&debruijnpb.Group{Prefix: prefix, Members: []*memberpb.Contact{{Id: env.Self[:]}}})
	return step.Send{To: to, Data: wire.Encode(&debruijnpb.Frame{Kind: &debruijnpb.Frame_Answer{Answer: answer}})}
}
