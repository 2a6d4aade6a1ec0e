package api

import (
	"context"
	_ "embed"
	"net/http"

	"github.com/peerd/peerd/internal/daemon/dashboard"
	"github.com/peerd/peerd/node"
)

// route is one method and path, and its handler.
type route struct {
	pattern string
	// parameters lists the query parameters that it accepts.
	parameters []string
	handle     handler
}

// handler serves a route. Its result is sent as JSON, unless that is nil because the
// handler has written its own.
type handler func(s *Server, w http.ResponseWriter, r *http.Request) (any, error)

func routes() []route {
	return []route{
		{"GET /healthz", nil, (*Server).healthz},
		{"GET /readyz", []string{"guarantee"}, (*Server).readyz},
		{"GET /metrics", nil, (*Server).scrape},
		{"GET /debug/pprof/{profile...}", []string{"seconds", "debug", "gc"}, (*Server).profile},
		{"GET /dashboard/{file...}", nil, (*Server).dashboard},
		{"GET /v1/openapi.yaml", nil, (*Server).description},
		{"GET /v1/status", nil, reporting((*node.Node).Status)},
		{"GET /v1/members", nil, reporting((*node.Node).Members)},
		{"GET /v1/topology", nil, reporting((*node.Node).Topology)},
		{"GET /v1/routes", []string{"source"}, (*Server).routes},
		{"GET /v1/diagnosis", nil, reporting((*node.Node).Diagnose)},
		{"GET /v1/ping", []string{"name", "timeout"}, (*Server).ping},
		{"GET /v1/tags", nil, reporting((*node.Node).Tags)},
		{"PATCH /v1/tags", nil, withBody((*node.Node).ChangeTags)},
		{"POST /v1/queries", []string{"handler", "tag", "timeout"}, (*Server).query},
		{"POST /v1/leave", []string{"force"}, (*Server).leave},
		{"GET /v1/evidence", nil, (*Server).evidence},
		{"POST /v1/broadcast", []string{"guarantee", "topic", "lines", "wait", "timeout"}, (*Server).broadcast},
		{"GET /v1/log", []string{"after", "topic", "follow"}, (*Server).log},
		{"GET /v1/payloads/{id}", nil, (*Server).payload},
		// Keys and names travel in the query, since a path cannot hold one such as "..".
		{"GET /v1/lookup", []string{"key"}, withParameter("key", (*node.Node).Lookup)},
		{"GET /v1/records", []string{"key"}, withParameter("key", (*node.Node).Get)},
		{"PUT /v1/records", []string{"key"}, (*Server).putRecord},
		{"GET /v1/accounts", []string{"name"}, withParameter("name", (*node.Node).Account)},
		{"POST /v1/accounts", nil, withBody((*node.Node).OpenAccount)},
		{"POST /v1/transfers", nil, withBody((*node.Node).Transfer)},
		{"POST /v1/agreements", []string{"timeout"}, (*Server).agree},
		{"POST /v1/invitations", nil, (*Server).invite},
		{"POST /v1/revocations", nil, (*Server).revoke},
		{"POST /v1/replicas/resume", nil, (*Server).resumeOrdering},
		{"PUT /v1/replicas/{name}", []string{"timeout"}, (*Server).changeReplicas},
		{"DELETE /v1/replicas/{name}", []string{"timeout"}, (*Server).changeReplicas},
	}
}

// reporting serves a method of the node that takes nothing and cannot fail.
func reporting[R any](method func(*node.Node) R) handler {
	return func(s *Server, _ http.ResponseWriter, _ *http.Request) (any, error) { return method(s.node), nil }
}

// withParameter serves a method of the node that takes one of the query's parameters.
func withParameter[R any](name string, method func(*node.Node, context.Context, string) (R, error)) handler {
	return func(s *Server, _ http.ResponseWriter, r *http.Request) (any, error) {
		return method(s.node, r.Context(), r.URL.Query().Get(name))
	}
}

// withBody serves a method of the node that takes the request's JSON body.
func withBody[A, R any](method func(*node.Node, context.Context, A) (R, error)) handler {
	return func(s *Server, w http.ResponseWriter, r *http.Request) (any, error) {
		var argument A
		if err := readJSON(w, r, &argument); err != nil {
			return nil, err
		}
		return method(s.node, r.Context(), argument)
	}
}

//go:embed openapi.yaml
var openAPI []byte

func (s *Server) description(w http.ResponseWriter, _ *http.Request) (any, error) {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(openAPI) // the client has gone
	return nil, nil
}

func (s *Server) dashboard(w http.ResponseWriter, r *http.Request) (any, error) {
	dashboard.ServeFile(w, r, r.PathValue("file"))
	return nil, nil
}
