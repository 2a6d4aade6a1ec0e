package client

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/payload/bounds"
)

// MaxPayload is the size of the largest message, in bytes.
const MaxPayload = bounds.MaxBytes

// Guarantee is what a broadcast promises.
type Guarantee string

// The guarantees, weakest first.
const (
	// Signed: every honest member delivers an honest source's messages once, in
	// the source's order.
	Signed Guarantee = "signed"
	// Reliable: also, all deliver the same message or none, even if the source lies.
	Reliable Guarantee = "reliable"
	// Ordered: also, all deliver such messages in one order.
	Ordered Guarantee = "ordered"
)

// Options say how to broadcast. The zero value is Signed, with no topic.
type Options struct {
	Guarantee Guarantee
	Topic     string
}

// Check reports whether the options are valid.
func (o Options) Check() error {
	switch o.Guarantee {
	case "", Signed, Reliable, Ordered:
		return errs.Mark(ErrInvalid, bounds.CheckTopic(o.Topic))
	}
	return errs.Errorf(ErrInvalid, "unknown guarantee %q: choose signed, reliable or ordered", o.Guarantee)
}

// CheckSize refuses a payload of more than MaxPayload bytes, before it is read.
func CheckSize(size int64) error {
	if size > MaxPayload {
		return errs.Errorf(ErrTooLarge, "%v, and this one has %d", bounds.ErrTooLarge, size)
	}
	return nil
}

// BroadcastOptions say how to broadcast.
type BroadcastOptions struct {
	Options
	// Lines makes each line of the payload a message.
	Lines bool
	// Wait also collects receipts from the live members.
	Wait bool
	// Timeout bounds each wait for the cluster. Zero means DefaultTimeout.
	Timeout time.Duration
}

// Accepted says that messages are on this member's disk (Signed), certified
// (Reliable) or committed (Ordered).
type Accepted struct {
	// ID and Position are those of the last message.
	ID        string    `json:"id"`
	Position  uint64    `json:"position,omitempty"`
	Guarantee Guarantee `json:"guarantee"`
	Count     int       `json:"count"`
}

// Receipts says which of the other live members have a message on their disks.
type Receipts struct {
	Received []string `json:"received"`
	Missing  []string `json:"missing"`
}

// Sent is the result of a broadcast.
type Sent struct {
	Accepted
	// Receipts is set after Wait. That members are missing is not an error.
	*Receipts
}

// Broadcast sends payload to every member, and returns once it is accepted. If
// the error is ErrTimeout, the message may still be delivered.
func (c *Client) Broadcast(ctx context.Context, o BroadcastOptions, payload io.Reader) (Sent, error) {
	request, err := c.broadcastRequest(ctx, o, payload)
	if err != nil {
		return Sent{}, err
	}
	return receive[Sent](c, request)
}

func (c *Client) broadcastRequest(ctx context.Context, o BroadcastOptions, payload io.Reader) (*http.Request, error) {
	query := within(o.Timeout)
	for name, value := range map[string]string{"guarantee": string(o.Guarantee), "topic": o.Topic} {
		if value != "" {
			query.Set(name, value)
		}
	}
	for name, value := range map[string]bool{"lines": o.Lines, "wait": o.Wait} {
		if value {
			query.Set(name, "true")
		}
	}
	request, err := c.request(ctx, http.MethodPost, "/v1/broadcast", query, payload)
	if err != nil {
		return nil, err
	}
	if err := CheckSize(request.ContentLength); err != nil && !o.Lines {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/octet-stream")
	return request, nil
}
