package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/peerd/peerd/node"
)

// Entry is one line of the delivery log: a message, or a gap if Gap is set.
// node.Message describes the fields.
type Entry struct {
	Cursor    uint64         `json:"cursor"`
	ID        string         `json:"id"`
	Source    string         `json:"source"`
	SourceID  string         `json:"source_id"`
	Topic     string         `json:"topic"`
	Guarantee node.Guarantee `json:"guarantee"`
	Position  uint64         `json:"position,omitempty"`
	Time      time.Time      `json:"time,omitzero"`
	Size      int64          `json:"size"`
	SHA256    string         `json:"sha256"`
	// A payload of up to 64 KiB is in Text if it is UTF-8, and else in Data.
	Text *string   `json:"text,omitempty"`
	Data []byte    `json:"data,omitempty"`
	Gap  *node.Gap `json:"gap,omitempty"`
}

func (s *Server) entry(m node.Message) (Entry, error) {
	e := Entry{
		Cursor: m.Cursor, ID: m.ID, Source: m.Source, SourceID: m.SourceID, Topic: m.Topic,
		Guarantee: m.Guarantee, Position: m.Position, Time: m.Time.UTC(), Size: m.Size, Gap: m.Gap,
	}
	if m.Gap != nil {
		return e, nil
	}
	if e.Data = m.Data; m.Data != nil && utf8.Valid(m.Data) {
		e.Text, e.Data = new(string(m.Data)), nil
	}
	var err error
	if e.SHA256, err = s.node.SHA256(m); errors.Is(err, node.ErrNotFound) {
		e.Gap, err = &node.Gap{Lost: 1, Reason: "this member's retention removed it while it was being read"}, nil
	}
	return e, err
}

// log writes one JSON object a line. If it cannot go on, the last is an Error.
func (s *Server) log(w http.ResponseWriter, r *http.Request) (any, error) {
	q, err := logQuery(r.URL.Query())
	if err != nil {
		return nil, err
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	buffer := bufio.NewWriterSize(w, 32<<10)
	q.CaughtUp = func() {
		_ = buffer.Flush() // a failure comes up again at the next write
		_ = http.NewResponseController(w).Flush()
	}
	defer q.CaughtUp()
	encoder := json.NewEncoder(buffer)
	for m, err := range s.node.Log(r.Context(), q) {
		var e Entry
		if err == nil {
			e, err = s.entry(m)
		}
		if err != nil {
			_ = encoder.Encode(describe(r.Context(), err))
		}
		if err != nil || encoder.Encode(&e) != nil {
			break
		}
	}
	return nil, nil
}

func logQuery(query url.Values) (q node.LogQuery, err error) {
	if query.Has("after") {
		if q.After, err = strconv.ParseUint(query.Get("after"), 10, 64); err != nil {
			return q, invalid("after must be a cursor, a whole number, not %q", query.Get("after"))
		}
	}
	if query.Has("topic") {
		q.Topic = new(query.Get("topic"))
	}
	q.Follow, err = flag(query, "follow")
	return q, err
}

// Log yields the member's delivery log in order. An error ends it: resume with
// the last cursor as After.
func (c *Client) Log(ctx context.Context, q node.LogQuery) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if err := c.readLog(ctx, q, yield); err != nil {
			yield(Entry{}, err)
		}
	}
}

func (c *Client) readLog(ctx context.Context, q node.LogQuery, yield func(Entry, error) bool) error {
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
			return &line.Error
		case !yield(line.Entry, nil):
			return nil
		}
	}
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

func (c *Client) get(ctx context.Context, path string, query url.Values) (io.ReadCloser, error) {
	request, err := c.request(ctx, http.MethodGet, path, query, nil)
	if err != nil {
		return nil, err
	}
	return c.send(request)
}

func (s *Server) payload(w http.ResponseWriter, r *http.Request) (any, error) {
	p, err := s.node.Payload(r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	// A dry run first: once the answer has begun, damage could only cut it short.
	if err := p.Copy(io.Discard); err != nil {
		return nil, err
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.FormatInt(p.Size, 10))
	_ = p.Copy(w) // the client sees that the length falls short
	return nil, nil
}

// Payload streams a delivered message's bytes. The caller closes the result.
func (c *Client) Payload(ctx context.Context, id string) (io.ReadCloser, error) {
	return c.get(ctx, "/v1/payloads/"+url.PathEscape(id), nil)
}
