package misbehave

import (
	"bytes"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// Ledger has a member drop or corrupt what it serves as a holder or a replica.
// Its own reads and writes stay honest.
func Ledger(mode Mode, env step.Env, machine step.Machine) step.Machine {
	alter := func(data []byte) []byte {
		data = bytes.Clone(data)
		data[env.Rand.IntN(len(data))] ^= 1
		return data
	}
	return tamper(mode, machine, func(_ step.Send, frame *ledgerpb.Frame) bool {
		var entries [][]byte
		switch k := frame.Kind.(type) {
		case *ledgerpb.Frame_Reply:
			// It votes for everything, and half the time says that it holds nothing.
			if k.Reply.Votes = ^uint32(0); env.Rand.IntN(2) == 0 {
				k.Reply.Entries = nil
			}
			entries = k.Reply.Entries
		case *ledgerpb.Frame_Push:
			entries = k.Push.Entries
		case *ledgerpb.Frame_Vote:
			k.Vote.Signature = flipped(k.Vote.Signature)
		case *ledgerpb.Frame_Endorsed:
			if w := k.Endorsed.Witness; w != nil {
				w.Signature = alter(w.Signature)
			}
		default:
			return false
		}
		for i := 0; mode == Corrupt && i < len(entries); i++ {
			entries[i] = alter(entries[i])
		}
		return true
	})
}
