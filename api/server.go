// Package api serves peerd's HTTP API, under /v1/. Package client is the Go client for it.
//
// The server listens on the Unix socket api.sock in the member's home. Whoever can
// open that socket controls the member. It can also listen on TCP, behind a token.
// openapi.yaml describes every route.
package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/socket"
	"github.com/peerd/peerd/internal/daemon/home"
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
	node    *node.Node
	home    home.Home
	logger  *zap.Logger
	servers []*http.Server
	cancel  context.CancelCauseFunc
	slots   chan struct{}
	metrics metrics

	access atomic.Pointer[access]
	// listening says that there is a TCP listener, and url where.
	listening bool
	url       string
}

// Serve starts to serve n, which was started with c, on its home's socket and at
// c.API.Listen.
func Serve(n *node.Node, c config.Config, logger *zap.Logger) (*Server, error) {
	ctx, cancel := context.WithCancelCause(context.Background())
	s := &Server{
		node: n, home: home.Home(c.Home), logger: logger, cancel: cancel,
		slots: make(chan struct{}, maxRequests), metrics: newMetrics(n), listening: c.API.Listen != "",
	}
	if err := s.open(ctx, c); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) open(ctx context.Context, c config.Config) error {
	if err := s.Reload(c); err != nil {
		return err
	}
	mux := http.NewServeMux()
	for _, route := range routes() {
		mux.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(route, w, r) })
	}
	if s.listening {
		listener, err := s.listenTCP(c.API.Listen)
		if err != nil {
			return err
		}
		s.start(ctx, listener, s.guard(mux))
	}
	listener, err := s.listen()
	if err != nil {
		return fmt.Errorf("cannot serve the API on %s: %w", s.home.Socket(), err)
	}
	s.start(ctx, listener, mux)
	return nil
}

func (s *Server) start(ctx context.Context, listener net.Listener, mux http.Handler) {
	server := &http.Server{
		Handler: mux, BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		DisableGeneralOptionsHandler: true, ErrorLog: log.New(serverLog{s.logger}, "", 0),
	}
	s.servers = append(s.servers, server)
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.logger.Error("the API has stopped", zap.Error(err))
		}
	}()
}

// serverLog gives all of net/http's complaints one message, so that the logger's
// sampling bounds what strangers can make it write.
type serverLog struct{ logger *zap.Logger }

func (l serverLog) Write(line []byte) (int, error) {
	l.logger.Warn("an API connection failed", zap.ByteString("error", bytes.TrimSpace(line)))
	return len(line), nil
}

// listen replaces the socket that a killed daemon left: the node holds the home's lock.
func (s *Server) listen() (listener *net.UnixListener, err error) {
	_ = os.Remove(s.home.Socket())
	err = socket.WithShortPath(string(s.home), func(path string) (err error) {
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
	var err error
	for _, server := range s.servers {
		_ = server.Shutdown(ctx) // a stalled reader outlasts the grace, and is cut off next
		err = errors.Join(err, server.Close())
	}
	_ = os.Remove(s.home.Socket())
	return err
}

func (s *Server) serve(route route, w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	status := http.StatusOK
	defer func() { s.metrics.requests.WithLabelValues(route.pattern, strconv.Itoa(status)).Inc() }()
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	default:
		status = http.StatusServiceUnavailable
		writeJSON(w, status, &Error{Message: fmt.Sprintf("too many requests at once: the limit is %d", maxRequests)})
		return
	}
	err := checkParameters(r, route.parameters)
	var result any
	if err == nil {
		result, err = route.handle(s, w, r)
	}
	if err != nil {
		failure := describe(r.Context(), err)
		status = statusOf(failure)
		writeJSON(w, status, failure)
	} else if result != nil {
		writeJSON(w, http.StatusOK, result)
	}
}
