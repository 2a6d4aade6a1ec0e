package e2e

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// ring writes an edge list in which each node links to the two on either side.
// It takes four to cut it.
func ring(t testing.TB, n int) string {
	var edges []byte
	for i := range n {
		edges = fmt.Appendf(edges, "%d %d\n%d %d\n", i, (i+1)%n, i, (i+2)%n)
	}
	return writeFile(t, edges)
}

func randomFile(t testing.TB, size int) (path, digest string) {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 20)}).Read(data)
	return writeFile(t, data), fmt.Sprintf("%x", sha256.Sum256(data))
}

func TestRoutesCostTheMinimumAndSurviveTheirFaults(t *testing.T) {
	const n, degree = 10, 4
	for f := range 3 {
		t.Run(fmt.Sprint("f=", f), func(t *testing.T) {
			c := up(t, "--topology", ring(t, n), "--faults", strconv.Itoa(f), "--set", "broadcast.repair=false")
			c.ctl("node0", "broadcast", "--wait", "counted").ok(t)
			want := uint64(degree + (f+1)*(n-1-degree))
			eventually(t, func() error {
				if got := c.counter("broadcast_frames_sent"); got != want {
					return fmt.Errorf("%d frames, want %d", got, want)
				}
				return nil
			})
			if got := c.status("node0").FaultsTolerated; got != f {
				t.Errorf("the routes tolerate %d", got)
			}
			check(t, c.Stop(true, c.Names[1:1+f]...))
			c.ctl("node0", "broadcast", "past the dead").ok(t)
			c.awaitTexts(c.Running(), "past the dead")
			if repairs := c.counter("repair_frames_sent"); repairs > 0 {
				t.Errorf("%d repairs, with repair off", repairs)
			}
		})
	}
}

func TestRelaysThatDropOrCorruptChangeNothing(t *testing.T) {
	c := up(t, "--topology", ring(t, 10), "--faults", "2", "--replicas", "1", "--set", "broadcast.repair=false",
		"--misbehave", "node4=drop", "--misbehave", "node5=corrupt")
	file, digest := randomFile(t, 1<<20)
	c.ctl("node3", "broadcast", "small").ok(t)
	c.ctl("node6", "broadcast", "--guarantee", "reliable", "certified").ok(t)
	c.ctl("node3", "broadcast", "--file", file).ok(t)
	sent := []string{"small", "certified", digest}
	// A corrupt copy is examined only if it is the first to arrive.
	eventually(t, func() error {
		if c.awaitTexts(c.except("node4", "node5"), sent...); c.counter("frames_rejected") > 0 {
			return nil
		}
		sent = append(sent, fmt.Sprint("more ", len(sent)))
		c.ctl("node3", "broadcast", sent[len(sent)-1]).ok(t)
		return errors.New("nobody saw a corrupt frame")
	})
}

func TestLinesArriveInOrderPastAStalledReader(t *testing.T) {
	c := up(t, "--nodes", "5")
	follower := command(t.Context(), "peerctl", "--home", c.Home("node4"), "log", "--follow", "--json", "--topic", "lines")
	stalled, err := follower.StdoutPipe()
	check(t, err)
	check(t, follower.Start())
	t.Cleanup(func() { _ = follower.Wait() })

	var lines []string
	for i := range 10_000 {
		lines = append(lines, fmt.Sprintf("line %d %s", i, strings.Repeat("·", i%200)))
	}
	input := strings.NewReader(strings.Join(lines, "\n"))
	run(t, input, "peerctl", "--home", c.Home("node1"), "broadcast", "--lines", "--topic", "lines", "--wait").ok(t)
	for _, name := range c.Names {
		if !slices.Equal(c.texts(name), lines) {
			t.Fatalf("%s's log is not the input", name)
		}
	}
	scanner := bufio.NewScanner(stalled)
	for _, want := range lines {
		if !scanner.Scan() || *decode[api.Entry](t, scanner.Text()).Text != want {
			t.Fatalf("the follower read %.100q, want %.20q", scanner.Text(), want)
		}
	}
	if tail := c.ctl("node2", "log", "--after", "9999").ok(t); strings.Count(tail, "\n") != 2 || !strings.Contains(tail, "line 9999") {
		t.Errorf("after the last cursor but one:\n%s", tail)
	}
}

func TestPayloadsUpToTheLimit(t *testing.T) {
	c := up(t, "--nodes", "3")
	file, _ := randomFile(t, node.MaxPayload+1)
	var digest string
	c.ctl("node0", "broadcast", "--file", file).fails(t, 2, "64 MiB")
	stream, err := os.Open(file)
	check(t, err)
	defer func() { _ = stream.Close() }()
	run(t, bufio.NewReader(stream), "peerctl", "--home", c.Home("node0"), "broadcast", "--file", "-").fails(t, 2, "64 MiB")

	for i, size := range []int{0, node.MaxPayload - 1, node.MaxPayload} {
		file, digest = randomFile(t, size)
		guarantee := []string{"signed", "ordered", "reliable"}[i]
		sent := decode[api.Sent](t, c.ctl("node1", "broadcast", "--json", "--wait", "--guarantee", guarantee, "--file", file).ok(t))
		saved := filepath.Join(t.TempDir(), "saved")
		c.ctl("node2", "fetch", sent.ID, "--output", saved).ok(t)
		data, err := os.ReadFile(saved)
		if check(t, err); fmt.Sprintf("%x", sha256.Sum256(data)) != digest {
			t.Errorf("%d bytes were fetched wrongly", size)
		}
	}
	if log := c.log("node0"); len(log) != 3 || log[2].SHA256 != digest || log[2].Size != node.MaxPayload {
		t.Errorf("the log is %+v", log)
	}
}

func TestOtherPeoplesTextStaysText(t *testing.T) {
	c := up(t, "--nodes", "1")
	const hostile = "a\x1b[2J\nb\u202e"
	c.ctl("node0", "broadcast", hostile).ok(t)
	if shown := c.ctl("node0", "log").ok(t); !strings.Contains(shown, `a\x1b[2J\nb\u202e`) {
		t.Errorf("shown as %q", shown)
	}
	c.awaitTexts(c.Names, hostile)
	c.ctl("node0", "broadcast", "--topic", hostile, "x").fails(t, 2, "not printable")
}
