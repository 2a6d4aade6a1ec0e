package client

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

// The states of a Member.
const (
	Alive   = "alive"
	Down    = "down"
	Left    = "left"
	Revoked = "revoked"
)

// Member is one member, as this one sees it.
type Member struct {
	Name   string `json:"name"`
	PeerID string `json:"peer_id"`
	// State is Alive if links lead to it from here; else Down, Left or Revoked.
	State     string            `json:"state"`
	Replica   bool              `json:"replica"`
	Addresses []string          `json:"addresses"`
	Tags      map[string]string `json:"tags,omitempty"`
	Degree    int               `json:"degree"`
	Parent    *string           `json:"parent"`
	Group     *string           `json:"group"`
}

// HasTags reports whether the member has each of the given tags.
func (m Member) HasTags(wanted map[string]string) bool {
	for key, value := range wanted {
		if has, ok := m.Tags[key]; !ok || has != value {
			return false
		}
	}
	return true
}

// Members lists every member that this one has heard of.
func (c *Client) Members(ctx context.Context) ([]Member, error) {
	return call[[]Member](ctx, c, http.MethodGet, "/v1/members", nil, nil)
}

// TagChange sets some of this member's tags, and deletes others.
type TagChange struct {
	Set    map[string]string `json:"set,omitempty"`
	Delete []string          `json:"delete,omitempty"`
}

// Tags returns the member's tags.
func (c *Client) Tags(ctx context.Context) (map[string]string, error) {
	return call[map[string]string](ctx, c, http.MethodGet, "/v1/tags", nil, nil)
}

// ChangeTags returns the tags that result.
func (c *Client) ChangeTags(ctx context.Context, change TagChange) (map[string]string, error) {
	return call[map[string]string](ctx, c, http.MethodPatch, "/v1/tags", nil, change)
}

// Topology is the graph of the live members, as this one sees it.
type Topology struct {
	Nodes []string    `json:"nodes"`
	Edges [][2]string `json:"edges"`
	// Connectivity is the fewest members whose loss splits the graph.
	Connectivity int `json:"connectivity"`
	// Lambda2 is the Laplacian's second eigenvalue: the larger, the better an expander.
	Lambda2  float64 `json:"lambda2"`
	Diameter int     `json:"diameter"`
	// Parents maps each member to its parent in the tree.
	Parents map[string]string `json:"parents,omitempty"`
	// Ring lists the members in the order of the ring, and RingEdges those of the edges that
	// join each to the f+1 nearest on either side. A fixed topology has no ring.
	Ring      []string    `json:"ring,omitempty"`
	RingEdges [][2]string `json:"ring_edges,omitempty"`
	// Groups maps each de Bruijn group to its members, as the chart has them, whatever a member declares.
	Groups map[string][]string `json:"groups,omitempty"`
}

// Topology returns the graph of the live members.
func (c *Client) Topology(ctx context.Context) (Topology, error) {
	return call[Topology](ctx, c, http.MethodGet, "/v1/topology", nil, nil)
}

// Routes is the way that one source's broadcasts take, if it sees the links that
// this member sees and uses the same builder.
type Routes struct {
	Source string `json:"source"`
	// Routes lists who sends to whom.
	Routes [][2]string `json:"routes"`
	// Flooding says that the links tolerate fewer faults than the cluster asks
	// for, so that all of them are used.
	FaultsTolerated int  `json:"faults_tolerated"`
	Flooding        bool `json:"flooding"`
}

// Routes returns the way that a member's broadcasts take; empty means this member.
func (c *Client) Routes(ctx context.Context, source string) (Routes, error) {
	return call[Routes](ctx, c, http.MethodGet, "/v1/routes", url.Values{"source": {source}}, nil)
}

// Pong is the result of a ping.
type Pong struct {
	Member  string  `json:"member"`
	Seconds float64 `json:"seconds"`
}

// Ping measures a round trip to a member, over the overlay's links.
func (c *Client) Ping(ctx context.Context, name string, timeout time.Duration) (Pong, error) {
	query := within(timeout)
	query.Set("name", name)
	return call[Pong](ctx, c, http.MethodGet, "/v1/ping", query, nil)
}
