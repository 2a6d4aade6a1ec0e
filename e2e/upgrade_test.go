package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/node"
)

func upFromRelease(t *testing.T, flags ...string) *cluster {
	release := os.Getenv("PEERD_RELEASE_BIN")
	if release == "" {
		t.Skip("`make upgrade-test` runs this")
	}
	return upWith(t, filepath.Join(release, "peerctl"), flags...)
}

// upgradeEach restarts the members with this release, and calls between after each with one
// that has upgraded and, but for the last time, one that has not.
func (c *cluster) upgradeEach(order []string, between func(members ...string)) {
	for i, name := range order {
		began := time.Now()
		c.manage("stop", name)
		c.manage("start", name)
		ready := time.Since(began)
		between(order[i:min(i+2, len(order))]...)
		c.t.Logf("%s was ready after %v, and all was done after %v", name, ready, time.Since(began))
	}
}

func eachOrder(t *testing.T, members int, test func(t *testing.T, order []string)) {
	var order []string
	for i := range members {
		order = append(order, fmt.Sprint("node", i))
	}
	t.Run("replicas first", func(t *testing.T) { test(t, order) })
	slices.Reverse(order)
	t.Run("replicas last", func(t *testing.T) { test(t, order) })
}

func TestUpgradeOfAnExpanderLosesNoMessage(t *testing.T) {
	eachOrder(t, 14, func(t *testing.T, order []string) {
		c := upFromRelease(t, "--nodes", fmt.Sprint(len(order)))
		var sent []string
		c.upgradeEach(order, func(members ...string) {
			for _, name := range members {
				for _, guarantee := range []string{"signed", "reliable", "ordered"} {
					sent = append(sent, fmt.Sprint(guarantee, len(sent)))
					c.ctl(name, "broadcast", "--guarantee", guarantee, sent[len(sent)-1]).ok(t)
				}
			}
			c.awaitTexts(c.Names, sent...)
		})
		eventually(t, func() error {
			if topology := decode[node.Topology](t, c.ctl("node0", "topology", "--json").ok(t)); len(topology.RingEdges) != 2*len(order) {
				return fmt.Errorf("the ring has %d links", len(topology.RingEdges))
			}
			return nil
		})
	})
}

func TestUpgradeKeepsTheLedgerWholeAndInService(t *testing.T) {
	const records, credit = 30, 100
	eachOrder(t, 20, func(t *testing.T, order []string) {
		c := upFromRelease(t, "--overlay", "debruijn", "--nodes", fmt.Sprint(len(order)))
		c.putRecords(records)
		for _, name := range append([]string{"shop"}, order...) {
			owner := name
			if name == "shop" {
				owner = "node0"
			}
			c.ctl("node0", "account", "open", name, "--owner", owner, "--credit", fmt.Sprint(credit)).ok(t)
		}
		var sent []string
		paid := map[string]uint64{}
		use := func(members ...string) {
			for _, name := range members {
				sent = append(sent, fmt.Sprint(name, " ", len(sent)))
				c.ctl(name, "broadcast", sent[len(sent)-1]).ok(t)
				c.ctl(name, "put", sent[len(sent)-1], "new").ok(t)
				c.ctl(name, "put", name, sent[len(sent)-1]).ok(t)
				c.ctl(name, "account", "transfer", name, "shop", "1").ok(t)
				paid[name]++
			}
			c.wantRecords(records)
			c.awaitTexts(c.Names, sent...)
		}
		use(order[0], order[len(order)-1])
		c.upgradeEach(order, use)
		c.awaitGroups()
		for _, key := range sent {
			c.ctl("node3", "get", key).ok(t)
		}
		c.ctl("node7", "put", "key0", "mine").fails(t, 1, "owned by another member")
		for _, name := range order {
			if got := decode[node.Account](t, c.ctl("node5", "account", "balance", name, "--json").ok(t)); got.Balance != credit-paid[name] {
				t.Errorf("got %+v after %d payments", got, paid[name])
			}
		}
		if got := decode[node.Account](t, c.ctl("node5", "account", "balance", "shop", "--json").ok(t)); got.Balance != credit+uint64(len(sent)) {
			t.Errorf("got %+v after %d payments", got, len(sent))
		}
	})
}

func TestUpgradedMembersWithstandALiarThatIsNotAndTakeInOldJoiners(t *testing.T) {
	for _, overlay := range []string{"expander", "debruijn"} {
		t.Run(overlay, func(t *testing.T) {
			const liar = "node2"
			c := upFromRelease(t, "--nodes", "16", "--overlay", overlay, "--misbehave", liar+"=corrupt")
			for names := range slices.Chunk(c.except(liar), 5) {
				c.manage(append([]string{"stop"}, names...)...)
				c.manage(append([]string{"start"}, names...)...)
			}
			withstands(t, c, liar, overlay == "debruijn")
			run(t, nil, filepath.Join(os.Getenv("PEERD_RELEASE_BIN"), "peerctl"), "cluster", "--dir", c.Dir(), "add").ok(t)
			c.manage("status")
			c.ctl("node16", "broadcast", "--guarantee", "ordered", "from an old joiner").ok(t)
			if c.awaitTexts([]string{"node1", "node9"}, "from an old joiner"); overlay == "debruijn" {
				c.ctl("node16", "get", "node5").ok(t)
				c.ctl("node16", "put", "joiner", "old").ok(t)
			}
		})
	}
}
