package e2e

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/node"
)

// awaitGroups waits until the running members form a sound de Bruijn overlay.
func (c *cluster) awaitGroups() (topology node.Topology) {
	c.t.Helper()
	config, running := debruijn.DefaultConfig(), c.Running()
	took := eventually(c.t, func() error {
		topology = decode[node.Topology](c.t, c.ctl(running[0], "topology", "--json").ok(c.t))
		ids, placed := slices.Sorted(maps.Keys(topology.Groups)), 0
		for id, members := range topology.Groups {
			if placed += len(members); len(members) < config.MinMembers || len(members) > config.MaxMembers {
				return fmt.Errorf("group %s is %v", id, members)
			}
		}
		if placed != len(running) || topology.Connectivity < 3 {
			return fmt.Errorf("%d of %d members are in groups, with connectivity %d", placed, len(running), topology.Connectivity)
		}
		return errors.Join(overlaytest.CheckCode(ids), overlaytest.CheckLevels(ids, config.Shift()))
	})
	c.t.Logf("%d members in %d groups after %v, connectivity %d", len(running), len(topology.Groups), took, topology.Connectivity)
	return topology
}

func (c *cluster) putRecords(n int) {
	c.t.Helper()
	began, running := time.Now(), c.Running()
	for i := range n {
		_, err := c.client(running[i%len(running)]).Put(c.t.Context(), fmt.Sprint("key", i), fmt.Append(nil, "value", i))
		check(c.t, err)
	}
	c.t.Logf("wrote %d records in %v", n, time.Since(began))
}

func (c *cluster) wantRecords(n int) {
	c.t.Helper()
	began, running := time.Now(), c.Running()
	for i := range n {
		record, err := c.client(running[(i+1)%len(running)]).Get(c.t.Context(), fmt.Sprint("key", i))
		if check(c.t, err); string(record.Value) != fmt.Sprint("value", i) {
			c.t.Fatalf("got %+v", record)
		}
	}
	c.t.Logf("read %d records in %v", n, time.Since(began))
}

func TestDeBruijnOutlivesHalfItsMembers(t *testing.T) {
	long(t)
	members, records := 40, 200
	if testing.Short() {
		members, records = 12, 20
	}
	c := up(t, "--overlay", "debruijn", "--nodes", fmt.Sprint(members))
	c.awaitGroups()
	c.putRecords(records)

	// The founder goes too. The other three replicas are a quorum.
	others := c.except("node0", "node1", "node2", "node3")
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	victims := append(others[:members/2-1], "node0")
	sender, guarantees := "node1", []string{"signed", "reliable", "ordered"}
	results, second := make(chan result, len(victims)), time.NewTicker(time.Second)
	defer second.Stop()
	var sent []string
	for i, victim := range victims {
		check(t, c.Stop(true, victim))
		guarantee := guarantees[i%len(guarantees)]
		text := fmt.Sprint(guarantee, i)
		sent = append(sent, text)
		go func() { results <- c.ctl(sender, "broadcast", "--guarantee", guarantee, text) }()
		<-second.C
	}
	c.wantRecords(records)
	for range victims {
		(<-results).ok(t)
	}
	c.awaitTexts(c.Running(), sent...)
	c.awaitGroups()

	c.manage("down")
	c.manage("up")
	c.wantRecords(records)
}

func TestDeBruijnAnswersStandBesideALiar(t *testing.T) {
	long(t)
	for _, mode := range []string{"drop", "corrupt"} {
		t.Run(mode, func(t *testing.T) {
			c := up(t, "--overlay", "debruijn", "--nodes", "20", "--misbehave", "node5="+mode)
			c.putRecords(40)
			c.wantRecords(40)
			// Members may still be moving to even out the groups, but not for ever.
			eventually(t, func() error {
				groups := c.awaitGroups().Groups
				for i, name := range c.Names {
					key := fmt.Sprint("key", i)
					found := decode[node.Lookup](t, c.ctl(name, "lookup", key, "--json").ok(t))
					if !strings.HasPrefix(fmt.Sprintf("%064b", debruijn.PointOf(key)), found.Group) {
						t.Fatalf("%s found %+v for %s", name, found, key)
					} else if !slices.Equal(found.Members, groups[found.Group]) {
						return fmt.Errorf("%s found %+v, and the groups are %v", name, found, groups)
					}
				}
				return nil
			})
			c.ctl("node0", "account", "open", "alice", "--owner", "node1", "--credit", "100").ok(t)
			c.ctl("node0", "account", "open", "bob").ok(t)
			for range 2 {
				c.ctl("node1", "account", "transfer", "alice", "bob", "30", "--number", "1").ok(t)
			}
			for name, want := range map[string]uint64{"alice": 70, "bob": 30} {
				if got := decode[node.Account](t, c.ctl("node9", "account", "balance", name, "--json").ok(t)); got.Balance != want {
					t.Errorf("got %+v, want %d", got, want)
				}
			}
		})
	}
}

func TestLedgerCommandsExplainTheirRefusals(t *testing.T) {
	c := up(t, "--overlay", "debruijn", "--nodes", "2")
	c.ctl("node1", "put", "..", "a value").ok(t)
	if got := c.ctl("node0", "get", "..").ok(t); got != "a value\n" {
		t.Errorf("got %q", got)
	}
	c.ctl("node0", "put", "..", "mine").fails(t, 1, "owned by another member")
	c.ctl("node0", "get", "other").fails(t, 1, "not found")
	c.ctl("node0", "put", "k", strings.Repeat("x", node.MaxValue)).ok(t)
	c.ctl("node0", "put", "k", strings.Repeat("x", node.MaxValue+1)).fails(t, 2, fmt.Sprint(node.MaxValue))
	c.ctl("node1", "account", "open", "a").fails(t, 1, "authority.key")
	c.ctl("node0", "account", "open", "a", "--credit", "5").ok(t)
	c.ctl("node0", "account", "open", "b").ok(t)
	c.ctl("node0", "account", "transfer", "a", "b", "6").fails(t, 1, "not enough credit")
	c.ctl("node0", "account", "transfer", "a", "b", "1.5").fails(t, 2, "whole number")

	up(t, "--nodes", "1").ctl("node0", "get", "k").fails(t, 2, "--overlay debruijn")
}
