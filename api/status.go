package api

import (
	"context"
	"net/http"

	"github.com/peerd/peerd/node"
)

func (s *Server) status(http.ResponseWriter, *http.Request) (any, error) { return s.node.Status(), nil }

// Status describes the member.
func (c *Client) Status(ctx context.Context) (node.Status, error) {
	return call[node.Status](ctx, c, http.MethodGet, "/v1/status", nil, nil)
}

func (s *Server) members(http.ResponseWriter, *http.Request) (any, error) {
	return s.node.Members(), nil
}

// Members lists every member that this one has heard of.
func (c *Client) Members(ctx context.Context) ([]node.Member, error) {
	return call[[]node.Member](ctx, c, http.MethodGet, "/v1/members", nil, nil)
}

func (s *Server) topology(http.ResponseWriter, *http.Request) (any, error) {
	return s.node.Topology(), nil
}

// Topology returns the graph of the live members.
func (c *Client) Topology(ctx context.Context) (node.Topology, error) {
	return call[node.Topology](ctx, c, http.MethodGet, "/v1/topology", nil, nil)
}

func (s *Server) evidence(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Evidence(r.Context())
}

// Evidence returns one proof for each member known to have equivocated.
func (c *Client) Evidence(ctx context.Context) ([]node.Evidence, error) {
	return call[[]node.Evidence](ctx, c, http.MethodGet, "/v1/evidence", nil, nil)
}
