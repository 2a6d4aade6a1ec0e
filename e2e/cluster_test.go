package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/internal/lab/localcluster"
	"github.com/peerd/peerd/node"
)

// cluster is a local cluster that is removed when its test ends.
type cluster struct {
	*localcluster.Cluster
	t       testing.TB
	clients sync.Map
}

// up runs `peerctl cluster up` with the given flags.
func up(t testing.TB, flags ...string) *cluster {
	t.Helper()
	return upWith(t, "peerctl", flags...)
}

// upWith is up with a given peerctl, which starts the peerd beside it.
func upWith(t testing.TB, program string, flags ...string) *cluster {
	t.Helper()
	dir := t.TempDir()
	c := &cluster{t: t}
	t.Cleanup(func() {
		if made, err := localcluster.Open(dir); err == nil {
			check(t, made.Stop(true, made.Names...))
			reportLogs(t, made)
		}
	})
	t.Log(strings.TrimSpace(run(t, nil, program, append([]string{"cluster", "up", "--dir", dir}, flags...)...).ok(t)))
	var err error
	c.Cluster, err = localcluster.Open(dir)
	check(t, err)
	return c
}

// reportLogs fails on a crash or a data race, and shows the logs of a failed test.
func reportLogs(t testing.TB, c *localcluster.Cluster) {
	for _, name := range c.Names {
		raw, _ := os.ReadFile(filepath.Join(c.Home(name), "peerd.log"))
		log := string(raw)
		if at := max(strings.Index(log, "panic: "), strings.Index(log, "fatal error: "), strings.Index(log, "DATA RACE")); at >= 0 {
			t.Errorf("%s crashed:\n%.5000s", name, log[at:])
		} else if t.Failed() {
			t.Logf("the end of %s's log:\n%s", name, log[max(0, len(log)-600):])
		}
	}
}

// manage runs `peerctl cluster` and demands success.
func (c *cluster) manage(args ...string) {
	c.t.Helper()
	peerctl(c.t, slices.Concat([]string{"cluster", "--dir", c.Dir()}, args)...).ok(c.t)
	reopened, err := localcluster.Open(c.Dir())
	check(c.t, err)
	if len(reopened.Names) != len(c.Names) {
		c.Cluster = reopened
	}
}

// ctl runs peerctl for one member.
func (c *cluster) ctl(name string, args ...string) result {
	c.t.Helper()
	return peerctl(c.t, append([]string{"--home", c.Home(name)}, args...)...)
}

func (c *cluster) client(name string) *api.Client {
	client, _ := c.clients.LoadOrStore(name, api.NewClient(c.Home(name)))
	return client.(*api.Client)
}

func (c *cluster) status(name string) node.Status {
	c.t.Helper()
	status, err := c.client(name).Status(context.Background())
	check(c.t, err)
	return status
}

// counter sums one counter over the running members.
func (c *cluster) counter(name string) (sum uint64) {
	c.t.Helper()
	for _, member := range c.Running() {
		sum += c.status(member).Counters[name]
	}
	return sum
}

// except lists the running members, but for the given ones.
func (c *cluster) except(names ...string) []string {
	return slices.DeleteFunc(c.Running(), func(name string) bool { return slices.Contains(names, name) })
}

func (c *cluster) log(name string) (entries []api.Entry) {
	c.t.Helper()
	for entry, err := range c.client(name).Log(context.Background(), node.LogQuery{}) {
		check(c.t, err)
		entries = append(entries, entry)
	}
	return entries
}

// texts lists a member's deliveries, with the hash in place of a payload that is not text.
func (c *cluster) texts(name string) (texts []string) {
	c.t.Helper()
	for _, entry := range c.log(name) {
		if entry.Text != nil {
			texts = append(texts, *entry.Text)
		} else {
			texts = append(texts, entry.SHA256)
		}
	}
	return texts
}

// awaitTexts waits until each of the members has delivered all of want, and
// demands that none has delivered anything twice.
func (c *cluster) awaitTexts(members []string, want ...string) {
	c.t.Helper()
	for _, name := range members {
		eventually(c.t, func() error {
			seen := map[string]bool{}
			for _, text := range c.texts(name) {
				if seen[text] {
					c.t.Fatalf("%s delivered %.80q twice", name, text)
				}
				seen[text] = true
			}
			if i := slices.IndexFunc(want, func(text string) bool { return !seen[text] }); i >= 0 {
				return fmt.Errorf("%s has %d messages, but not %.80q; problems: %q", name, len(seen), want[i], c.status(name).Problems)
			}
			return nil
		})
	}
}
