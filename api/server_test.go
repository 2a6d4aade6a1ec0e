package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/node"
)

func TestBadRequestsAreRefusedWithTheCause(t *testing.T) {
	s := serveOne(t, "expander", nil)
	for _, c := range []struct {
		line, body string
		status     int
		mention    string
	}{
		{"POST /v1/broadcast?guarante=ordered", "x", 400, "unknown parameter"},
		{"POST /v1/broadcast?guarantee=best", "x", 400, "signed, reliable or ordered"},
		{"POST /v1/broadcast?timeout=-1s", "x", 400, "above zero"},
		{"POST /v1/broadcast?wait=perhaps", "x", 400, "true or false"},
		{"GET /readyz?guarantee=best", "", 400, "unknown guarantee"},
		{"GET /v1/log?after=-1", "", 400, "cursor"},
		{"GET /v1/log?topic=%zz", "", 400, "malformed"},
		{"GET /v1/payloads/nonsense", "", 400, "not a message id"},
		{"GET /v1/payloads/" + strings.Repeat("0", 32) + "-1-0", "", 404, "does not hold"},
		{"GET /v1/ping?name=nobody", "", 400, "no member is called"},
		{"GET /v1/routes?source=nobody", "", 400, "no member is called"},
		{"PATCH /v1/tags", `{"put": {}}`, 400, "unknown field"},
		{"PATCH /v1/tags", `{"set": {"a": "\u001b"}}`, 400, "printable"},
		{"POST /v1/queries?handler=../x", "", 400, "handler's name"},
		{"POST /v1/queries?handler=x&tag=role", "", 400, "KEY=VALUE"},
		{"POST /v1/queries?handler=x&tag=role=web", "", 404, "no member has those tags"},
		{"POST /v1/queries?handler=x&timeout=1h", "", 400, "10m"},
		{"POST /v1/queries?handler=x", strings.Repeat("x", node.MaxQueryPayload+1), 400, "16384"},
		{"GET /debug/pprof/heap", "", 404, "api.pprof"},
		{"DELETE /v1/status", "", 405, ""},
	} {
		if got := exchange(t, s.client, c.line, c.body); got.status != c.status || !strings.Contains(got.body, c.mention) {
			t.Errorf("%s: %d %s, want %d and %q", c.line, got.status, got.body, c.status, c.mention)
		}
	}
	if cursor := s.node.Cursor(); cursor != 0 {
		t.Errorf("%d refused messages were delivered", cursor)
	}
}

func TestOnlyTheResponseNamesPeerctlInItsMessage(t *testing.T) {
	s := serveOne(t, "expander", nil)
	_, embedded := s.node.Routes("nobody")
	_, remote := s.client.Routes(t.Context(), "nobody")
	const text, hint = `no member is called "nobody"`, "`peerctl members` lists them"
	for _, err := range []error{embedded, remote} {
		if err.Error() != text || errs.Hint(err) != hint || !errors.Is(err, node.ErrInvalid) || !errors.Is(err, client.ErrInvalid) {
			t.Errorf("a %T says %q, with the hint %q", err, err, errs.Hint(err))
		}
	}
	var response map[string]string // as a script or an older peerctl reads it
	must(t, json.Unmarshal([]byte(exchange(t, s.client, "GET /v1/routes?source=nobody", "").body), &response))
	if want := map[string]string{"error": text + ": " + hint, "kind": "invalid", "hint": hint}; !maps.Equal(response, want) {
		t.Errorf("the response is %q", response)
	}
}

func TestAPayloadComesBackWhole(t *testing.T) {
	s := serveOne(t, "expander", nil)
	for _, size := range []int{0, 1, 64 << 10, 64<<10 + 1, 1 << 20} {
		payload := bytes.Repeat([]byte{0xfe}, size)
		sent, err := s.client.Broadcast(t.Context(), BroadcastOptions{}, bytes.NewReader(payload))
		must(t, err)
		body, err := s.client.Payload(t.Context(), sent.ID)
		must(t, err)
		got, err := io.ReadAll(body)
		if must(t, errors.Join(err, body.Close())); !bytes.Equal(got, payload) {
			t.Errorf("%d bytes came back as %d", size, len(got))
		}
	}
}

func TestFollowingEndsWithTheReasonWhenTheServerCloses(t *testing.T) {
	s := serveOne(t, "expander", nil)
	_, err := s.client.Broadcast(t.Context(), BroadcastOptions{}, strings.NewReader("one"))
	must(t, err)
	for _, err = range s.client.Log(t.Context(), node.LogQuery{Follow: true}) {
		if err == nil {
			must(t, s.server.Close())
		}
	}
	if !errors.Is(err, node.ErrStopped) {
		t.Errorf("following ended with %v", err)
	}
	if _, err := NewClient(s.config.Home).Status(t.Context()); !errors.Is(err, ErrNotRunning) {
		t.Errorf("after Close: %v", err)
	}
}

func TestByDefaultOnlyTheOwnerReachesTheAPI(t *testing.T) {
	s := serveOne(t, "expander", nil)
	info, err := os.Stat(home.Home(s.config.Home).Socket())
	if must(t, err); info.Mode().Perm() != 0o600 || s.server.URL() != "" || home.Home(s.config.Home).Has(TokenFile) {
		t.Errorf("the socket has mode %v, and the TCP listener is at %q", info.Mode(), s.server.URL())
	}
}

func TestAnAlteredAnswerDoesNotVerify(t *testing.T) {
	s := serveOne(t, "expander", func(c *config.Config) {
		c.Handlers = []config.Handler{{Name: "echo", Event: config.OnQuery, Command: []string{"cat"}}}
	})
	all, err := s.client.Query(t.Context(), node.Query{Handler: "echo", Payload: []byte("yes")})
	if must(t, err); len(all.Answers) != 1 || all.Answers[0].Text != "yes" {
		t.Fatalf("the answers are %+v", all.Answers)
	}
	for what, alter := range map[string]func(*node.Answers){
		"text":    func(all *node.Answers) { all.Answers[0].Text = "no" },
		"outcome": func(all *node.Answers) { all.Answers[0].Outcome = "failed" },
		"member":  func(all *node.Answers) { all.Answers[0].MemberID = "" },
		"payload": func(all *node.Answers) { all.Payload = nil },
		"handler": func(all *node.Answers) { all.Handler = "other" },
		"id":      func(all *node.Answers) { all.ID = strings.Repeat("0", 32) },
	} {
		altered := all
		altered.Answers = slices.Clone(all.Answers)
		if alter(&altered); altered.Verify() == nil {
			t.Errorf("it verifies with another %s", what)
		}
	}
}

func TestAlertsAndTheManualNameRealMetrics(t *testing.T) {
	s := serveOne(t, "expander", func(c *config.Config) {
		c.Handlers = []config.Handler{{Name: "h", Event: config.OnDelivery, Command: []string{"true"}}}
	})
	must(t, s.client.Ready(t.Context(), ""))
	scraped, served := exchange(t, s.client, "GET /metrics", "").body, map[string]bool{}
	for _, match := range regexp.MustCompile(`(?m)^\w+`).FindAllString(scraped, -1) {
		served[match] = true
	}
	for _, sample := range []string{"peerd_ready 1", `peerd_members{state="alive"} 1`, `peerd_api_requests_total{code="200",route="GET /readyz"} 1`} {
		if !strings.Contains(scraped, "\n"+sample+"\n") {
			t.Errorf("no sample %s in\n%s", sample, scraped)
		}
	}
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	rules, err := os.ReadFile("../deploy/prometheus/alerts.yml")
	must(t, errors.Join(err, yaml.Unmarshal(rules, &file)))
	manual, err := os.ReadFile("../docs/monitoring.md")
	must(t, err)
	for _, rule := range file.Groups[0].Rules {
		if rule.Expr == "" || !bytes.Contains(manual, []byte(rule.Alert)) {
			t.Errorf("%s has no expression, or is not in the manual", rule.Alert)
		}
	}
	mentioned := regexp.MustCompile(`\b(peerd|go|process)_[a-z_]+\b`).FindAllString(string(rules)+string(manual), -1)
	for _, name := range mentioned {
		if !served[name] {
			t.Errorf("%s is mentioned, but not served", name)
		}
	}
	counters := s.node.Status().Counters
	for name := range maps.Keys(served) {
		short, ours := strings.CutPrefix(name, "peerd_")
		if _, isCounter := counters[strings.TrimSuffix(short, "_total")]; ours && !isCounter && !slices.Contains(mentioned, name) {
			t.Errorf("%s is served, but not in the manual", name)
		}
	}
}

func FuzzParseTags(f *testing.F) {
	f.Add("role=web\nzone=a=b")
	f.Add("=\nx")
	f.Fuzz(func(t *testing.T, lines string) {
		pairs := strings.Split(lines, "\n")
		tags, err := ParseTags(pairs)
		if err == nil && len(tags) != len(pairs) {
			t.Fatalf("%q gave %v", pairs, tags)
		}
		for key, value := range tags {
			if !slices.Contains(pairs, key+"="+value) {
				t.Fatalf("%q gave %v", pairs, tags)
			}
		}
	})
}
