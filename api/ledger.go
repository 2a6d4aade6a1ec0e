package api

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"

	"github.com/peerd/peerd/node"
)

// Keys and names travel in the query, since a path cannot hold one such as "..".

func (s *Server) lookup(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Lookup(r.Context(), r.URL.Query().Get("key"))
}

// Lookup finds the de Bruijn group that covers a key.
func (c *Client) Lookup(ctx context.Context, key string) (node.Lookup, error) {
	return call[node.Lookup](ctx, c, http.MethodGet, "/v1/lookup", url.Values{"key": {key}}, nil)
}

func (s *Server) putRecord(_ http.ResponseWriter, r *http.Request) (any, error) {
	value, err := io.ReadAll(io.LimitReader(r.Body, node.MaxValue+1)) // the node refuses one byte too many
	if err != nil {
		return nil, invalid("reading the value: %v", err)
	}
	return s.node.Put(r.Context(), r.URL.Query().Get("key"), value)
}

// Put writes a record. The first member to write a key owns it.
func (c *Client) Put(ctx context.Context, key string, value []byte) (node.Record, error) {
	request, err := c.request(ctx, http.MethodPut, "/v1/records", url.Values{"key": {key}}, bytes.NewReader(value))
	if err != nil {
		return node.Record{}, err
	}
	return receive[node.Record](c, request)
}

func (s *Server) getRecord(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Get(r.Context(), r.URL.Query().Get("key"))
}

// Get reads a record.
func (c *Client) Get(ctx context.Context, key string) (node.Record, error) {
	return call[node.Record](ctx, c, http.MethodGet, "/v1/records", url.Values{"key": {key}}, nil)
}

func (s *Server) openAccount(w http.ResponseWriter, r *http.Request) (any, error) {
	var opening node.Opening
	if err := readJSON(w, r, &opening); err != nil {
		return nil, err
	}
	return s.node.OpenAccount(r.Context(), opening)
}

// OpenAccount issues credit to a new account. The member's home must hold the authority's key.
func (c *Client) OpenAccount(ctx context.Context, opening node.Opening) (node.Account, error) {
	return call[node.Account](ctx, c, http.MethodPost, "/v1/accounts", nil, opening)
}

func (s *Server) account(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Account(r.Context(), r.URL.Query().Get("name"))
}

// Account reads an account.
func (c *Client) Account(ctx context.Context, name string) (node.Account, error) {
	return call[node.Account](ctx, c, http.MethodGet, "/v1/accounts", url.Values{"name": {name}}, nil)
}

func (s *Server) transfer(w http.ResponseWriter, r *http.Request) (any, error) {
	var transfer node.Transfer
	if err := readJSON(w, r, &transfer); err != nil {
		return nil, err
	}
	return s.node.Transfer(r.Context(), transfer)
}

// Transfer pays from an account that the member owns.
func (c *Client) Transfer(ctx context.Context, transfer node.Transfer) (node.Transfer, error) {
	return call[node.Transfer](ctx, c, http.MethodPost, "/v1/transfers", nil, transfer)
}
