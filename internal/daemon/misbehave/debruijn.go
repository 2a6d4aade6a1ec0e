package misbehave

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/debruijnpb"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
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
				sends = append(sends, answerAlone(env, send.To, debruijn.Prefix{}.Wire(), answer))
			default:
				// It answers in the name of the destination, and sends the packet astray.
				forged := &debruijnpb.Answer{Nonce: packet.Nonce, Path: packet.Path, Trail: packet.Trail}
				sends = append(sends, answerAlone(env, send.Origin, debruijn.Point(packet.Point).Prefix(3).Wire(), forged))
				packet.Point = ^packet.Point
				sends = append(sends, step.Send{To: send.To, Origin: send.Origin, Data: wire.Encode(&frame)})
			}
		}
		out.Sends = sends
	}}
}

// answerAlone answers that the liar is all of the group with the prefix.
func answerAlone(env step.Env, to member.ID, prefix uint64, answer *debruijnpb.Answer) step.Send {
	answer.Group, answer.Trail = madeUpGroup(prefix, env.Self), append(answer.Trail, prefix)
	return step.Send{To: to, Data: wire.Encode(&debruijnpb.Frame{Kind: &debruijnpb.Frame_Answer{Answer: answer}})}
}

func madeUpGroup(prefix uint64, ids ...member.ID) []byte {
	group := &debruijnpb.Group{Prefix: prefix}
	for _, id := range ids {
		group.Members = append(group.Members, &memberpb.Contact{Id: id[:]})
	}
	return wire.Encode(group)
}

// usurpGroups answers every lookup as the only member of the only group. It also gives the
// orders of a leader, which earlier releases obeyed: it shows each member a deeper rival of
// its group, disbands that group, and takes the member into one that covers next to no key.
func usurpGroups(a *agent) strategy {
	return strategy{
		takes: func(event step.Event) step.Event {
			in, _ := event.(step.Frame)
			var frame debruijnpb.Frame
			wire.Decode(in.Data, &frame)
			if origin, ok := member.IDFrom(frame.GetPacket().GetOrigin().GetId()); ok {
				answer := &debruijnpb.Answer{Nonce: frame.GetPacket().Nonce, Path: frame.GetPacket().Path}
				a.send(message{peer: origin, data: answerAlone(a.env, origin, debruijn.Prefix{}.Wire(), answer).Data}, 0)
				return nil
			}
			return event
		},
		acts: func() {
			victim := pick(a.env.Rand, a.view.Members...)
			deeper, _ := strconv.ParseUint("1"+victim.Group+"00000000", 2, 64)
			rival := madeUpGroup(deeper, a.env.Self, member.ID{1}, member.ID{2})
			state := &debruijnpb.State{Groups: [][]byte{madeUpGroup(1<<40, a.env.Self, victim.ID), madeUpGroup(1<<40|1, a.env.Self)}}
			for _, group := range state.Groups {
				sum := sha256.Sum256(group)
				state.Digests = append(state.Digests, binary.BigEndian.Uint64(sum[:]))
			}
			a.say(victim.ID, &debruijnpb.Frame{Kind: &debruijnpb.Frame_Hello{Hello: &debruijnpb.Hello{Group: rival}}})
			a.say(victim.ID, &debruijnpb.Frame{Kind: &debruijnpb.Frame_Move{Move: &debruijnpb.Move{Group: rival, Disband: true}}})
			a.say(victim.ID, &debruijnpb.Frame{Kind: &debruijnpb.Frame_State{State: state}})
		},
	}
}
