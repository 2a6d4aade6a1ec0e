package misbehave

import (
	"crypto/sha256"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// PBFT makes the ordered log's machine misbehave. Under Drop it serves no
// history, under Corrupt it serves altered history, and under Equivocate it
// proposes two blocks for each number whenever it is the primary.
func PBFT(mode Mode, env step.Env, machine step.Machine) step.Machine {
	if mode == Equivocate {
		p := &twoFacedPrimary{env: env, doubles: map[[sha256.Size]byte][sha256.Size]byte{}}
		return rewriter{machine, p.edit}
	}
	return tamper(mode, machine, func(_ step.Send, frame *pbftpb.Frame) bool {
		if mode == Corrupt {
			corruptHistory(env, frame)
		}
		return frame.GetHistory() != nil || frame.GetCheckpoint() != nil
	})
}

func corruptHistory(env step.Env, frame *pbftpb.Frame) {
	if state := frame.GetCheckpoint().GetState(); state != nil {
		state.Position++
	}
	for _, block := range frame.GetHistory().GetBlocks() {
		if env.Rand.IntN(2) == 0 || len(block.Bodies) == 0 {
			doubleBlock(block, nil)
		} else {
			block.Bodies[0] = payload.Append(nil, payload.Message{Data: []byte("forged")})
		}
	}
}

// doubleBlock turns a block into another that is just as valid, with its sources in
// the opposite order. If parent is not nil, it maps the digest of the parent.
func doubleBlock(block *pbftpb.Block, parent func([]byte) []byte) {
	var header pbftpb.Header
	if !wire.Decode(block.Header, &header) {
		return
	}
	if parent != nil {
		header.Parent = parent(header.Parent)
	}
	bodies := map[*pbftpb.Request][]byte{}
	first := map[string]int{}
	for i, r := range slices.Backward(header.Requests) {
		bodies[r], first[string(r.Source)] = block.Bodies[i], i
	}
	slices.SortStableFunc(header.Requests, func(a, b *pbftpb.Request) int {
		return first[string(b.Source)] - first[string(a.Source)]
	})
	for i, r := range header.Requests {
		block.Bodies[i] = bodies[r]
	}
	// An unknown field changes the digest even if there is only one source.
	block.Header = protowire.AppendVarint(protowire.AppendTag(wire.Encode(&header), 15, protowire.VarintType), 1)
}

// twoFacedPrimary shows half of the members a chain of doubles, and votes for both.
type twoFacedPrimary struct {
	env     step.Env
	halves  [2][]member.ID
	doubles map[[sha256.Size]byte][sha256.Size]byte
}

const maxDoubles = 1024

func (p *twoFacedPrimary) edit(event step.Event, out *step.Output) {
	if view, ok := event.(*step.View); ok {
		p.halves = [2][]member.ID{}
		others := slices.DeleteFunc(slices.Clone(view.Members), func(m step.Member) bool { return m.ID == p.env.Self })
		for i, other := range others {
			p.halves[i%2] = append(p.halves[i%2], other.ID)
		}
	}
	for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
		for i, note := range effects.Notes {
			switch e := note.Event.(type) {
			case step.SendRouted:
				if data := p.doubleProposal(e.Data); data != nil {
					effects.Notes[i].Event = step.SendRouted{To: p.halves[0], Proto: e.Proto, Data: e.Data}
					effects.Tell(step.Courier, step.SendRouted{To: p.halves[1], Proto: e.Proto, Data: data})
				}
			case votes.Cast:
				p.doubleVote(e, effects)
			}
		}
	}
}

func (p *twoFacedPrimary) doubleProposal(data []byte) []byte {
	var routed pbftpb.Routed
	if len(p.halves[1]) == 0 || !wire.Decode(data, &routed) || routed.GetPrePrepare() == nil {
		return nil
	}
	block := routed.GetPrePrepare().Block
	original := sha256.Sum256(block.Header)
	doubleBlock(block, func(parent []byte) []byte {
		if other, ok := p.doubles[[sha256.Size]byte(parent)]; ok {
			return other[:]
		}
		return parent
	})
	if len(p.doubles) == maxDoubles {
		clear(p.doubles)
	}
	p.doubles[original] = sha256.Sum256(block.Header)
	return wire.Encode(&routed)
}

// doubleVote adds both votes for a double to the prepare of its original.
func (p *twoFacedPrimary) doubleVote(cast votes.Cast, effects *step.Effects) {
	other, ok := p.doubles[cast.Generation.Digest]
	if !ok || cast.Generation.Phase != votes.Prepare {
		return
	}
	for _, phase := range []votes.Phase{votes.Prepare, votes.Commit} {
		cast.Generation.Digest, cast.Generation.Phase = other, phase
		copy(cast.Vote.Signature[:], p.env.Sign(votes.SignatureKind, cast.Generation.Statement()))
		effects.Tell(step.Votes, cast)
	}
}
