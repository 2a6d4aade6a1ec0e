package e2e

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

// homeFile returns a file in a member's home, or nothing if it is not there yet.
func (c *cluster) homeFile(name, file string) string {
	content, _ := os.ReadFile(filepath.Join(c.Home(name), file))
	return string(content)
}

func (c *cluster) awaitInFile(name, file string, words ...string) {
	c.t.Helper()
	eventually(c.t, func() error {
		content := c.homeFile(name, file)
		if i := slices.IndexFunc(words, func(word string) bool { return !strings.Contains(content, word) }); i >= 0 {
			return fmt.Errorf("%s's %s lacks %q:\n%s", name, file, words[i], content)
		}
		return nil
	})
}

// reload changes a member's config.toml, sends SIGHUP, and waits for its verdict.
func (c *cluster) reload(name string, change func(*config.Config)) {
	c.t.Helper()
	settings, err := config.Load(c.Home(name), nil)
	check(c.t, err)
	change(&settings)
	check(c.t, os.WriteFile(settings.Path(config.FileName), settings.Encode(), 0o600))
	verdicts := func() int { return strings.Count(c.homeFile(name, "peerd.log"), "reloaded") }
	before := verdicts()
	pid, running := c.Pid(name)
	if !running || pid == 0 {
		c.t.Fatalf("%s is not running", name)
	}
	check(c.t, syscall.Kill(pid, syscall.SIGHUP))
	eventually(c.t, func() error { return expect(verdicts() > before, "%s has not reloaded", name) })
}

func expect(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func script(name, event, text string) config.Handler {
	return config.Handler{Name: name, Event: event, Command: []string{"sh", "-c", text}}
}

func (c *cluster) awaitListed(at string, filter []string, want ...string) {
	c.t.Helper()
	eventually(c.t, func() error {
		var got []string
		for _, m := range decode[[]node.Member](c.t, c.ctl(at, append([]string{"members", "--json"}, filter...)...).ok(c.t)) {
			got = append(got, m.Name)
		}
		return expect(slices.Equal(got, want), "%s lists %q for %q, want %q", at, got, filter, want)
	})
}

// The parts share one cluster, and each builds on the last.
func TestOperate(t *testing.T) {
	c := up(t, "--nodes", "4", "--replicas", "2")
	for _, part := range []struct {
		name string
		run  func(*testing.T, *cluster)
	}{
		{"tags and reload", tagsAndReload}, {"handlers", handlersRunAtLeastOnce}, {"query", queryCollectsAnswers},
		{"TCP listener", listenerServesPeerctl}, {"leave", leaveAndRejoin}, {"doctor", doctorExplains},
	} {
		if !t.Run(part.name, func(t *testing.T) { part.run(t, &cluster{Cluster: c.Cluster, t: t}) }) {
			return
		}
	}
}

func tagsAndReload(t *testing.T, c *cluster) {
	c.ctl("node1", "tags", "role=web", "zone=a").ok(t)
	c.reload("node2", func(s *config.Config) { s.Tags = map[string]string{"role": "web", "zone": "b"} })
	c.awaitListed("node0", []string{"--tag", "role=web"}, "node1", "node2")
	c.ctl("node2", "tags", "rack=7", "--delete", "zone").ok(t)
	c.reload("node2", func(s *config.Config) { s.Tags["role"], s.Transport = "db", "quic" })
	c.awaitInFile("node2", "peerd.log", `take a restart {"keys": ["transport"]}`)

	c.reload("node2", func(s *config.Config) {
		s.Tags["role"], s.Handlers = "lost", []config.Handler{{Name: "h", Event: "query", Command: []string{"./misspelt"}}}
	})
	c.awaitInFile("node2", "peerd.log", "not reloaded", "misspelt")
	if got := c.ctl("node2", "tags").ok(t); got != "rack=7\nrole=db\n" {
		t.Errorf("node2 has the tags %q", got)
	}
	c.reload("node2", func(s *config.Config) { s.Tags["role"], s.Handlers, s.Transport = "db", nil, "tcp" })

	c.reload("node3", func(s *config.Config) { s.Log.Level, s.Storage.RetainSize = "debug", 64<<10 })
	run(t, bytes.NewReader(make([]byte, 200<<10)), "peerctl", "--home", c.Home("node0"), "broadcast", "--file", "-").ok(t)
	eventually(t, func() error { return expect(c.status("node3").Log.Trimmed > 0, "the new limit is not applied") })
	eventually(t, func() error { return expect(c.status("node2").Log.Cursor == 1, "node2 lacks the message") })
}

func handlersRunAtLeastOnce(t *testing.T, c *cluster) {
	record := script("record", "delivery", `test -e open && cat > "got-$PEERD_EVENT_SIZE" && echo "$PEERD_EVENT_SOURCE $PEERD_EVENT_SIZE" >> seen`)
	record.Topic = new("$(touch pwned)")
	quitter := script("quitter", "delivery", "exit 1")
	quitter.Attempts = 1
	c.reload("node2", func(s *config.Config) {
		s.Handlers = []config.Handler{
			record, quitter, script("all", "delivery", `echo "$PEERD_EVENT_TOPIC" >> topics`),
			script("watch", "member", `echo "$PEERD_EVENT_MEMBER $PEERD_EVENT_PREVIOUS_STATE>$PEERD_EVENT_STATE" >> members`),
		}
	})
	large := bytes.Repeat([]byte("0123456789"), 100_000)
	c.ctl("node0", "broadcast", "--topic", *record.Topic, "hello").ok(t)
	c.ctl("node0", "broadcast", "--topic", *record.Topic, "--file", writeFile(t, large)).ok(t)
	c.ctl("node0", "broadcast", "--topic", "other", "not for it").ok(t)
	c.awaitInFile("node2", "topics", *record.Topic, "other")
	c.awaitInFile("node2", "members", "node0 >alive", "node3 >alive")
	c.ctl("node0", "tags", "changed=yes").ok(t)
	c.awaitInFile("node2", "members", "node0 alive>alive")
	eventually(t, func() error {
		s := c.status("node2")
		return expect(strings.Contains(fmt.Sprint(s.Problems), "record is failing") && s.Handlers[1].Lost == 3, "node2 says %q, %+v", s.Problems, s.Handlers)
	})

	c.manage("stop", "node2", "--kill")
	c.manage("stop", "node3", "--kill")
	check(t, os.WriteFile(filepath.Join(c.Home("node2"), "open"), nil, 0o600))
	c.manage("start", "node2")
	c.awaitInFile("node2", "seen", "node0 5\nnode0 1000000\n")
	c.awaitInFile("node2", "members", "node3 alive>down")
	if c.homeFile("node2", "got-5") != "hello" || c.homeFile("node2", "got-1000000") != string(large) || c.homeFile("node2", "got-10") != "" {
		t.Error("the handler was given other payloads")
	}
	if topics := c.homeFile("node2", "topics"); strings.Count(topics, "pwned") != 2 || !strings.HasPrefix(topics, "$(") {
		t.Errorf("a handler went back in the log: %q", topics)
	}
	c.awaitListed("node0", []string{"--tag", "rack=7", "--state", "alive"}, "node2")
}

func queryCollectsAnswers(t *testing.T, c *cluster) {
	for name, text := range map[string]string{"node0": "echo no; exit 3", "node1": `echo "$PEERD_SELF to $PEERD_EVENT_SOURCE: $(cat)"`} {
		c.reload(name, func(s *config.Config) { s.Handlers = []config.Handler{script("greet", "query", text)} })
	}
	c.awaitListed("node2", []string{"--state", "down"}, "node3")
	asked := c.ctl("node2", "query", "greet", "hi", "--json", "--timeout", "1m")
	asked.fails(t, 1, "failed at node0", "no answer from node3")
	all, got := decode[node.Answers](t, asked.stdout), ""
	check(t, all.Verify())
	for _, a := range all.Answers {
		got += fmt.Sprintf("%s %s %d %q, ", a.Member, a.Outcome, a.ExitStatus, a.Text)
	}
	if want := `node0 failed 3 "no\n", node1 ok 0 "node1 to node2: hi\n", node2 no_handler -1 "", `; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if out := c.ctl("node0", "query", "greet", "--tag", "role=web").ok(t); !strings.Contains(out, "node1 to node0") || strings.Contains(out, "node2") {
		t.Errorf("with a tag:\n%s", out)
	}
	c.ctl("node0", "query", "record", "--tag", "role=db").fails(t, 1, "no member has a query handler")
	c.ctl("node0", "ping", "node2").ok(t)
	c.ctl("node0", "ping", "node3").fails(t, 1, "down or cut off")
}

func listenerServesPeerctl(t *testing.T, c *cluster) {
	run(t, nil, "peerd", "--home", c.Home("node3"), "--set", "api.listen=127.0.0.1:0", "--set", "api.token_file=absent").fails(t, 2, "api.token_file")
	settings, err := config.Load(c.Home("node3"), nil)
	check(t, err)
	settings.API.Listen = "127.0.0.1:0"
	check(t, os.WriteFile(settings.Path(config.FileName), settings.Encode(), 0o600))
	c.manage("start", "node3")
	url, token := regexp.MustCompile(`http://[0-9.:]+`).FindString(c.homeFile("node3", "peerd.log")), settings.Path(api.TokenFile)
	peerctl(t, "--api", url, "--api-token-file", token, "broadcast", "--guarantee", "ordered", "from afar").ok(t)
	peerctl(t, "--api", url, "--api-token-file", writeFile(t, []byte("not-the-token-at-all")), "status").fails(t, 1, "missing or wrong")
	peerctl(t, "--api", url, "status").fails(t, 2, "--api-token-file")
}

func leaveAndRejoin(t *testing.T, c *cluster) {
	c.ctl("node1", "leave").fails(t, 1, "replicas remove node1")
	c.ctl("node3", "leave").ok(t)
	c.awaitInFile("node3", "peerd.log", "leaving the cluster", "INFO stopped")
	c.awaitListed("node0", []string{"--state", "left"}, "node3")
	c.manage("start", "node3")
	c.awaitListed("node0", []string{"--state", "alive"}, c.Names...)
}

func doctorExplains(t *testing.T, c *cluster) {
	finds := func(r result, pattern string) error {
		return expect(r.code == 1 && regexp.MustCompile(pattern).MatchString(r.stdout), "exit status %d, and no %s in\n%s", r.code, pattern, r.stdout)
	}
	eventually(t, func() error { r := c.ctl("node0", "doctor"); return expect(r.code == 0, "%s", r.stdout) })
	c.ctl("node0", "health").ok(t)
	c.manage("stop", "node1", "--kill")
	eventually(t, func() error {
		return finds(c.ctl("node0", "doctor"), `(?s)PROBLEM +status +no quorum.*the replica node1 is down, and cannot be dialled`)
	})
	c.ctl("node0", "health").fails(t, 1, "no quorum", "node1")
	c.ctl("node0", "health", "--guarantee", "signed").ok(t)
	c.ctl("node1", "health").fails(t, 1, "no peerd is running")

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = taken.Close() }()
	file := filepath.Join(c.Home("node1"), config.FileName)
	check(t, os.WriteFile(file, fmt.Appendf(nil, "listen = [%q]", taken.Addr()), 0o600))
	check(t, finds(c.ctl("node1", "doctor"), `(?s)PROBLEM +daemon +not running.*PROBLEM +ports .*in use`))
	check(t, os.WriteFile(file, []byte("lisen = []"), 0o600))
	check(t, os.WriteFile(filepath.Join(c.Home("node1"), "member.key"), nil, 0o600))
	check(t, finds(c.ctl("node1", "doctor"), `(?s)PROBLEM +keys .*damaged.*did you mean "listen"`))
	check(t, finds(peerctl(t, "--home", filepath.Join(t.TempDir(), "absent"), "doctor"), `PROBLEM +home`))
}
