package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// bin is the directory of the programs under test.
var bin = os.Getenv("PEERD_BIN")

// patience bounds every wait. It is no speed target: a sound run needs a fraction.
const patience = 90 * time.Second

func TestMain(m *testing.M) {
	if bin == "" {
		dir, err := os.MkdirTemp("", "peerd-bin")
		if err != nil {
			panic(err)
		}
		defer func() { _ = os.RemoveAll(dir) }()
		if out, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", dir+"/", "../cmd/...").CombinedOutput(); err != nil {
			panic(fmt.Sprintf("building the programs: %v\n%s", err, out))
		}
		bin = dir
	}
	m.Run()
}

// long keeps a test out of `make test`, which has five minutes for everything.
func long(t *testing.T) {
	if os.Getenv("PEERD_LONG") == "" {
		t.Skip("`make long-test` runs this")
	}
}

// result is how a program ended.
type result struct {
	stdout, stderr string
	code           int
}

// command prepares one of the programs, with none of the user's own settings.
// An absolute path names one of another release.
func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if !filepath.IsAbs(program) {
		program = filepath.Join(bin, program)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + os.DevNull}
	return cmd
}

func run(t testing.TB, stdin io.Reader, program string, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := command(ctx, program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Errorf("%s %q did not run to its end: %v\n%s", program, args, err, &stderr)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func peerctl(t testing.TB, args ...string) result {
	t.Helper()
	return run(t, nil, "peerctl", args...)
}

// ok demands success, and returns stdout.
func (r result) ok(t testing.TB) string {
	t.Helper()
	if r.code != 0 {
		t.Fatalf("exit status %d: %s", r.code, r.stderr)
	}
	return r.stdout
}

// fails demands the given exit status, and an error that has all the given words.
func (r result) fails(t testing.TB, code int, words ...string) {
	t.Helper()
	if r.code != code {
		t.Fatalf("exit status %d, want %d\n%s%s", r.code, code, r.stdout, r.stderr)
	}
	for _, word := range words {
		if !strings.Contains(r.stderr, word) {
			t.Fatalf("the error does not mention %q: %s", word, r.stderr)
		}
	}
}

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// eventually waits until check returns nil, and returns how long that took.
func eventually(t testing.TB, check func() error) time.Duration {
	t.Helper()
	for began := time.Now(); ; time.Sleep(min(10*time.Millisecond+time.Since(began)/20, 250*time.Millisecond)) {
		err := check()
		if err == nil {
			return time.Since(began).Round(time.Millisecond)
		}
		if time.Since(began) > patience {
			t.Fatalf("after %v: %v", patience, err)
		}
	}
}

func writeFile(t testing.TB, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
