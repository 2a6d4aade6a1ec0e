package step

import (
	"encoding/binary"

	"github.com/peerd/peerd/internal/core/member"
)

// Phase is a round of voting in pBFT.
type Phase uint8

// The two phases of voting.
const (
	Prepare Phase = 1
	Commit  Phase = 2
)

// Generation is one question that the replicas vote on.
type Generation struct {
	Epoch, View, Seq uint64
	Phase            Phase
	Digest           [32]byte
}

// Statement is what a vote in the generation signs.
func (g Generation) Statement() []byte {
	b := make([]byte, 0, 3*8+1+len(g.Digest))
	for _, n := range []uint64{g.Epoch, g.View, g.Seq} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(append(b, byte(g.Phase)), g.Digest[:]...)
}

// Vote is one replica's signature. Replica indexes the epoch's replica set.
type Vote struct {
	Replica   int
	Signature [member.SignatureSize]byte
}

// Window is pBFT's note, at every member, of where the log stands. Generations
// of an earlier epoch, or numbered Settled or less, are decided here: they are
// kept only briefly, for neighbors that still lack their votes.
type Window struct {
	Epoch    uint64
	Replicas []member.ID
	// Quorum is how many votes decide a generation.
	Quorum int
	// View is the current view. Generations of earlier ones are of no more use.
	View    uint64
	Settled uint64
}

// Open is pBFT's note, at every member, that it has seen the primary's proposal
// behind a generation. Packets can outrun the proposal or name one that never
// comes here, so each link has a bounded allowance of generations not opened.
type Open struct{ Generation Generation }

// Cast is pBFT's note of this replica's own vote. It implies Open.
type Cast struct {
	Generation Generation
	Vote       Vote
}

// Quorum is the note to pBFT, once for a generation of the Window's epoch,
// opened or not, that a quorum of distinct replicas' votes has been verified.
type Quorum struct {
	Generation Generation
	Votes      []Vote
}
