package api

import (
	"context"
	"net/http"
	"time"

	"github.com/peerd/peerd/node"
)

// agreement is node.Agreement on the wire.
type agreement struct {
	Algorithm    string  `json:"algorithm"`
	Instance     string  `json:"instance"`
	Value        string  `json:"value,omitempty"`
	Faults       *int    `json:"faults,omitempty"`
	Commander    string  `json:"commander,omitempty"`
	RoundSeconds float64 `json:"round_seconds,omitempty"`
	WaitSeconds  float64 `json:"wait_seconds,omitempty"`
}

func (s *Server) agree(w http.ResponseWriter, r *http.Request) (any, error) {
	var a agreement
	if err := readJSON(w, r, &a); err != nil {
		return nil, err
	}
	ctx := r.Context()
	if a.Algorithm == string(node.Ordered) || r.URL.Query().Has("timeout") { // the others end by themselves
		limit, err := timeout(r.URL.Query())
		if err != nil {
			return nil, err
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	duration := func(seconds float64) time.Duration {
		return time.Duration(max(-1, min(seconds, maxTimeout.Seconds())) * float64(time.Second))
	}
	return s.node.Agree(ctx, node.Agreement{
		Algorithm: a.Algorithm, Instance: a.Instance, Value: a.Value, Faults: a.Faults, Commander: a.Commander,
		Round: duration(a.RoundSeconds), Wait: duration(a.WaitSeconds),
	})
}
