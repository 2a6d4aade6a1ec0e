package api

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/peerd/peerd/node"
)

// Pong is the result of a ping.
type Pong struct {
	Member  string  `json:"member"`
	Seconds float64 `json:"seconds"`
}

func (s *Server) ping(_ http.ResponseWriter, r *http.Request) (any, error) {
	limit, err := timeout(r.URL.Query())
	if err != nil {
		return nil, err
	}
	name := r.URL.Query().Get("name")
	took, err := s.node.Ping(r.Context(), name, limit)
	return Pong{name, took.Seconds()}, err
}

// Ping measures a round trip to a member, over the overlay's links.
func (c *Client) Ping(ctx context.Context, name string, timeout time.Duration) (Pong, error) {
	query := within(timeout)
	query.Set("name", name)
	return call[Pong](ctx, c, http.MethodGet, "/v1/ping", query, nil)
}

func (s *Server) diagnosis(http.ResponseWriter, *http.Request) (any, error) {
	return s.node.Diagnose(), nil
}

// Diagnose explains what keeps the member from joining, or degrades it.
func (c *Client) Diagnose(ctx context.Context) ([]node.Finding, error) {
	return call[[]node.Finding](ctx, c, http.MethodGet, "/v1/diagnosis", nil, nil)
}

func (s *Server) routes(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.node.Routes(r.URL.Query().Get("source"))
}

// Routes returns the way that a member's broadcasts take; empty means this member.
func (c *Client) Routes(ctx context.Context, source string) (node.Routes, error) {
	return call[node.Routes](ctx, c, http.MethodGet, "/v1/routes", url.Values{"source": {source}}, nil)
}

func (s *Server) leave(_ http.ResponseWriter, r *http.Request) (any, error) {
	force, err := flag(r.URL.Query(), "force")
	if err != nil {
		return nil, err
	}
	return healthy{true}, s.node.Leave(r.Context(), force)
}

// Leave makes the member say goodbye and stop. A replica leaves only by force.
func (c *Client) Leave(ctx context.Context, force bool) error {
	_, err := call[healthy](ctx, c, http.MethodPost, "/v1/leave", url.Values{"force": {strconv.FormatBool(force)}}, nil)
	return err
}

func (s *Server) tags(http.ResponseWriter, *http.Request) (any, error) { return s.node.Tags(), nil }

// Tags returns the member's tags.
func (c *Client) Tags(ctx context.Context) (map[string]string, error) {
	return call[map[string]string](ctx, c, http.MethodGet, "/v1/tags", nil, nil)
}

func (s *Server) changeTags(w http.ResponseWriter, r *http.Request) (any, error) {
	var change node.TagChange
	if err := readJSON(w, r, &change); err != nil {
		return nil, err
	}
	return s.node.ChangeTags(r.Context(), change)
}

// ChangeTags returns the tags that result.
func (c *Client) ChangeTags(ctx context.Context, change node.TagChange) (map[string]string, error) {
	return call[map[string]string](ctx, c, http.MethodPatch, "/v1/tags", nil, change)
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
	if q.Payload, err = io.ReadAll(io.LimitReader(r.Body, node.MaxQueryPayload+1)); err != nil { // the node refuses one byte too many
		return nil, invalid("reading the payload: %v", err)
	}
	return s.node.Query(r.Context(), q)
}

// Query asks members to run a handler, and verifies their answers. A zero timeout
// means DefaultTimeout.
func (c *Client) Query(ctx context.Context, q node.Query) (node.Answers, error) {
	query := within(q.Timeout)
	query.Set("handler", q.Handler)
	for key, value := range q.Tags {
		query.Add("tag", key+"="+value)
	}
	request, err := c.request(ctx, http.MethodPost, "/v1/queries", query, bytes.NewReader(q.Payload))
	if err != nil {
		return node.Answers{}, err
	}
	answers, err := receive[node.Answers](c, request)
	if err == nil {
		err = answers.Verify()
	}
	return answers, err
}
