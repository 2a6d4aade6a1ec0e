package api

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/peerd/peerd/node"
)

type invited struct {
	Token string `json:"token"`
}

func (s *Server) invite(w http.ResponseWriter, r *http.Request) (any, error) {
	var invitation node.Invitation
	if err := readJSON(w, r, &invitation); err != nil {
		return nil, err
	}
	token, err := s.node.Invite(invitation)
	return invited{token}, err
}

// Invite mints a token. The member's home must hold the authority's key.
func (c *Client) Invite(ctx context.Context, invitation node.Invitation) (string, error) {
	result, err := call[invited](ctx, c, http.MethodPost, "/v1/invitations", nil, invitation)
	return result.Token, err
}

func (s *Server) revoke(w http.ResponseWriter, r *http.Request) (any, error) {
	var revocation node.Revocation
	if err := readJSON(w, r, &revocation); err != nil {
		return nil, err
	}
	return revocation, s.node.Revoke(r.Context(), revocation)
}

// Revoke cuts a member off for good. The member's home must hold the authority's key.
func (c *Client) Revoke(ctx context.Context, revocation node.Revocation) error {
	_, err := call[node.Revocation](ctx, c, http.MethodPost, "/v1/revocations", nil, revocation)
	return err
}

func (s *Server) changeReplicas(_ http.ResponseWriter, r *http.Request) (any, error) {
	limit, err := timeout(r.URL.Query())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), limit)
	defer cancel()
	change := s.node.AddReplica
	if r.Method == http.MethodDelete {
		change = s.node.RemoveReplica
	}
	if err := change(ctx, r.PathValue("name")); err != nil {
		return nil, err
	}
	return s.node.Status().PBFT, nil
}

// AddReplica makes a member a replica. The member's home must hold the authority's key.
func (c *Client) AddReplica(ctx context.Context, name string, timeout time.Duration) (node.PBFTStatus, error) {
	return call[node.PBFTStatus](ctx, c, http.MethodPut, "/v1/replicas/"+url.PathEscape(name), within(timeout), nil)
}

// RemoveReplica undoes AddReplica.
func (c *Client) RemoveReplica(ctx context.Context, name string, timeout time.Duration) (node.PBFTStatus, error) {
	return call[node.PBFTStatus](ctx, c, http.MethodDelete, "/v1/replicas/"+url.PathEscape(name), within(timeout), nil)
}

func (s *Server) resumeOrdering(_ http.ResponseWriter, r *http.Request) (any, error) {
	if err := s.node.ResumeOrdering(r.Context()); err != nil {
		return nil, err
	}
	return s.node.Status().PBFT, nil
}

// ResumeOrdering lets a replica go on without the part of the ordered log that it has lost.
// Call it only if no other member holds that part: otherwise the log forks.
func (c *Client) ResumeOrdering(ctx context.Context) (node.PBFTStatus, error) {
	return call[node.PBFTStatus](ctx, c, http.MethodPost, "/v1/replicas/resume", nil, nil)
}
