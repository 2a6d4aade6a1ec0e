package client

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net/url"
	"strconv"
	"time"
)

// LogQuery selects from the log.
type LogQuery struct {
	// After is the last cursor already seen.
	After uint64
	// Topic, if not nil, selects one topic. Gaps are always included.
	Topic *string
	// Follow waits for more at the end of the log.
	Follow bool
	// CaughtUp, if set, is called before each such wait, to flush output for one.
	CaughtUp func()
}

// Message is one entry of the delivery log, as node.Node.Log yields it: a message, or a gap.
type Message struct {
	// Cursor is the entry's place in this member's log. It rises, from 1, and may
	// skip numbers.
	Cursor uint64
	// ID is the same at every member.
	ID string
	// Source is the sender's name, and SourceID its peer id.
	Source, SourceID string
	Topic            string
	Guarantee        Guarantee
	// Position is an Ordered message's place in the one order, from 1.
	Position uint64
	// Time is when this member delivered it.
	Time time.Time
	Size int64
	// Data is the payload, or nil if that is over 64 KiB: then use Payload.
	Data []byte
	// Gap, if set, makes this a stand-in for messages that retention removed.
	Gap *Gap
}

// Gap describes messages that a reader will never see.
type Gap struct {
	// Lost is how many, at least.
	Lost   uint64 `json:"lost"`
	Reason string `json:"reason"`
}

// Entry is one entry of the delivery log, as the API sends it: a message, or a gap if Gap
// is set. Message describes the fields.
type Entry struct {
	Cursor    uint64    `json:"cursor"`
	ID        string    `json:"id"`
	Source    string    `json:"source"`
	SourceID  string    `json:"source_id"`
	Topic     string    `json:"topic"`
	Guarantee Guarantee `json:"guarantee"`
	Position  uint64    `json:"position,omitempty"`
	Time      time.Time `json:"time,omitzero"`
	Size      int64     `json:"size"`
	SHA256    string    `json:"sha256"`
	// A payload of up to 64 KiB is in Text if it is UTF-8, and else in Data.
	Text *string `json:"text,omitempty"`
	Data []byte  `json:"data,omitempty"`
	Gap  *Gap    `json:"gap,omitempty"`
}

// Log yields the member's delivery log in order. An error ends it: resume with
// the last cursor as After.
func (c *Client) Log(ctx context.Context, q LogQuery) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if err := c.readLog(ctx, q, yield); err != nil {
			yield(Entry{}, err)
		}
	}
}

func (c *Client) readLog(ctx context.Context, q LogQuery, yield func(Entry, error) bool) error {
	query := url.Values{"after": {strconv.FormatUint(q.After, 10)}, "follow": {strconv.FormatBool(q.Follow)}}
	if q.Topic != nil {
		query.Set("topic", *q.Topic)
	}
	body, err := c.get(ctx, "/v1/log", query)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	decoder := json.NewDecoder(announcing{body, q.CaughtUp})
	for {
		var line struct {
			Entry
			Error
		}
		switch err := decoder.Decode(&line); {
		case err == io.EOF:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return fmt.Errorf("lost the connection to peerd: %w", err)
		case line.Message != "":
			return line.withoutHint()
		case !yield(line.Entry, nil):
			return nil
		}
	}
}

// Payload streams a delivered message's bytes. The caller closes the result.
func (c *Client) Payload(ctx context.Context, id string) (io.ReadCloser, error) {
	return c.get(ctx, "/v1/payloads/"+url.PathEscape(id), nil)
}

// announcing calls before, if set, ahead of each read, since any may block.
type announcing struct {
	io.Reader
	before func()
}

func (a announcing) Read(p []byte) (int, error) {
	if a.before != nil {
		a.before()
	}
	return a.Reader.Read(p)
}
