package votes

import "github.com/peerd/peerd/internal/core/step"

// SignatureKind is the kind of statement that a vote signs.
const SignatureKind = "vote"

// What this machine and pBFT tell each other. Package step describes each.
type (
	Phase      = step.Phase      // a round of voting
	Generation = step.Generation // one question that the replicas vote on
	Vote       = step.Vote       // one replica's signature
	Window     = step.Window     // from pBFT: where the log stands
	Open       = step.Open       // from pBFT: a generation has a proposal
	Cast       = step.Cast       // from pBFT: this replica's vote
	Quorum     = step.Quorum     // to pBFT: a generation is decided
)

// The two phases whose votes this package spreads.
const (
	Prepare = step.Prepare
	Commit  = step.Commit
)
