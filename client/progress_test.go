package client_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/peerd/peerd/client"
)

func TestProgressComesBeforeTheResult(t *testing.T) {
	const (
		progress = `{"progress": {"size": 9, "received": 0, "missing": [{"name": "a", "have": 4}]}}` + "\n"
		result   = `{"id": "x", "guarantee": "signed", "count": 1, "received": ["a"], "missing": []}` + "\n"
	)
	for _, c := range []struct {
		name, body string
		have       int64
		err        error
	}{
		{"whole", progress + progress + result, 8, nil},
		{"from a release without progress", result, 0, nil},
		{"stopped", progress + `{"error": "stopping", "kind": "stopped"}`, 4, client.ErrStopped},
		{"cut short", progress, 4, io.EOF},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// An earlier release refuses any other parameter.
			if prefer := strings.Join(r.Header.Values("Prefer"), ","); r.URL.RawQuery != "wait=true" || prefer != "progress,extend-timeout" {
				t.Errorf("it asked for %s, and preferred %s", r.URL, prefer)
			}
			fmt.Fprint(w, c.body)
		}))
		var have int64
		watch := client.Watch{Extend: true, Progress: func(p client.Progress) { have += p.Missing[0].Have }}
		sent, err := must(client.NewRemote(server.URL, "", nil)).BroadcastAndWatch(t.Context(), client.BroadcastOptions{}, strings.NewReader("m"), watch)
		server.Close()
		if !errors.Is(err, c.err) || have != c.have || err == nil && (sent.ID != "x" || len(sent.Received) != 1) {
			t.Errorf("%s: %+v, %v, after %d bytes", c.name, sent, err, have)
		}
	}
}
