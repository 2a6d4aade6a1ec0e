package api

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// The routes here are those that answer at once, and leave the member running.
func FuzzRequest(f *testing.F) {
	lines := []string{
		"GET /readyz", "GET /v1/routes", "GET /v1/ping", "PATCH /v1/tags", "POST /v1/broadcast",
		"POST /v1/invitations", "POST /v1/accounts", "POST /v1/transfers", "PUT /v1/records",
	}
	for route := range uint8(len(lines)) {
		f.Add(route, "", "", `{"set": {"a": "b"}}`)
	}
	f.Add(uint8(4), "lines", "true", "one\r\ntwo")
	f.Add(uint8(4), "timeout", "1s", "one")
	f.Add(uint8(4), "guarantee", "ordered", "one")
	f.Fuzz(func(t *testing.T, route uint8, name, value, body string) {
		line := lines[int(route)%len(lines)]
		if name != "" {
			line += "?" + url.Values{name: {value}}.Encode()
		}
		if len(line) > 4<<10 {
			t.Skip("the HTTP server refuses it")
		}
		got := exchange(t, serveOne(t, "expander", nil).client, line, body)
		if got.status == http.StatusInternalServerError || strings.TrimSpace(got.body) == "" {
			t.Errorf("%s: %d %q", line, got.status, got.body)
		}
	})
}
