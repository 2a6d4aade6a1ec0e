package api

import (
	"io"
	"net/http"

	"github.com/peerd/peerd/node"
)

// Keys and names travel in the query, since a path cannot hold one such as "..".

func (s *Server) lookup(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Lookup(r.Context(), r.URL.Query().Get("key"))
}

func (s *Server) putRecord(_ http.ResponseWriter, r *http.Request) (any, error) {
	value, err := io.ReadAll(io.LimitReader(r.Body, node.MaxValue+1)) // the node refuses one byte too many
	if err != nil {
		return nil, invalid("reading the value: %v", err)
	}
	return s.node.Put(r.Context(), r.URL.Query().Get("key"), value)
}

func (s *Server) getRecord(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Get(r.Context(), r.URL.Query().Get("key"))
}

func (s *Server) openAccount(w http.ResponseWriter, r *http.Request) (any, error) {
	var opening node.Opening
	if err := readJSON(w, r, &opening); err != nil {
		return nil, err
	}
	return s.node.OpenAccount(r.Context(), opening)
}

func (s *Server) account(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Account(r.Context(), r.URL.Query().Get("name"))
}

func (s *Server) transfer(w http.ResponseWriter, r *http.Request) (any, error) {
	var transfer node.Transfer
	if err := readJSON(w, r, &transfer); err != nil {
		return nil, err
	}
	return s.node.Transfer(r.Context(), transfer)
}
