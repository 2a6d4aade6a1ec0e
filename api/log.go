package api

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"unicode/utf8"

	"github.com/peerd/peerd/node"
)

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
