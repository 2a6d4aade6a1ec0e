package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/peerd/peerd/node"
)

// ErrUnready marks the error of Client.Ready that comes from a member which runs,
// but cannot give the guarantee.
var ErrUnready = errors.New("not ready")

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
		return nil, &Error{Message: strings.Join(reasons, "\n"), Kind: "unready", Reasons: reasons}
	}
	return healthy{true}, nil
}

// Ready returns nil if the member can broadcast under a guarantee, or under all
// of them if that is empty.
func (c *Client) Ready(ctx context.Context, g node.Guarantee) error {
	_, err := call[healthy](ctx, c, http.MethodGet, "/readyz", url.Values{"guarantee": {string(g)}}, nil)
	return err
}
