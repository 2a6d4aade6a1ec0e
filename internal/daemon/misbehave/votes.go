package misbehave

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/votespb"
)

// Votes wraps the votes machine. Drop, Corrupt and Pollute leave the member's
// own vote alone, and still tell the neighbors which votes it holds. Modes other
// than those and Equivocate change nothing.
func Votes(mode Mode, env step.Env, m step.Machine) step.Machine {
	liar := &voteLiar{Machine: m, env: env, own: -1}
	switch mode {
	case Drop:
		return liar.editing(liar.dropVotes)
	case Corrupt:
		return liar.editing(liar.corruptVotes)
	case Pollute:
		return liar.editing(liar.pollute)
	case Equivocate:
		return rewriter{liar, liar.equivocate}
	}
	return m
}

// voteLiar notes from the machine's events what the faults need to know.
type voteLiar struct {
	step.Machine
	env step.Env
	// own is the member's index among the replicas, or -1.
	own       int
	neighbors []member.ID
}

func (l *voteLiar) Step(now time.Duration, event step.Event, out *step.Output) {
	switch e := event.(type) {
	case votes.Window:
		l.own = slices.Index(e.Replicas, l.env.Self)
	case step.Neighbors:
		l.neighbors = e.IDs
	}
	l.Machine.Step(now, event, out)
}

func (l *voteLiar) editing(edit func(*votespb.Entry)) step.Machine {
	return rewriteFrames(l, false, func(_ step.Send, frame *votespb.Frame) bool {
		for _, entry := range frame.Entries {
			edit(entry)
		}
		return true
	})
}

func (l *voteLiar) dropVotes(entry *votespb.Entry) {
	var kept []byte
	for vote := range slices.Chunk(entry.Votes, 1+member.SignatureSize) {
		if int(vote[0]) == l.own {
			kept = vote
		}
	}
	entry.Votes, entry.Columns, entry.Packets = kept, nil, nil
}

func (l *voteLiar) corruptVotes(entry *votespb.Entry) {
	for vote := range slices.Chunk(entry.Votes, 1+member.SignatureSize) {
		if int(vote[0]) != l.own {
			vote[1] ^= 1
		}
	}
	if len(entry.Packets) > 0 {
		entry.Packets[len(entry.Packets)-1] ^= 1
	}
}

// pollute replaces an entry's packets with noise, and adds a packet of noise to
// an entry that has none, as every entry in forward mode.
func (l *voteLiar) pollute(entry *votespb.Entry) {
	if len(entry.Packets) == 0 {
		// One column, which the sender holds or is replica 0's: in range either way.
		entry.Columns, entry.Packets = []byte{1}, make([]byte, 1+member.SignatureSize)
		if i := slices.IndexFunc(entry.Holds, func(b byte) bool { return b != 0 }); i >= 0 {
			entry.Columns = append(make([]byte, i), entry.Holds[i]&-entry.Holds[i])
		}
	}
	for i := range entry.Packets {
		entry.Packets[i] = byte(l.env.Rand.Uint32())
	}
}

// equivocate shows every other neighbor nothing but votes for a digest of its own.
func (l *voteLiar) equivocate(event step.Event, out *step.Output) {
	if l.own < 0 {
		return
	}
	out.Sends = slices.DeleteFunc(out.Sends, func(s step.Send) bool { return slices.Index(l.neighbors, s.To)%2 == 1 })
	cast, ok := event.(votes.Cast)
	for i := 1; ok && i < len(l.neighbors); i += 2 {
		g := cast.Generation
		g.Digest[0] ^= byte(i)
		signature := l.env.Sign(votes.SignatureKind, g.Statement())
		out.Send(l.neighbors[i], votes.FrameOf(g, votes.Vote{Replica: l.own, Signature: [member.SignatureSize]byte(signature)}))
	}
}
