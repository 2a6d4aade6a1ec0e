package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/peerd/peerd/node"
)

func (s *Server) broadcast(w http.ResponseWriter, r *http.Request) (any, error) {
	// An error must reach a client that is still sending.
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex()
	body := &guardedBody{body: r.Body}
	defer body.end(w, control)

	query := r.URL.Query()
	o := node.Options{Guarantee: node.Guarantee(query.Get("guarantee")), Topic: query.Get("topic")}
	lines, badLines := flag(query, "lines")
	wait, badWait := flag(query, "wait")
	limit, badTimeout := timeout(query)
	err := errors.Join(badLines, badWait, badTimeout, o.Check())
	if err != nil {
		return nil, err
	}
	var sent Sent
	if lines {
		sent.Accepted, err = s.node.BroadcastLines(r.Context(), o, body, limit)
	} else if err = node.CheckSize(r.ContentLength); err == nil {
		sent.Accepted, err = s.broadcastOne(r.Context(), o, body, limit)
	}
	if err != nil {
		failure := describe(r.Context(), err)
		failure.Accepted = sent.Count
		return nil, failure
	}
	if wait && sent.Count > 0 {
		return s.awaitReceipts(w, r, sent, limit)
	}
	return sent, nil
}

// broadcastOne starts the clock anew after the upload, which is the client's time.
func (s *Server) broadcastOne(ctx context.Context, o node.Options, body io.Reader, limit time.Duration) (node.Accepted, error) {
	pending, err := s.node.SubmitFrom(ctx, o, body, limit)
	if err != nil {
		return node.Accepted{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return pending.Wait(ctx)
}

// guardedBody lets a handler return while another goroutine reads the request.
type guardedBody struct {
	mu    sync.Mutex
	body  io.Reader
	whole atomic.Bool
	ended bool
}

func (g *guardedBody) Read(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ended {
		return 0, io.ErrClosedPipe
	}
	n, err := g.body.Read(p)
	if err == io.EOF {
		g.whole.Store(true)
	}
	return n, err
}

// end interrupts the reader, and gives up the connection if the client is still sending.
func (g *guardedBody) end(w http.ResponseWriter, control *http.ResponseController) {
	if g.whole.Load() {
		return
	}
	w.Header().Set("Connection", "close")
	_ = control.SetReadDeadline(time.Now())
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ended = true
}
