package api

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/node"
)

func (s *Server) ping(_ http.ResponseWriter, r *http.Request) (any, error) {
	limit, err := timeout(r.URL.Query())
	if err != nil {
		return nil, err
	}
	name := r.URL.Query().Get("name")
	took, err := s.node.Ping(r.Context(), name, limit)
	return Pong{Member: name, Seconds: took.Seconds()}, err
}

func (s *Server) routes(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Routes(r.URL.Query().Get("source"))
}

func (s *Server) leave(_ http.ResponseWriter, r *http.Request) (any, error) {
	force, err := flag(r.URL.Query(), "force")
	if err != nil {
		return nil, err
	}
	return healthy{true}, s.node.Leave(r.Context(), force)
}

func (s *Server) evidence(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Evidence(r.Context())
}

func (s *Server) putRecord(_ http.ResponseWriter, r *http.Request) (any, error) {
	value, err := readBody(r, "value", node.MaxValue)
	if err != nil {
		return nil, err
	}
	return s.node.Put(r.Context(), r.URL.Query().Get("key"), value)
}

// ParseTags reads tags that are written KEY=VALUE.
func ParseTags(pairs []string) (map[string]string, error) {
	tags := map[string]string{}
	for _, pair := range pairs {
		key, value, ok := strings.Cut(pair, "=")
		if _, twice := tags[key]; twice {
			return nil, invalid("the tag %q is given twice, and a member has one value for it", key)
		} else if !ok || key == "" {
			return nil, invalid("a tag is written KEY=VALUE, not %q", pair)
		}
		tags[key] = value
	}
	return tags, nil
}

func (s *Server) query(_ http.ResponseWriter, r *http.Request) (_ any, err error) {
	q := node.Query{Handler: r.URL.Query().Get("handler")}
	if q.Timeout, err = timeout(r.URL.Query()); err != nil {
		return nil, err
	}
	if q.Tags, err = ParseTags(r.URL.Query()["tag"]); err != nil {
		return nil, err
	}
	if q.Payload, err = readBody(r, "payload", node.MaxQueryPayload); err != nil {
		return nil, err
	}
	return s.node.Query(r.Context(), q)
}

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
