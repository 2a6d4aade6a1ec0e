package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

func (d *daemon) stop() {
	d.t.Helper()
	check(d.t, errors.Join(d.cmd.Process.Signal(syscall.SIGTERM), d.cmd.Wait()))
}

func (d *daemon) order(text string, flags ...string) result {
	d.t.Helper()
	return d.ctl(append([]string{"broadcast", "--guarantee", "ordered", text}, flags...)...)
}

// awaitOrder waits until the member's ordered log is exactly these texts.
func (d *daemon) awaitOrder(want ...string) {
	d.t.Helper()
	client := api.NewClient(d.home)
	defer client.Close()
	eventually(d.t, func() error {
		var got []string
		for entry, err := range client.Log(d.t.Context(), node.LogQuery{}) {
			if check(d.t, err); entry.Guarantee == node.Ordered && entry.Text != nil {
				got = append(got, *entry.Text)
			}
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("the ordered log is %q, want %q", got, want)
		}
		return nil
	})
}

// grow has the founder invite three members and make them replicas, as the manual says.
func grow(founder *daemon) (others []*daemon) {
	t := founder.t
	for _, name := range []string{"b", "c", "d"} {
		d := startDaemon(t, t.TempDir(), "--token", founder.ctl("invite").ok(t), "--name", name)
		others = append(others, d)
		founder.await(func(s node.Status) bool { return s.Members == 1+len(others) })
		founder.ctl("replicas", "add", name).ok(t)
	}
	return others
}

// freeze stops daemons, so that they neither answer nor dial, and returns the way back.
func freeze(t *testing.T, daemons []*daemon) (resume func()) {
	signal := func(s syscall.Signal) {
		for _, d := range daemons {
			check(t, d.cmd.Process.Signal(s))
		}
	}
	signal(syscall.SIGSTOP)
	return func() { signal(syscall.SIGCONT) }
}

func TestAFounderWhoseDataIsMovedAwayDoesNotFork(t *testing.T) {
	founder := found(t, t.TempDir())
	others := grow(founder)
	others[0].order("before").ok(t)
	founder.awaitOrder("before")
	founder.stop()
	check(t, os.Rename(filepath.Join(founder.home, "data"), filepath.Join(founder.home, "data.old")))
	resume := freeze(t, others)
	founder = startDaemon(t, founder.home)
	founder.order("alone", "--timeout", "3s").fails(t, 1, "catching up")
	if s := founder.await(hasProblem("replicas resume")); !s.PBFT.Recovering || s.PBFT.Height > 0 {
		t.Errorf("alone, its status is %+v", s.PBFT)
	}
	founder.ctl("health").fails(t, 1, "catching up", "replicas resume")
	founder.ctl("broadcast", "--guarantee", "reliable", "--timeout", "1s", "alone").fails(t, 1, "no quorum")
	founder.ctl("replicas", "resume").fails(t, 2, "forks", "--yes")
	resume()
	founder.order("after", "--timeout", patience.String()).ok(t)
	joiner := startDaemon(t, t.TempDir(), "--token", founder.ctl("invite").ok(t))
	for _, d := range append(others, founder, joiner) {
		d.awaitOrder("before", "alone", "after")
	}
	founder.ctl("replicas", "resume", "--yes").fails(t, 2, "not waiting")
}

func TestALoneFounderResumesOnTheOperatorsWord(t *testing.T) {
	founder := found(t, t.TempDir())
	founder.order("lost").ok(t)
	founder.stop()
	check(t, os.RemoveAll(filepath.Join(founder.home, "data")))
	founder = startDaemon(t, founder.home)
	founder.await(hasProblem("replicas resume"))
	founder.ctl("health").fails(t, 1, "replicas resume")
	founder.ctl("replicas", "resume", "--yes").ok(t)
	founder.order("anew").ok(t)
	founder.ctl("health").ok(t)
	founder.awaitOrder("anew")
}

// The whole home comes from a backup, so nothing tells the founder that it has gone back.
func TestAForkIsNamedEverywhereAndNotFollowed(t *testing.T) {
	founder := found(t, t.TempDir())
	founder.stop()
	backup := filepath.Join(t.TempDir(), "backup")
	check(t, os.CopyFS(backup, os.DirFS(founder.home)))
	founder = startDaemon(t, founder.home)
	others := grow(founder)
	others[0].order("true").ok(t)
	token, address := founder.ctl("invite").ok(t), others[0].await(isReady).Addresses[0]
	founder.stop()
	founder = startDaemon(t, backup)
	founder.order("false").ok(t)
	joiner := startDaemon(t, t.TempDir(), "--token", token, "--join", founder.await(isReady).Addresses[0], "--join", address)
	if s := founder.await(hasProblem("has forked")); s.PBFT.Conflict == nil || !s.PBFT.Conflict.Stopped || s.PBFT.Conflict.Evidence == "" {
		t.Errorf("the founder's conflict is %+v", s.PBFT.Conflict)
	}
	founder.order("refused").fails(t, 1, "forked")
	founder.ctl("health").fails(t, 1, "forked")
	others[1].order("still true", "--timeout", patience.String()).ok(t)
	joiner.awaitOrder("true", "still true")

	founder.stop()
	check(t, os.RemoveAll(filepath.Join(founder.home, "data")))
	founder = startDaemon(t, founder.home)
	founder.awaitOrder("true", "still true")
}

func TestAJoinerGetsTheMessageThatFollowedAnOverflow(t *testing.T) {
	c := up(t, "--nodes", "4", "--set", "storage.retain_size=4MiB")
	file, _ := randomFile(t, 60<<10)
	c.ctl("node0", "broadcast", "--guarantee", "ordered", "--file", file).ok(t)
	large, _ := randomFile(t, 5<<20)
	c.ctl("node0", "broadcast", "--guarantee", "ordered", "--wait", "--file", large).ok(t)
	eventually(t, func() error {
		if slices.ContainsFunc(c.Names, func(name string) bool { return c.status(name).Log.Trimmed < 2 }) {
			return errors.New("the log has not overflowed")
		}
		return nil
	})
	c.ctl("node1", "broadcast", "--guarantee", "ordered", "retained").ok(t)
	c.manage("add")
	c.awaitTexts(c.Names, "retained")
}

func TestHonestMessagesGetPastTheSeededAdversaryAndAStaller(t *testing.T) {
	c := up(t, "--nodes", "8", "--replicas", "7", "--faults", "2", "--misbehave", "node6=random", "--misbehave", "node5=stall")
	honest := c.except("node5", "node6")
	for _, g := range []node.Guarantee{node.Reliable, node.Ordered} {
		traffic := c.load(g, "node1", "node7")
		traffic.awaitMore(t, 60)
		traffic.verify(c, honest)
	}
}
