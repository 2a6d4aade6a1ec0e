package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// Invitation describes a token to mint.
type Invitation struct {
	// Reusable lets the token's holder add any number of members. Otherwise it is
	// one member's identity.
	Reusable bool `json:"reusable"`
	// Join, if not empty, replaces the addresses that the token would carry.
	Join []string `json:"join,omitempty"`
}

// Invite mints a token. The member's home must hold the authority's key.
func (c *Client) Invite(ctx context.Context, invitation Invitation) (string, error) {
	result, err := call[struct{ Token string }](ctx, c, http.MethodPost, "/v1/invitations", nil, invitation)
	return result.Token, err
}

// Revocation names whom to cut off.
type Revocation struct {
	// Member is a name or a peer id.
	Member string `json:"member"`
	// Token also revokes the reusable token that the member joined with, and so
	// every member that joined with it.
	Token bool `json:"token"`
}

// Revoke cuts a member off for good. The member's home must hold the authority's key.
func (c *Client) Revoke(ctx context.Context, revocation Revocation) error {
	_, err := call[Revocation](ctx, c, http.MethodPost, "/v1/revocations", nil, revocation)
	return err
}

// AddReplica makes a member a replica. The member's home must hold the authority's key.
func (c *Client) AddReplica(ctx context.Context, name string, timeout time.Duration) (PBFTStatus, error) {
	return call[PBFTStatus](ctx, c, http.MethodPut, "/v1/replicas/"+url.PathEscape(name), within(timeout), nil)
}

// RemoveReplica undoes AddReplica.
func (c *Client) RemoveReplica(ctx context.Context, name string, timeout time.Duration) (PBFTStatus, error) {
	return call[PBFTStatus](ctx, c, http.MethodDelete, "/v1/replicas/"+url.PathEscape(name), within(timeout), nil)
}

// ResumeOrdering lets a replica go on without the part of the ordered log that it has lost.
// Call it only if no other member holds that part: otherwise the log forks.
func (c *Client) ResumeOrdering(ctx context.Context) (PBFTStatus, error) {
	return call[PBFTStatus](ctx, c, http.MethodPost, "/v1/replicas/resume", nil, nil)
}

// Leave makes the member say goodbye and stop. A replica leaves only by force.
func (c *Client) Leave(ctx context.Context, force bool) error {
	_, err := call[struct{}](ctx, c, http.MethodPost, "/v1/leave", url.Values{"force": {strconv.FormatBool(force)}}, nil)
	return err
}
