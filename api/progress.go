package api

import (
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/peerd/peerd/node"
)

// progressLine is each line but the last of a broadcast's answer under "Prefer: progress".
type progressLine struct {
	Progress node.Progress `json:"progress"`
}

// awaitReceipts ends a broadcast that waits. Once a line of progress has been written, the
// status has gone out too, so the result or the Error follows as the last line.
func (s *Server) awaitReceipts(w http.ResponseWriter, r *http.Request, sent Sent, limit time.Duration) (any, error) {
	streaming := false
	writeLine := func(line any) {
		if !streaming {
			streaming = true
			w.Header().Set("Content-Type", "application/x-ndjson")
		}
		_ = json.NewEncoder(w).Encode(line) // if the client has gone, the request's context ends
		_ = http.NewResponseController(w).Flush()
	}
	watch := node.Watch{Extend: prefers(r, "extend-timeout")}
	if prefers(r, "progress") {
		watch.Progress = func(p node.Progress) { writeLine(progressLine{p}) }
	}
	receipts, err := s.node.WatchReceipts(r.Context(), sent.ID, limit, watch)
	sent.Receipts = &receipts
	switch {
	case !streaming:
		return sent, err
	case err != nil:
		writeLine(describe(r.Context(), err))
	default:
		writeLine(sent)
	}
	return nil, nil
}

// prefers reports whether the Prefer header lists a preference. These are not parameters,
// because an earlier release would refuse the request, whose body may not be there to send again.
func prefers(r *http.Request, preference string) bool {
	for listed := range strings.SplitSeq(strings.Join(r.Header.Values("Prefer"), ","), ",") {
		if strings.EqualFold(strings.TrimSpace(listed), preference) {
			return true
		}
	}
	return false
}
