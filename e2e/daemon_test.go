package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// daemon is a peerd that a test started by hand, on a loopback port.
type daemon struct {
	t    *testing.T
	home string
	log  string
	cmd  *exec.Cmd
}

func startDaemon(t *testing.T, home string, flags ...string) *daemon {
	t.Helper()
	d := &daemon{t: t, home: home, log: writeFile(t, nil)}
	log, err := os.OpenFile(d.log, os.O_WRONLY, 0)
	check(t, err)
	defer func() { _ = log.Close() }()
	d.cmd = command(t.Context(), "peerd", append([]string{"--home", home, "--listen", "127.0.0.1:0"}, flags...)...)
	d.cmd.Stderr = log
	check(t, d.cmd.Start())
	t.Cleanup(func() { _ = d.cmd.Wait() })
	d.await(func(node.Status) bool { return true })
	return d
}

func (d *daemon) ctl(args ...string) result {
	d.t.Helper()
	return peerctl(d.t, append([]string{"--home", d.home}, args...)...)
}

func (d *daemon) await(holds func(node.Status) bool) (status node.Status) {
	d.t.Helper()
	client := api.NewClient(d.home)
	defer client.Close()
	eventually(d.t, func() (err error) {
		if status, err = client.Status(context.Background()); err != nil || !holds(status) {
			log, _ := os.ReadFile(d.log)
			return fmt.Errorf("status %+v, error %w, log:\n%s", status, err, log)
		}
		return nil
	})
	return status
}

func isReady(s node.Status) bool { return s.Ready }

func hasProblem(word string) func(node.Status) bool {
	return func(s node.Status) bool { return strings.Contains(strings.Join(s.Problems, "\n"), word) }
}

func found(t *testing.T, home string) *daemon {
	peerctl(t, "init", "--home", home, "--name", "founder").ok(t)
	return startDaemon(t, home)
}

func TestFromInitToABroadcastByHand(t *testing.T) {
	// This home is too deep for a socket's path.
	home := filepath.Join(t.TempDir(), strings.Repeat("deep/", 25))
	peerctl(t, "status", "--home", home).fails(t, 1, "no peerd is running")
	run(t, nil, "peerd", "--home", home).fails(t, 2, "peerctl init", "--token")
	founder := found(t, home)
	address := founder.await(isReady).Addresses[0]

	run(t, nil, "peerd", "--home", home, "--listen", "127.0.0.1:0").fails(t, 1, filepath.Clean(home), "in use")
	token, joinerHome := founder.ctl("invite").ok(t), t.TempDir()
	run(t, nil, "peerd", "--home", joinerHome, "--token", token, "--listen", address).fails(t, 1, "port", "--listen")
	run(t, nil, "peerd", "--home", joinerHome, "--token", token[:len(token)-5]).fails(t, 2, "cut short")
	run(t, nil, "peerd", "--home", joinerHome, "--set", "broadcast.repiar=false").fails(t, 2, `"broadcast.repair"`)

	joiner := startDaemon(t, joinerHome, "--token", token, "--name", "joiner")
	joiner.await(isReady)
	joiner.ctl("broadcast", "--wait", "the moment it is ready").ok(t)
	if log := founder.ctl("log").ok(t); !strings.Contains(log, "joiner") || !strings.Contains(log, "the moment it is ready") {
		t.Errorf("the founder's log:\n%s", log)
	}

	check(t, joiner.cmd.Process.Signal(syscall.SIGTERM))
	check(t, joiner.cmd.Wait())
	for _, file := range []string{"peerd.pid", "api.sock"} {
		if _, err := os.Stat(filepath.Join(joinerHome, file)); err == nil {
			t.Errorf("%s outlives a clean shutdown", file)
		}
	}
	peerctl(t, "init", "--home", joinerHome).fails(t, 1, "already belongs")
	if s := founder.await(hasProblem("cut off")); s.Ready {
		t.Error("a member that is cut off says that it is ready")
	}
	// No token and no name this time, and another port.
	if s := startDaemon(t, joinerHome).await(isReady); s.Name != "joiner" || s.Members != 2 {
		t.Errorf("back as %q, with %d members", s.Name, s.Members)
	}
}

func TestNothingCrossesBetweenClusters(t *testing.T) {
	ours, theirs := found(t, t.TempDir()), found(t, t.TempDir())
	ours.ctl("broadcast", "secret").ok(t)
	foreign := theirs.ctl("invite", "--join", ours.await(isReady).Addresses[0]).ok(t)
	intruder := startDaemon(t, t.TempDir(), "--token", foreign)
	intruder.ctl("broadcast", "intrusion").ok(t)
	if s := intruder.await(hasProblem("another cluster")); s.Ready || s.Members != 1 {
		t.Errorf("the intruder's status: %+v", s)
	}
	if seen := intruder.ctl("members").ok(t) + intruder.ctl("log").ok(t); strings.Contains(seen, "founder") || strings.Contains(seen, "secret") {
		t.Errorf("the intruder learnt:\n%s", seen)
	}
	if s := ours.await(isReady); s.Members != 1 || s.Log.Cursor != 1 {
		t.Errorf("our status: %+v", s)
	}
	run(t, nil, "peerd", "--home", ours.home, "--check", "--token", foreign).fails(t, 2, "another cluster")
}

func TestJoiningNeedsNeitherTheAuthorityNorOneTokenEach(t *testing.T) {
	c := up(t, "--nodes", "3")
	token := c.ctl("node0", "invite", "--reusable").ok(t)
	c.manage("stop", "node0")
	first, second := startDaemon(t, t.TempDir(), "--token", token, "--name", "first"), startDaemon(t, t.TempDir(), "--token", token)
	second.await(func(s node.Status) bool { return s.Ready && s.Members == 4 })

	c.manage("start", "node0")
	eventually(t, func() error {
		if members := c.status("node0").Members; members != 5 {
			return fmt.Errorf("node0 sees %d members", members)
		}
		return nil
	})
	// The two miss the news, and then have each other for company.
	for _, d := range []*daemon{first, second} {
		check(t, errors.Join(d.cmd.Process.Signal(syscall.SIGTERM), d.cmd.Wait()))
	}
	c.manage("stop", "node1", "node2")
	c.ctl("node0", "revoke", "first", "--with-token").ok(t)
	c.manage("stop", "node0")
	first = startDaemon(t, first.home)
	second = startDaemon(t, second.home, "--join", first.await(func(node.Status) bool { return true }).Addresses[0])
	second.await(func(s node.Status) bool { return len(s.Neighbors) == 1 })
	c.manage("start", "node0")
	for _, d := range []*daemon{first, second, startDaemon(t, t.TempDir(), "--token", token)} {
		d.await(hasProblem("revoked"))
	}
}

func TestACopiedHomeIsReportedAndSplitsNobody(t *testing.T) {
	c := up(t, "--nodes", "5")
	c.manage("stop", "node4")
	copied := filepath.Join(t.TempDir(), "copy")
	check(t, os.CopyFS(copied, os.DirFS(c.Home("node4"))))
	c.manage("start", "node4")
	twin := startDaemon(t, copied)
	twin.await(hasProblem("duplicate identity"))
	if log, _ := os.ReadFile(twin.log); !strings.Contains(string(log), "DUPLICATE IDENTITY") {
		t.Errorf("the copy's log:\n%s", log)
	}
	twin.ctl("broadcast", "from the copy").ok(t)
	c.ctl("node4", "broadcast", "from the original").ok(t)
	c.ctl("node1", "broadcast", "--guarantee", "ordered", "from another").ok(t)
	c.awaitTexts(c.except("node4"), "from the copy", "from the original", "from another")
}

func TestDamageIsNamed(t *testing.T) {
	c := up(t, "--nodes", "2")
	file, _ := randomFile(t, 200<<10)
	sent := decode[api.Sent](t, c.ctl("node0", "broadcast", "--json", "--wait", "--file", file).ok(t))
	spoil := func(pattern string) string {
		paths, _ := filepath.Glob(filepath.Join(c.Home("node1"), pattern))
		path := slices.Max(paths)
		data, err := os.ReadFile(path)
		check(t, err)
		copy(data[min(len(data)/2, 40):], "spoilt!!")
		check(t, os.WriteFile(path, data, 0o600))
		return path
	}
	awaitWhole := func() {
		eventually(t, func() error {
			if r := c.ctl("node1", "fetch", sent.ID); len(r.stdout) != 200<<10 {
				return errors.New(r.stderr)
			}
			return nil
		})
	}
	expectProblem := func(text string) {
		t.Helper()
		if s := c.status("node1"); !hasProblem(text)(s) {
			t.Errorf("the problems are %q", s.Problems)
		}
	}
	c.manage("stop", "node0") // or the payload could be mended before anybody looks
	path := spoil("data/payloads/*")
	c.ctl("node1", "fetch", sent.ID).fails(t, 1, path, "damaged", "fetched again")
	expectProblem(path)
	c.manage("start", "node0")
	awaitWhole()

	c.manage("stop", "--kill", "node1")
	spoil("data/db/*.log")
	c.manage("start", "node1")
	expectProblem(filepath.Join(c.Home("node1"), "data", "db"))
	awaitWhole()

	c.manage("stop", "node1")
	path = spoil("data/db/MANIFEST-*")
	run(t, nil, "peerd", "--home", c.Home("node1"), "--check").ok(t)
	c.manage("start", "node1")
	expectProblem("MANIFEST")
	awaitWhole()
	_, err := os.Stat(strings.Replace(path, "data/db", "data.damaged/db", 1))
	check(t, err)

	c.manage("stop", "node1")
	path = spoil("member.key")
	run(t, nil, "peerd", "--home", c.Home("node1")).fails(t, 1, filepath.Base(path), "damaged")
}

func TestAMemberThatIsAloneStopsOnDamage(t *testing.T) {
	home := t.TempDir()
	d := found(t, home)
	d.ctl("broadcast", "the only copy").ok(t)
	check(t, errors.Join(d.cmd.Process.Signal(syscall.SIGTERM), d.cmd.Wait()))
	manifests, _ := filepath.Glob(filepath.Join(home, "data", "db", "MANIFEST-*"))
	check(t, os.Remove(manifests[0]))
	run(t, nil, "peerd", "--home", home, "--listen", "127.0.0.1:0").fails(t, 1, manifests[0], "damaged", "from a backup")
	check(t, os.Rename(filepath.Join(home, "data"), filepath.Join(home, "old")))
	startDaemon(t, home).await(hasProblem("moved away"))
}
