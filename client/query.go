package client

import (
	"context"
	"net/http"
	"time"
)

// Query asks members to run the query handler of a name.
type Query struct {
	Handler string
	Payload []byte
	// Tags selects the members that have all of them. Empty selects everyone.
	Tags    map[string]string
	Timeout time.Duration
}

// Answers is the result of a Query. It is complete in itself:
// node.Answers(a).Verify() checks its signatures, with no daemon.
type Answers struct {
	ID      string   `json:"id"`
	AskerID string   `json:"asker_id"`
	Handler string   `json:"handler"`
	Payload []byte   `json:"payload,omitempty"`
	Answers []Answer `json:"answers"`
	// Missing names the selected members, down ones too, that gave no valid answer.
	Missing []string `json:"missing"`
	// Genesis is the record whose hash is the cluster's id.
	Genesis []byte `json:"genesis"`
}

// Answer is what one member signed.
type Answer struct {
	// Member is a name, for convenience. What the proof names is MemberID.
	Member   string `json:"member"`
	MemberID string `json:"member_id"`
	// Outcome is ok, failed, timed_out or no_handler.
	Outcome    string `json:"outcome"`
	ExitStatus int    `json:"exit_status"`
	// The handler's output is in Text if it is UTF-8, and else in Data.
	Text      string  `json:"text"`
	Data      []byte  `json:"data,omitempty"`
	Truncated bool    `json:"truncated,omitempty"`
	Seconds   float64 `json:"seconds"`
	Proof     []byte  `json:"proof"`
}

// Query asks members to run a handler. A zero timeout means DefaultTimeout. The member that
// asks checks each answer's signature, and the Client takes its word for that.
func (c *Client) Query(ctx context.Context, q Query) (Answers, error) {
	query := within(q.Timeout)
	query.Set("handler", q.Handler)
	for key, value := range q.Tags {
		query.Add("tag", key+"="+value)
	}
	return call[Answers](ctx, c, http.MethodPost, "/v1/queries", query, q.Payload)
}
