package config

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
)

const sample = `name = "zürich-1"
join = ["10.0.0.1:7650", "seed.example"]

[tags]
role = "web"

[storage]
retain_age = "2d"
retain_size = "512MiB"

[[handlers]]
name = "deploy"
event = "delivery"
topic = ""
command = ["./deploy", "--now"]
timeout = "5m"

[[handlers]]
name = "uptime"
event = "query"
command = ["uptime"]
`

func load(t *testing.T, content string, environ ...string) (Config, error) {
	t.Helper()
	home := t.TempDir()
	if err := os.WriteFile(filepath.Join(home, FileName), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(home, environ)
	if c.Home = "home"; err != nil {
		return c, err
	}
	return c, c.Validate()
}

func TestAFileReadsAlikeHoweverItWasSaved(t *testing.T) {
	want := Default("home")
	want.Name, want.Join, want.Tags = "zürich-1", []string{"10.0.0.1:7650", "seed.example"}, map[string]string{"role": "web"}
	want.Storage.RetainAge, want.Storage.RetainSize = Duration(48*time.Hour), 512<<20
	want.Handlers = []Handler{
		{Name: "deploy", Event: OnDelivery, Topic: new(""), Command: []string{"./deploy", "--now"}, Timeout: Duration(5 * time.Minute)},
		{Name: "uptime", Event: OnQuery, Command: []string{"uptime"}},
	}
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(windows)
	for form, content := range map[string]string{
		"plain": sample, "CRLF": windows, "Notepad": "\ufeff" + windows, "PowerShell": little, "UTF-16BE": big,
		"no last newline": strings.TrimSpace(sample), "our own": string(want.Encode()),
	} {
		if got, err := load(t, content); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", form, err, got, want)
		}
	}
}

func TestAFlagGoesBeforeTheEnvironmentBeforeTheFile(t *testing.T) {
	c, err := load(t, "name = 'file'\ntransport = 'quic'\njoin = ['a', 'b']\n[log]\nlevel = 'warn'",
		"PEERD_NAME=environment", "PEERD_LOG_LEVEL=error", "PEERD_JOIN=c, d", "PEERD_TRANSPORT=",
		"PEERD_SERVICE_HOST=x", "PEERD_HANDLER=x", "PEERD_EVENT=x", "PEERD_SELF=x", "PEERD_API=x", "PEERD_API_CA=x", "NAME=x")
	if err != nil {
		t.Fatal(err)
	}
	if err := c.SetAll([]string{"name=flag", "tags.zone=a"}); err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintln(c.Name, c.Log.Level, c.Join, c.Transport, c.Log.Format, c.Tags)
	if want := "flag error [c d] quic text map[zone:a]\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAMistakeIsNamed(t *testing.T) {
	const handler = "[[handlers]]\nname = 'h'\nevent = 'member'\ncommand = ['true']\n"
	for content, mention := range map[string]string{
		"\nnaame = 'x'":                  `line 2: unknown key "naame": did you mean "name"?`,
		"[storage]\nsnyc = true":         `did you mean "storage.sync"?`,
		"retain_age = '1d'":              `did you mean "storage.retain_age"?`,
		"[storge]\nsync = true":          `did you mean "storage"?`,
		"completely_different = 1":       "--print-config",
		handler + "topik = 'x'":          `did you mean "handlers.topic"?`,
		"[[handler]]\nname = 'h'":        `did you mean "handlers"?`,
		"[[handlers]]\ncommand = 'a b'":  "handlers.command must be a list",
		"mdns = 'yes'":                   "mdns must be true or false",
		"name = “x”":                     "curly quote",
		"name = 'caf\xe9'":               "line 1",
		"[overlay]\nheartbeat = 'quick'": "not a duration",
		"[storage]\nretain_size = '1XB'": "not a size",
		"[storage]\nretain_age = 7":      "duration",
		"[log]\nlevel = 'loud'":          "log.level",
		"[api]\nlisten = '7651'":         "api.listen",
		"[api]\ntls_cert = 'c.pem'":      "api.tls_key",
		handler + handler:                `two are called "h"`,
		handler + "topic = 'x'":          "only deliveries",
		handler + "attempts = -1":        "negative",
		handler + "timeout = 30":         "duration",
		"[[handlers]]\nevent = 'query'":  "number 1",
		"[[handlers]]\nname = 'h'":       "delivery, member, query",
	} {
		if _, err := load(t, content); err == nil || !strings.Contains(err.Error(), mention) {
			t.Errorf("%q: %v, want %q", content, err, mention)
		}
	}
	for variable, mention := range map[string]string{
		"PEERD_LOG_LEVL=debug": "did you mean PEERD_LOG_LEVEL?", "PEERD_MDNS=perhaps": "true or false", "PEERD_TAGS=role": "KEY=VALUE",
	} {
		if _, err := load(t, "", variable); err == nil || !strings.Contains(err.Error(), mention) {
			t.Errorf("%s: %v, want %q", variable, err, mention)
		}
	}
	for _, key := range []string{"handlers", "handlers.name"} {
		if err := new(Config).Set(key, "x"); err == nil || !strings.Contains(err.Error(), "only in config.toml") {
			t.Errorf("setting %s: %v", key, err)
		}
	}
}

func TestChangesTellsWhatTakesARestart(t *testing.T) {
	before, after := Default("home"), Default("home")
	after.Handlers = []Handler{{Name: "h"}}
	if err := after.SetAll([]string{"log.level=debug", "log.format=json", "tags=", "api.listen=:1"}); err != nil {
		t.Fatal(err)
	}
	reloadable, restart := before.Changes(&after)
	if !slices.Equal(reloadable, []string{"log.level", "handlers"}) || !slices.Equal(restart, []string{"log.format", "api.listen"}) {
		t.Errorf("reloadable %q, restart %q", reloadable, restart)
	}
}

func TestTheManualListsEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	c := Default("home")
	all := c.fileKeys()
	for _, s := range all {
		row := fmt.Sprintf("| `%s` | ", s.key)
		if !strings.HasPrefix(s.key, "handlers") {
			var line bytes.Buffer
			if err := toml.NewEncoder(&line).SetTablesInline(true).Encode(map[string]any{"k": s.encodable()}); err != nil {
				t.Fatal(err)
			}
			value := strings.ReplaceAll(strings.TrimSpace(strings.TrimPrefix(line.String(), "k = ")), "'", `"`)
			row += fmt.Sprintf("`%s` | `%s` | %s |", value, s.variable(), map[bool]string{true: "reload", false: "restart"}[s.reloadable])
		}
		if !bytes.Contains(manual, []byte(row)) {
			t.Errorf("docs/configuration.md lacks the row %s %s |", row, s.doc)
		}
	}
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z_.]+)` \\|").FindAllSubmatch(manual, -1) {
		if !slices.ContainsFunc(all, func(s entry) bool { return s.key == string(row[1]) }) {
			t.Errorf("docs/configuration.md lists %s, which is no key", row[1])
		}
	}
}

func FuzzFile(f *testing.F) {
	defaults := Default("home")
	f.Add(sample)
	f.Add(string(defaults.Encode()))
	f.Add("[expander]\nclimb = nan\n[[handlers]]\n[handlers.x]")
	f.Fuzz(func(t *testing.T, content string) {
		c, again := Default("home"), Default("home")
		if c.parse(content) != nil || c.Validate() != nil {
			return
		}
		err := again.parse(string(c.Encode()))
		if reloadable, restart := c.Changes(&again); err != nil || len(reloadable)+len(restart) > 0 {
			t.Fatalf("written and read again: %v; changed: %q %q", err, reloadable, restart)
		}
	})
}
