// Package api is peerd's HTTP API, under /v1/, and a Go client for it.
//
// The server listens on the Unix socket api.sock in the member's home. Whoever can
// open that socket controls the member.
package api

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/home"
	"github.com/peerd/peerd/node"
)

const (
	// maxRequests bounds the requests under way, followers of the log among them.
	maxRequests = 4096
	// shutdownGrace is how long Close lets requests finish.
	shutdownGrace = time.Second
)

// Server serves one node's API.
type Server struct {
	node   *node.Node
	home   home.Home
	http   *http.Server
	cancel context.CancelCauseFunc
	slots  chan struct{}
}

// route is one method and path, and its handler. A handler's result is sent as
// JSON, unless it is nil because the handler has written its own.
type route struct {
	pattern string
	// parameters lists the query parameters that it accepts.
	parameters []string
	handle     func(s *Server, w http.ResponseWriter, r *http.Request) (any, error)
}

func routes() []route {
	return []route{
		{"GET /healthz", nil, (*Server).healthz},
		{"GET /readyz", []string{"guarantee"}, (*Server).readyz},
		{"GET /v1/status", nil, (*Server).status},
		{"GET /v1/members", nil, (*Server).members},
		{"GET /v1/topology", nil, (*Server).topology},
		{"GET /v1/evidence", nil, (*Server).evidence},
		{"POST /v1/broadcast", []string{"guarantee", "topic", "lines", "wait", "timeout"}, (*Server).broadcast},
		{"GET /v1/log", []string{"after", "topic", "follow"}, (*Server).log},
		{"GET /v1/payloads/{id}", nil, (*Server).payload},
		{"GET /v1/lookup", []string{"key"}, (*Server).lookup},
		{"GET /v1/records", []string{"key"}, (*Server).getRecord},
		{"PUT /v1/records", []string{"key"}, (*Server).putRecord},
		{"GET /v1/accounts", []string{"name"}, (*Server).account},
		{"POST /v1/accounts", nil, (*Server).openAccount},
		{"POST /v1/transfers", nil, (*Server).transfer},
		{"POST /v1/agreements", []string{"timeout"}, (*Server).agree},
		{"POST /v1/invitations", nil, (*Server).invite},
		{"POST /v1/revocations", nil, (*Server).revoke},
		{"PUT /v1/replicas/{name}", []string{"timeout"}, (*Server).changeReplicas},
		{"DELETE /v1/replicas/{name}", []string{"timeout"}, (*Server).changeReplicas},
	}
}

// Serve starts to serve n, which runs in the given home, on that home's socket.
func Serve(n *node.Node, homeDir string, logger *zap.Logger) (*Server, error) {
	s := &Server{node: n, home: home.Home(homeDir), slots: make(chan struct{}, maxRequests)}
	listener, err := s.listen()
	if err != nil {
		return nil, fmt.Errorf("cannot serve the API on %s: %w", s.home.Socket(), err)
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	s.cancel = cancel
	s.http = &http.Server{
		Handler: s.handler(), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		ErrorLog: zap.NewStdLog(logger),
	}
	go func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("the API has stopped", zap.Error(err))
		}
	}()
	return s, nil
}

// listen replaces the socket that a killed daemon left: the node holds the home's lock.
func (s *Server) listen() (listener *net.UnixListener, err error) {
	_ = os.Remove(s.home.Socket())
	err = s.home.WithSocket(func(path string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(s.home.Socket(), 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// Close ends the requests under way and removes the socket. Close the node after it.
func (s *Server) Close() error {
	s.cancel(node.ErrStopped)
	ctx, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	_ = s.http.Shutdown(ctx) // a stalled reader outlasts the grace, and is cut off next
	_ = os.Remove(s.home.Socket())
	return s.http.Close()
}

func (s *Server) handler() http.Handler {
	mux := http.NewServeMux()
	for _, route := range routes() {
		mux.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(route, w, r) })
	}
	return mux
}

func (s *Server) serve(route route, w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	default:
		writeJSON(w, http.StatusServiceUnavailable, &Error{Message: fmt.Sprintf("too many requests at once: the limit is %d", maxRequests)})
		return
	}
	err := checkParameters(r, route.parameters)
	var result any
	if err == nil {
		result, err = route.handle(s, w, r)
	}
	if err != nil {
		failure := describe(r.Context(), err)
		writeJSON(w, failure.status(), failure)
	} else if result != nil {
		writeJSON(w, http.StatusOK, result)
	}
}
