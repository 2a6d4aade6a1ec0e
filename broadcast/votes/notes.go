package votes

import "github.com/peerd/peerd/internal/core/step"

// SignatureKind is the kind of statement that a vote signs.
const SignatureKind = "vote"

// What this machine and pBFT tell each other. Package step describes each.
type (
	// Phase is a round of voting.
	Phase = step.Phase
	// Generation is one question that the replicas vote on.
	Generation = step.Generation
	// Vote is one replica's signature.
	Vote = step.Vote
	// Window is pBFT's note of where the log stands.
	Window = step.Window
	// Open is pBFT's note that a generation has a proposal.
	Open = step.Open
	// Cast is pBFT's note with this replica's vote.
	Cast = step.Cast
	// Quorum tells pBFT that a generation is decided.
	Quorum = step.Quorum
)

// The two phases whose votes this package spreads.
const (
	Prepare = step.Prepare
	Commit  = step.Commit
)
