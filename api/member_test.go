package api

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

// served is a cluster of one member, with its API.
type served struct {
	config config.Config
	node   *node.Node
	server *Server
	client *Client
}

func serveOne(t testing.TB, overlay string, change func(*config.Config)) *served {
	t.Helper()
	s := &served{config: config.Default(t.TempDir())}
	s.config.Name, s.config.Listen, s.config.Storage.Sync = "solo", []string{"/ip4/127.0.0.1/tcp/0"}, false
	if change != nil {
		change(&s.config)
	}
	must(t, node.Init(s.config, node.Genesis{Overlay: overlay}))
	var err error
	s.node, err = node.Start(s.config)
	must(t, err)
	t.Cleanup(func() { must(t, s.node.Close()) })
	s.server, err = Serve(s.node, s.config, zap.NewNop())
	must(t, err)
	s.client = NewClient(s.config.Home)
	t.Cleanup(func() {
		s.client.Close()
		must(t, s.server.Close())
	})
	must(t, s.node.WaitReady(t.Context()))
	return s
}

type reply struct {
	status int
	header http.Header
	body   string
}

// exchange sends a line such as "GET /v1/status", with headers as name and value.
func exchange(t testing.TB, via http.RoundTripper, line, body string, headers ...string) reply {
	t.Helper()
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, target, strings.NewReader(body))
	must(t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := via.RoundTrip(request)
	must(t, err)
	defer func() { _ = response.Body.Close() }()
	content, err := io.ReadAll(response.Body)
	must(t, err)
	return reply{response.StatusCode, response.Header, string(content)}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
