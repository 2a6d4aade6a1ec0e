package api

import (
	"context"
	"net/http"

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

func (s *Server) revoke(w http.ResponseWriter, r *http.Request) (any, error) {
	var revocation node.Revocation
	if err := readJSON(w, r, &revocation); err != nil {
		return nil, err
	}
	return revocation, s.node.Revoke(r.Context(), revocation)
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

func (s *Server) resumeOrdering(_ http.ResponseWriter, r *http.Request) (any, error) {
	if err := s.node.ResumeOrdering(r.Context()); err != nil {
		return nil, err
	}
	return s.node.Status().PBFT, nil
}
