package client

import (
	"context"
	"net/http"
	"net/url"
)

// Status is a member's account of itself.
type Status struct {
	Name    string `json:"name"`
	PeerID  string `json:"peer_id"`
	Cluster string `json:"cluster"`
	Version string `json:"version"`
	// Ready says that the member has its place in the overlay, so that Signed
	// broadcasts reach it and leave it. The other guarantees also need PBFT.HasQuorum.
	Ready bool `json:"ready"`
	// Problems says in words what is wrong, the reason for not being Ready first.
	Problems []string `json:"problems"`
	// Revoked says that the authority has cut this member off.
	Revoked bool `json:"revoked,omitempty"`
	// Overlay is "expander", "debruijn" or "fixed".
	Overlay string `json:"overlay"`
	// Members counts the live members, this one included, and Links their links.
	Members   int      `json:"members"`
	Links     int      `json:"links"`
	Neighbors []string `json:"neighbors"`
	// Ring lists those of the neighbors that the ring keeps, which no liar can take away.
	Ring   []string `json:"ring"`
	Parent *string  `json:"parent"`
	Group  *string  `json:"group"`
	// FaultsTolerated is how many faulty relays this member's routes survive, up
	// to the cluster's Faults. Flooding says that they fall short, and are not used.
	Faults          int  `json:"faults"`
	FaultsTolerated int  `json:"faults_tolerated"`
	Flooding        bool `json:"flooding"`

	PBFT      PBFTStatus      `json:"pbft"`
	Log       LogStatus       `json:"log"`
	Handlers  []HandlerStatus `json:"handlers,omitempty"`
	Addresses []string        `json:"addresses"`
	// MDNS is "searching", "answering" or "failed", if it is on.
	MDNS      string            `json:"mdns,omitempty"`
	Misbehave string            `json:"misbehave,omitempty"`
	Uptime    float64           `json:"uptime_seconds"`
	Counters  map[string]uint64 `json:"counters"`
}

// PBFTStatus describes the replicas and the ordered log.
type PBFTStatus struct {
	// Epoch counts the changes of replicas. Views start from 0 in each.
	Epoch   uint64 `json:"epoch"`
	View    uint64 `json:"view"`
	Primary string `json:"primary"`
	// Committed is the position of the last ordered message; Height counts blocks.
	Committed uint64   `json:"committed"`
	Height    uint64   `json:"height"`
	Replicas  []string `json:"replicas"`
	// Quorum is how many replicas must vote, and HasQuorum whether so many are live.
	Quorum    int  `json:"quorum"`
	HasQuorum bool `json:"has_quorum"`
	// Recovering says that this replica waits to fetch a part of the log that it has lost.
	Recovering bool `json:"recovering,omitempty"`
	// AwaitsLocks says that it waits for the ledger's locks from other replicas.
	AwaitsLocks bool `json:"awaits_locks,omitempty"`
	// Conflict is set if this member has seen the log fork.
	Conflict *Conflict `json:"conflict,omitempty"`
}

// Conflict is evidence that the ordered log has forked: the replicas of one epoch
// committed two histories.
type Conflict struct {
	Epoch uint64 `json:"epoch"`
	// Height is the number of the block that contradicts this member's log.
	Height uint64 `json:"height"`
	// Stopped says that this member has stopped ordering. It goes on if the conflict
	// lies in an earlier epoch than its log has reached.
	Stopped bool `json:"stopped"`
	// Past says that the member goes on, and has met no other history since it started.
	Past bool `json:"past,omitempty"`
	// Evidence holds both blocks' headers and certificates, as a protobuf in base 64.
	Evidence string `json:"evidence"`
}

// LogStatus describes the delivery log.
type LogStatus struct {
	// Cursor is the last entry's. Retention has removed those up to Trimmed.
	Cursor  uint64 `json:"cursor"`
	Trimmed uint64 `json:"trimmed"`
	Bytes   uint64 `json:"bytes"`
}

// HandlerStatus describes one of the configured handlers.
type HandlerStatus struct {
	Name  string `json:"name"`
	Event string `json:"event"`
	// Runs counts the runs since it was configured, and Failures those that failed.
	Runs     uint64 `json:"runs"`
	Failures uint64 `json:"failures"`
	// Lost counts the events that it gave up on, or that retention removed first.
	Lost uint64 `json:"lost"`
	// Backlog is how many entries of the log it has yet to look at.
	Backlog uint64 `json:"backlog"`
	// Failing is why its last run failed, while it retries.
	Failing string `json:"failing,omitempty"`
}

// Status describes the member.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/v1/status", nil, nil)
}

// Ready returns nil if the member can broadcast under a guarantee, or under all
// of them if that is empty.
func (c *Client) Ready(ctx context.Context, g Guarantee) error {
	_, err := call[struct{}](ctx, c, http.MethodGet, "/readyz", url.Values{"guarantee": {string(g)}}, nil)
	return err
}

// The levels of a Finding.
const (
	Fine    = "ok"
	Warning = "warning"
	Problem = "problem"
)

// Finding is the result of one check on a member.
type Finding struct {
	Check string `json:"check"`
	// Level is Fine, Warning or Problem.
	Level  string `json:"level"`
	Detail string `json:"detail"`
}

// Diagnose explains what keeps the member from joining, or degrades it.
func (c *Client) Diagnose(ctx context.Context) ([]Finding, error) {
	return call[[]Finding](ctx, c, http.MethodGet, "/v1/diagnosis", nil, nil)
}
