package api

import (
	"net/http"
)

func (s *Server) status(http.ResponseWriter, *http.Request) (any, error) { return s.node.Status(), nil }

func (s *Server) members(http.ResponseWriter, *http.Request) (any, error) {
	return s.node.Members(), nil
}

func (s *Server) topology(http.ResponseWriter, *http.Request) (any, error) {
	return s.node.Topology(), nil
}

func (s *Server) evidence(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Evidence(r.Context())
}
