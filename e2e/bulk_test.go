//go:build netns

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// This one runs alone: the links, and not the processors, are to be the limit.
func TestLANWithLimitedLinksResumesAFileAndDetachesBursts(t *testing.T) {
	s := newSite(t, "tcp", "expander")
	c := s.found("m", s.machine(ip4(1)))
	c.grow(5, ip4)
	c.promote()
	c.awaitWhole("m4")
	const limit = "tc qdisc add dev %s root tbf rate 20mbit burst 32kb latency 50ms"
	for i, d := range c.daemons {
		d.shell(limit, "eth0")
		s.lan.shell(limit, fmt.Sprint("port", i+1))
	}
	// Neither the source nor the receiver that is killed is the primary.
	source := c.daemons[4]
	c.sendFilePastAKill(source, c.daemons[2])
	for _, g := range []node.Guarantee{node.Signed, node.Reliable, node.Ordered} {
		c.sendBurst(source, g)
	}
	for _, name := range c.names() {
		if changes := c.status(name).Counters["pbft_view_changes"]; changes > 0 {
			t.Errorf("%s saw %d view changes", name, changes)
		}
	}
}

// sendFilePastAKill kills and restarts a receiver when it has half of a file.
func (c *lanCluster) sendFilePastAKill(source, victim *resident) {
	const size = 12 << 20
	path, digest := randomFile(c.t, size)
	peerctl(c.t, "--home", source.home, "broadcast", "--topic", "file", "--file", path).ok(c.t)
	c.await(victim.name+" has half of the file", func() error {
		if have := victim.payloadBytes(); have < size/2 {
			return fmt.Errorf("it has %d bytes", have)
		}
		return nil
	})
	victim.kill()
	victim.start()
	for _, name := range c.names() {
		stored, err := c.clients[name].Payload(c.ctx, c.awaitTopic(name, "file", 1)[0].ID)
		check(c.t, err)
		data, err := io.ReadAll(stored)
		check(c.t, err)
		check(c.t, stored.Close())
		if got := fmt.Sprintf("%x", sha256.Sum256(data)); got != digest {
			c.t.Fatalf("%s delivered %d bytes with the digest %s, want %s", name, len(data), got, digest)
		}
	}
	if resumed := c.status(victim.name).Counters["chunk_bytes_resumed"]; resumed <= size/4 {
		c.t.Errorf("%s resumed with %d of %d bytes", victim.name, resumed, size)
	}
	c.awaitOverlay(c.names()...)
}

// payloadBytes is how much of the disk the member's payloads take. Holes do not count.
func (d *resident) payloadBytes() (n int64) {
	paths, err := filepath.Glob(filepath.Join(d.home, "data", "payloads", "*"))
	check(d.t, err)
	for _, path := range paths {
		if stat := new(syscall.Stat_t); syscall.Stat(path, stat) == nil { // it may just have been renamed
			n += stat.Blocks * 512
		}
	}
	return n
}

// sendBurst demands that many small messages arrive everywhere in order, most of them as chunks.
func (c *lanCluster) sendBurst(source *resident, g node.Guarantee) {
	const count, size = 6000, 256
	topic, before := fmt.Sprint(g), c.status(source.name).Counters["chunk_bytes_sent"]
	var lines []string
	for i := range count {
		lines = append(lines, fmt.Sprintf("%0*d", size, i))
	}
	input := strings.NewReader(strings.Join(lines, "\n"))
	run(c.t, input, "peerctl", "--home", source.home, "broadcast", "--lines", "--guarantee", topic, "--topic", topic).ok(c.t)
	for _, name := range c.names() {
		if !slices.EqualFunc(c.awaitTopic(name, topic, count), lines, func(e api.Entry, line string) bool { return e.Text != nil && *e.Text == line }) {
			c.t.Fatalf("%s's %s messages are not the input", name, g)
		}
	}
	if sent := c.status(source.name).Counters["chunk_bytes_sent"] - before; sent < count*size/2 {
		c.t.Errorf("of %d %s bytes, the source sent %d as chunks", count*size, g, sent)
	}
}

// awaitTopic returns a member's messages on a topic, once there are so many.
func (c *lanCluster) awaitTopic(name, topic string, count int) (entries []api.Entry) {
	c.await(fmt.Sprintf("%d on the topic %s at %s", count, topic, name), func() error {
		entries = nil
		for entry, err := range c.clients[name].Log(c.ctx, node.LogQuery{Topic: &topic}) {
			if err != nil {
				return err
			}
			entries = append(entries, entry)
		}
		if len(entries) < count {
			return fmt.Errorf("it has %d", len(entries))
		}
		return nil
	})
	return entries
}
