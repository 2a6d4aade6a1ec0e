package dashboard

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// member counts the requests that get through.
type member struct{ reached int }

func (m *member) RoundTrip(*http.Request) (*http.Response, error) {
	m.reached++
	return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody, Header: http.Header{}}, nil
}

func TestTheGateLetsInOneTabForEachLink(t *testing.T) {
	const addr = "127.0.0.1:8000"
	var m member
	var next string
	gate := NewGate(addr, &m, func(link string) { next = link })
	send := func(line, key, host, origin string) *httptest.ResponseRecorder {
		method, path, _ := strings.Cut(line, " ")
		r, w := httptest.NewRequest(method, "http://"+host+path, nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+key)
		r.Header.Set("Origin", origin)
		gate.ServeHTTP(w, r)
		return w
	}
	_, ticket, _ := strings.Cut(gate.Link(), "#")
	if w := send("GET /v1/status", ticket, addr, ""); w.Code != 401 {
		t.Errorf("a ticket serves as a key: %d", w.Code)
	}
	var session struct{ Key string }
	if err := json.Unmarshal(send("POST /session", ticket, addr, "").Body.Bytes(), &session); err != nil || next != gate.Link() {
		t.Fatalf("%v; the next link is %q", err, next)
	}
	for _, c := range []struct {
		line, key, host, origin string
		status                  int
	}{
		{"POST /session", ticket, addr, "", 401},
		{"POST /session", "", addr, "", 401},
		{"GET /v1/log", "", addr, "", 401},
		{"GET /dashboard/main.js", "", addr, "", 200},
		{"GET /dashboard/%2e%2e/v1/log", "", addr, "", 404},
		{"GET /v1/log", session.Key, addr, "", 200},
		{"POST /v1/broadcast", session.Key, "localhost:9000", "http://localhost:9000", 200},
		{"POST /v1/broadcast", session.Key, addr, "http://127.0.0.1:8001", 403},
		{"GET /v1/log", session.Key, "rebound.example:8000", "", 403},
		{"POST /v1/invitations", session.Key, addr, "", 404},
	} {
		before := m.reached
		if w := send(c.line, c.key, c.host, c.origin); w.Code != c.status || (m.reached > before) != (c.status == 200) {
			t.Errorf("%+v: %d %s", c, w.Code, w.Body)
		}
	}
}
