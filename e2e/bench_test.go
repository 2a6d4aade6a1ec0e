package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/peerd/peerd/internal/lab/load"
)

func TestBench(t *testing.T) {
	c := up(t, "--nodes", "4", "--set", "overlay.suspect=60s")
	report := decode[load.Report](t, c.ctl("node1", "bench", "--json", "--guarantee", "ordered", "--count", "60", "--size", "1KiB").ok(t))
	if report.Accepted != 60 || len(report.Confirmed) != 3 || report.Acceptance.P50 <= 0 || report.LastReceipt.P50 <= 0 {
		t.Fatalf("%+v", report)
	}
	// What was confirmed needs no waiting for.
	entries := c.log("node3")
	if len(entries) != 60 || entries[0].Topic != "bench" || entries[0].Size != 1024 {
		t.Fatalf("node3 has %d messages: %+v", len(entries), entries[:min(len(entries), 1)])
	}
	if out := c.ctl("node0", "bench", "--duration", "200ms", "--rate", "20").ok(t); !strings.Contains(out, "Confirmed by 3 of 3") {
		t.Fatal(out)
	}
	for _, flags := range [][]string{{"--size", "65MiB"}, {"--size", "64MiB"}, {"--count", "0"}, {"--duration", "2h"}, {"--rate", "NaN"}} {
		c.ctl("node0", append([]string{"bench"}, flags...)...).fails(t, 2, "--")
	}

	pid, _ := c.Pid("node2")
	if pid == 0 {
		t.Fatal("node2 is not running")
	}
	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	partial := c.ctl("node0", "bench", "--json", "--count", "3", "--timeout", "3s")
	partial.fails(t, 1, "no receipt from", "node2")
	if report := decode[load.Report](t, partial.stdout); !slices.Contains(report.Unconfirmed, "node2") || report.Incomplete != 1 {
		t.Fatalf("%+v", report)
	}
}
