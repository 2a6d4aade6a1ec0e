package client

import (
	"context"
	"net/http"
	"time"
)

// Agreement asks for one decision. Every replica is given the same, apart from Value.
type Agreement struct {
	// Algorithm is floodset, generals, consistency or ordered.
	Algorithm string
	Instance  string
	Value     string
	// Faults, if nil, is the most that the algorithm tolerates.
	Faults *int
	// Commander names the general whose value counts. Empty is the first replica.
	Commander string
	// Round is the longest that a round lasts, and Wait how long absent replicas
	// are waited for. Zero means 1 s and 10 s.
	Round, Wait time.Duration
}

// Decision is the outcome of an Agreement at this member.
type Decision struct {
	// Decision is nil for none.
	Decision *string `json:"decision"`
	// Vector is, for consistency, each replica's value, or nil for none.
	Vector map[string]*string `json:"vector,omitempty"`
	Faults int                `json:"faults"`
	// Silent lists the replicas that were not heard in some round, and Late those
	// that were heard too late.
	Silent []string `json:"silent"`
	Late   []string `json:"late"`
	// Broken says that an assumption failed, so others may have decided otherwise.
	Broken bool `json:"assumption_broken"`
}

// Agree takes part in an agreement. With a zero timeout, the round-based
// algorithms run to their end, and ordered waits for DefaultTimeout.
func (c *Client) Agree(ctx context.Context, a Agreement, timeout time.Duration) (Decision, error) {
	return call[Decision](ctx, c, http.MethodPost, "/v1/agreements", within(timeout), map[string]any{
		"algorithm": a.Algorithm, "instance": a.Instance, "value": a.Value, "faults": a.Faults, "commander": a.Commander,
		"round_seconds": a.Round.Seconds(), "wait_seconds": a.Wait.Seconds(),
	})
}
