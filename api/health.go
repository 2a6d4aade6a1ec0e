package api

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/node"
)

type healthy struct {
	OK bool `json:"ok"`
}

func (s *Server) healthz(http.ResponseWriter, *http.Request) (any, error) {
	return healthy{true}, s.node.Err()
}

func (s *Server) readyz(_ http.ResponseWriter, r *http.Request) (any, error) {
	o := node.Options{Guarantee: cmp.Or(node.Guarantee(r.URL.Query().Get("guarantee")), node.Ordered)}
	if err := cmp.Or(o.Check(), s.node.Err()); err != nil {
		return nil, err
	}
	if reasons := s.node.Unready(o.Guarantee); len(reasons) > 0 {
		e := &Error{Message: strings.Join(reasons, "\n"), Kind: "unready", Reasons: reasons}
		if strings.HasSuffix(e.Message, daemon.RecoveryAdvice) {
			e.Hint = daemon.RecoveryAdvice
		}
		return nil, e
	}
	return healthy{true}, nil
}
