package e2e

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/peerd/peerd/client"
)

func TestAWaitShowsWhoLacksThePayload(t *testing.T) {
	c := up(t, "--nodes", "4", "--set", "overlay.suspect=30s")
	pid, _ := c.Pid("node3")
	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	payload := make([]byte, 1<<20)
	watch := func(onlyNode3 func()) (client.Sent, error) {
		return c.client("node0").BroadcastAndWatch(t.Context(), client.BroadcastOptions{}, bytes.NewReader(payload), client.Watch{
			Extend: true,
			Progress: func(p client.Progress) {
				if p.Size == 1<<20 && p.Received == 2 && slices.Equal(p.Missing, []client.MemberProgress{{Name: "node3"}}) {
					onlyNode3()
				}
			},
		})
	}

	if piped := c.ctl("node0", "broadcast", "--wait", "--timeout", "1s", "small"); piped.code != 1 || strings.ContainsAny(piped.stderr, "\r\x1b") {
		t.Errorf("without a terminal, it exited with %d and wrote %q", piped.code, piped.stderr)
	}
	sent, err := watch(func() { check(t, syscall.Kill(pid, syscall.SIGCONT)) })
	if check(t, err); len(sent.Received) != 3 {
		t.Fatalf("the receipts are %+v", sent.Receipts)
	}

	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	source, _ := c.Pid("node0")
	stopped := false
	_, err = watch(func() {
		if !stopped { // a second signal would kill it
			stopped = true
			check(t, syscall.Kill(source, syscall.SIGTERM))
		}
	})
	if !errors.Is(err, client.ErrStopped) {
		t.Errorf("when the source stopped, the wait ended with %v", err)
	}
}
