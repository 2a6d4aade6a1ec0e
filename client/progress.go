package client

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
)

// Watch says how to follow a wait for receipts.
type Watch struct {
	// Progress, if set, is called about four times a second, on the caller's goroutine. A
	// wait that is shorter than that ends without a call.
	Progress func(Progress)
	// Extend starts the timeout anew whenever a member gets further with a payload of over
	// 64 KiB. In all, that adds at most a second for each 16 KiB.
	Extend bool
}

// Progress says how far a message has spread among the other live members.
type Progress struct {
	// Size is the payload's, in bytes, if it is over 64 KiB. Members report on no smaller one.
	Size int64 `json:"size,omitempty"`
	// Received counts the receipts.
	Received int `json:"received"`
	// Missing lists the members that have sent none, the slowest first.
	Missing []MemberProgress `json:"missing"`
}

// MemberProgress is how much of a payload a member says that it has. It is not a receipt.
type MemberProgress struct {
	Name string `json:"name"`
	// Have is in bytes, and at most the payload's size. It is zero until the member reports.
	Have int64 `json:"have"`
}

// BroadcastAndWatch is Broadcast with Wait, that follows the members' progress. A daemon of
// an earlier release ignores w.
func (c *Client) BroadcastAndWatch(ctx context.Context, o BroadcastOptions, payload io.Reader, w Watch) (Sent, error) {
	o.Wait = true
	request, err := c.broadcastRequest(ctx, o, payload)
	if err != nil {
		return Sent{}, err
	}
	if w.Progress != nil {
		request.Header.Add("Prefer", "progress")
	}
	if w.Extend {
		request.Header.Add("Prefer", "extend-timeout")
	}
	body, err := c.send(request)
	if err != nil {
		return Sent{}, err
	}
	defer func() { _ = body.Close() }()
	for decoder := json.NewDecoder(body); ; {
		var line struct {
			Progress *Progress `json:"progress"`
			Sent
			Error
		}
		switch err := decoder.Decode(&line); {
		case err != nil && ctx.Err() != nil:
			return Sent{}, ctx.Err()
		case err != nil:
			return Sent{}, fmt.Errorf("the message is accepted, but the connection to peerd was lost before the receipts were in: %w", err)
		case line.Message != "":
			return Sent{}, line.withoutHint()
		case line.Progress == nil:
			_, _ = io.Copy(io.Discard, body) // so that the connection can be used again
			return line.Sent, nil
		case w.Progress != nil:
			w.Progress(*line.Progress)
		}
	}
}
