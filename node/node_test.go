package node_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"go.uber.org/goleak"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const inline = 64 << 10

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// alone starts the only member of a new cluster.
func alone(t testing.TB, change func(*config.Config)) *node.Node {
	t.Helper()
	c := config.Default(t.TempDir())
	c.Listen, c.Storage.Sync = []string{"127.0.0.1:0"}, false
	change(&c)
	check(t, node.Init(c, node.Genesis{}))
	n, err := node.Start(c)
	check(t, err)
	t.Cleanup(func() { check(t, n.Close()) })
	return n
}

func unchanged(*config.Config) {}

// payloads reads every message after a cursor, whatever its size.
func payloads(t testing.TB, n *node.Node, after uint64) (all []string) {
	t.Helper()
	for m, err := range n.Log(context.Background(), node.LogQuery{After: after}) {
		check(t, err)
		p, err := n.Payload(m.ID)
		check(t, err)
		var data bytes.Buffer
		if check(t, p.Copy(&data)); int64(data.Len()) != m.Size || m.Data != nil && !bytes.Equal(m.Data, data.Bytes()) {
			t.Fatalf("%s: the log and the payload differ", m.ID)
		}
		all = append(all, data.String())
	}
	return all
}

func TestSizesAroundTheInlineLimit(t *testing.T) {
	n := alone(t, unchanged)
	for _, g := range []node.Guarantee{node.Signed, node.Reliable, node.Ordered} {
		for _, size := range []int{0, inline - 1, inline, inline + 1, 2 * inline} {
			before, data := n.Cursor(), strings.Repeat("x", size)
			_, err := n.Broadcast(t.Context(), node.Options{Guarantee: g}, []byte(data))
			if check(t, err); !slices.Equal(payloads(t, n, before), []string{data}) {
				t.Errorf("%s, %d bytes: not in the log on return", g, size)
			}
		}
	}
}

func TestLines(t *testing.T) {
	n := alone(t, unchanged)
	x := func(n int) string { return strings.Repeat("x", n) }
	for input, want := range map[string][]string{
		"":                             nil,
		"a\n\nb":                       {"a", "", "b"},
		"a\r\nb\r\n":                   {"a", "b"},
		"\ufeffé\n":                    {"é"},
		"\xff\xfea\x00\r\x00\n\x00":    {"a"},
		"\xe9 \x00\n":                  {"\xe9 \x00"},
		x(inline) + "\r\nb":            {x(inline), "b"},
		"a\n" + x(inline+1) + "\r\nb":  {"a", x(inline + 1), "b"},
		x(inline+1) + "\ry\n":          {x(inline+1) + "\ry"},
		x(3 * inline):                  {x(3 * inline)},
		strings.Repeat("\n", 3*4096+1): make([]string, 3*4096+1),
	} {
		before := n.Cursor()
		accepted, err := n.BroadcastLines(t.Context(), node.Options{}, strings.NewReader(input), time.Minute)
		if got := payloads(t, n, before); err != nil || accepted.Count != len(want) || !slices.Equal(got, want) {
			t.Errorf("%.30q: %d accepted, %d delivered, want %d; error %v", input, accepted.Count, len(got), len(want), err)
		}
	}
}

func TestALineIsSentWithoutWaitingForTheNext(t *testing.T) {
	n := alone(t, unchanged)
	r, w := io.Pipe()
	result := make(chan error)
	go func() {
		accepted, err := n.BroadcastLines(t.Context(), node.Options{}, r, time.Minute)
		if accepted.Count != 1 {
			err = nil
		}
		result <- err
	}()
	_, _ = io.WriteString(w, "whole\nhalf")
	for _, err := range n.Log(t.Context(), node.LogQuery{Follow: true}) {
		check(t, err)
		break
	}
	w.CloseWithError(iotest.ErrTimeout)
	if err := <-result; !errors.Is(err, iotest.ErrTimeout) || !slices.Equal(payloads(t, n, 0), []string{"whole"}) {
		t.Errorf("after broken input: error %v, log %q", err, payloads(t, n, 0))
	}
}

func TestAReaderOvertakenByRetentionSeesAGap(t *testing.T) {
	n := alone(t, func(c *config.Config) { c.Storage.RetainSize = 100 << 10 })
	first, err := n.Broadcast(t.Context(), node.Options{Topic: "old"}, make([]byte, inline))
	check(t, err)
	_, err = n.Broadcast(t.Context(), node.Options{Topic: "new"}, make([]byte, inline))
	check(t, err)
	for began := time.Now(); n.Status().Log.Trimmed == 0 && time.Since(began) < time.Minute; {
		time.Sleep(20 * time.Millisecond)
	}
	var read []node.Message
	for m, err := range n.Log(t.Context(), node.LogQuery{Topic: new("new")}) {
		check(t, err)
		read = append(read, m)
	}
	if len(read) != 2 || read[0].Gap == nil || read[0].Gap.Lost != 1 || read[1].Cursor != 2 {
		t.Errorf("read %d entries, want a gap and a message", len(read))
	}
	if _, err := n.Payload(first.ID); !errors.Is(err, node.ErrNotFound) {
		t.Errorf("fetching the removed message: %v", err)
	}
}

func TestBadInputAndAClosedNode(t *testing.T) {
	n := alone(t, unchanged)
	errorOf := func(o node.Options, size int) error {
		_, err := n.Broadcast(t.Context(), o, make([]byte, size))
		return err
	}
	_, badID := n.Payload("../../member.key")
	for _, err := range []error{badID, errorOf(node.Options{Guarantee: "fast"}, 0), errorOf(node.Options{Topic: "\n"}, 0), errorOf(node.Options{}, node.MaxPayload+1)} {
		if !errors.Is(err, node.ErrInvalid) {
			t.Errorf("got %v, want invalid input", err)
		}
	}
	go func() { _ = n.Close() }()
	for _, err := range n.Log(t.Context(), node.LogQuery{Follow: true}) {
		if !errors.Is(err, node.ErrStopped) || !errors.Is(errorOf(node.Options{}, 1), node.ErrStopped) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func FuzzLines(f *testing.F) {
	f.Add("a\r\n\nb\r")
	f.Fuzz(func(t *testing.T, input string) {
		n := alone(t, unchanged)
		input = "x" + input + "\n" // no byte-order mark
		before := n.Cursor()
		_, err := n.BroadcastLines(t.Context(), node.Options{}, iotest.HalfReader(strings.NewReader(input)), time.Minute)
		check(t, err)
		if got := strings.Join(payloads(t, n, before), "\n") + "\n"; got != strings.ReplaceAll(input, "\r\n", "\n") {
			t.Errorf("sent %q, delivered %q", input, got)
		}
	})
}

func TestSubmittedMessagesKeepTheirOrderAndGetTheirOwnIDs(t *testing.T) {
	n := alone(t, unchanged)
	for _, g := range []node.Guarantee{node.Signed, node.Reliable, node.Ordered} {
		before, sent, pending := n.Cursor(), []string{}, []*node.Pending{}
		for i := range 2000 {
			data := strconv.Itoa(i)
			if i%100 == 50 { // from what shares a call to what goes in chunks
				data += strings.Repeat("x", 40*i)
			}
			p, err := n.Submit(t.Context(), node.Options{Guarantee: g, Topic: data[:1]}, []byte(data))
			check(t, err)
			sent, pending = append(sent, data), append(pending, p)
		}
		_, err := pending[len(pending)-1].Wait(t.Context())
		if check(t, err); !slices.Equal(payloads(t, n, before), sent) {
			t.Fatalf("%s: the log differs from what was sent", g)
		}
		for m, err := range n.Log(t.Context(), node.LogQuery{After: before}) {
			check(t, err)
			i := m.Cursor - before - 1
			got, err := pending[i].Wait(t.Context())
			if want := (node.Accepted{ID: m.ID, Position: m.Position, Guarantee: g, Count: 1}); err != nil || got != want || m.Topic != sent[i][:1] {
				t.Fatalf("message %d on %q: got %+v (%v), want %+v", i, m.Topic, got, err, want)
			}
		}
	}
}
