package client

import (
	"context"
	"net/http"
)

// Evidence proves that a member signed two different things for one place. It is
// complete in itself: node.Evidence(e).Verify() checks it, with no daemon and no key.
type Evidence struct {
	// Accused is a name, for convenience. What the proof names is AccusedID.
	Accused   string `json:"accused"`
	AccusedID string `json:"accused_id"`
	// Kind is "equivocation" for two messages with one id, "double_spend" for two transfers
	// with one number, or "two_records" for two directory records with one version.
	Kind string `json:"kind"`
	// ID is that message id, ACCOUNT#NUMBER, or that version.
	ID string `json:"id"`
	// Guarantee is set for an equivocation.
	Guarantee Guarantee `json:"guarantee,omitempty"`
	Cluster   string    `json:"cluster"`
	// Genesis is the record whose hash is Cluster, and Proof the two that were signed.
	Genesis []byte `json:"genesis"`
	Proof   []byte `json:"proof"`
}

// Evidence returns one proof for each member known to have equivocated.
func (c *Client) Evidence(ctx context.Context) ([]Evidence, error) {
	return call[[]Evidence](ctx, c, http.MethodGet, "/v1/evidence", nil, nil)
}
