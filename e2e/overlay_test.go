package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// isExpander checks what the running members themselves report.
func (c *cluster) isExpander() error {
	running, parents := c.Running(), map[string]*string{}
	for _, name := range running {
		s := c.status(name)
		if parents[name] = s.Parent; !s.Ready || s.Members != len(running) || len(s.Neighbors) < 5 || len(s.Neighbors) > 15 {
			return fmt.Errorf("%s: ready %t, %d members, %d neighbors", name, s.Ready, s.Members, len(s.Neighbors))
		}
	}
	roots := map[string]bool{}
	for _, name := range running {
		for steps := 0; parents[name] != nil; steps++ {
			if name = *parents[name]; steps > len(running) || !slices.Contains(running, name) {
				return fmt.Errorf("the tree has a cycle or a dead parent at %s", name)
			}
		}
		roots[name] = true
	}
	t, err := c.client(running[0]).Topology(context.Background())
	if err != nil || len(roots) != 1 || t.Connectivity < 5 || t.Lambda2 < 4 {
		return fmt.Errorf("%d roots, connectivity %d, λ2 %.2f, error %w", len(roots), t.Connectivity, t.Lambda2, err)
	}
	return nil
}

// workload sends numbered messages from members until it is stopped.
type workload struct {
	stop    context.CancelFunc
	senders sync.WaitGroup
	mu      sync.Mutex
	// accepted lists each sender's acknowledged messages, in order.
	accepted map[string][]string
}

func (c *cluster) load(guarantee node.Guarantee, senders ...string) *workload {
	ctx, stop := context.WithTimeout(context.Background(), 10*time.Minute)
	l := &workload{stop: stop, accepted: map[string][]string{}}
	c.t.Cleanup(func() { l.end() })
	o := api.BroadcastOptions{Options: node.Options{Guarantee: guarantee}}
	for _, name := range senders {
		l.senders.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				text := fmt.Sprintf("%s %s %d", name, guarantee, i)
				if i%4 == 3 { // a replica stores a long body in another way
					text += strings.Repeat(".", 5000)
				}
				if _, err := c.client(name).Broadcast(ctx, o, strings.NewReader(text)); err == nil {
					l.mu.Lock()
					l.accepted[name] = append(l.accepted[name], text)
					l.mu.Unlock()
				}
				time.Sleep(20 * time.Millisecond) // the pace of the load
			}
		})
	}
	return l
}

func (l *workload) count() (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, texts := range l.accepted {
		n += len(texts)
	}
	return n
}

// awaitMore waits until n more messages are acknowledged, and returns how long that took.
func (l *workload) awaitMore(t testing.TB, n int) time.Duration {
	t.Helper()
	target := l.count() + n
	return eventually(t, func() error {
		if got := l.count(); got < target {
			return fmt.Errorf("%d messages acknowledged, want %d", got, target)
		}
		return nil
	})
}

func (l *workload) end() {
	l.stop()
	l.senders.Wait()
}

// verify ends the load, and demands that the members deliver all that was
// acknowledged, once and in each sender's order.
func (l *workload) verify(c *cluster, members []string) {
	c.t.Helper()
	l.end()
	for sender, want := range l.accepted {
		c.awaitTexts(members, want...)
		acknowledged := map[string]bool{}
		for _, text := range want {
			acknowledged[text] = true
		}
		for _, name := range members {
			if got := slices.DeleteFunc(c.texts(name), func(text string) bool { return !acknowledged[text] }); !slices.Equal(got, want) {
				c.t.Fatalf("%s has %s's messages out of order", name, sender)
			}
		}
	}
}

func TestAnExpanderFormsAndOutlivesAQuarterOfItsMembers(t *testing.T) {
	c := up(t, "--nodes", "32")
	t.Logf("an expander %v later: %s", eventually(t, c.isExpander), strings.SplitN(c.ctl("node9", "topology").ok(t), "\n", 2)[0])
	if bi, md := c.counter("bi_walks_ended"), c.counter("md_walks_ended"); bi == 0 || md == 0 {
		t.Errorf("%d BI-walks and %d MD-walks", bi, md)
	}

	traffic := c.load(node.Signed, "node6", "node30")
	traffic.awaitMore(t, 10)
	root := c.Names[slices.IndexFunc(c.Names, func(name string) bool { return c.status(name).Parent == nil })]
	victims := append([]string{root}, slices.DeleteFunc(c.except(root, "node6", "node30"), func(name string) bool { return name < "node20" })[:7]...)
	c.manage(append([]string{"stop", "--kill"}, victims...)...)
	t.Logf("one tree and an expander again after %v", eventually(t, c.isExpander))
	traffic.awaitMore(t, 10)

	c.manage("start", root)
	c.manage("add")
	traffic.verify(c, c.Running())
}

func TestAPausedMemberIsDroppedAndComesBack(t *testing.T) {
	c := up(t, "--nodes", "4", "--set", "overlay.heartbeat=300ms", "--set", "overlay.suspect=4s", "--set", "transport=quic")
	pid, _ := c.Pid("node0")
	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	c.ctl("node1", "broadcast", "--wait", "meanwhile").fails(t, 1, "no receipt from node0")
	check(t, syscall.Kill(pid, syscall.SIGCONT))
	c.awaitTexts(c.Names, "meanwhile")
}
