package e2e

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// awaitOneOrder waits until the members' ordered logs are identical and gapless.
func (c *cluster) awaitOneOrder(members []string) {
	c.t.Helper()
	order := func(name string) (ids []string) {
		for _, entry := range c.log(name) {
			if entry.Guarantee != node.Ordered {
				continue
			}
			if ids = append(ids, entry.ID+entry.SHA256); entry.Position != uint64(len(ids)) {
				c.t.Fatalf("%s has position %d in place %d", name, entry.Position, len(ids))
			}
		}
		return ids
	}
	eventually(c.t, func() error {
		first := order(members[0])
		for _, name := range members[1:] {
			other := order(name)
			if n := min(len(first), len(other)); !slices.Equal(first[:n], other[:n]) {
				c.t.Fatalf("the logs of %s and %s fork", members[0], name)
			} else if len(first) != len(other) {
				return fmt.Errorf("%s has %d messages, and %s %d", members[0], len(first), name, len(other))
			}
		}
		return nil
	})
}

func TestOneOrderOnASparseTopology(t *testing.T) {
	for _, votes := range []string{"coded", "forward"} {
		t.Run(votes, func(t *testing.T) {
			c := up(t, "--topology", ring(t, 16), "--replicas", "7", "--set", "pbft.votes="+votes)
			traffic := c.load(node.Ordered, "node0", "node5", "node9", "node12")
			traffic.awaitMore(t, 40)
			traffic.verify(c, c.Names)
			c.awaitOneOrder(c.Names)
			if recoded := c.counter("coded_packets_recoded"); (recoded > 0) != (votes == "coded") {
				t.Errorf("%d packets recoded", recoded)
			}
		})
	}
}

func TestCommitsOutliveThePrimaryAndAllReplicas(t *testing.T) {
	c := up(t, "--nodes", "6")
	traffic := c.load(node.Ordered, "node2", "node4", "node5")
	traffic.awaitMore(t, 20)
	primary := c.status("node4").PBFT.Primary
	c.manage("stop", "--kill", primary)
	t.Logf("commits resumed %v after the primary's death", traffic.awaitMore(t, 6))
	c.manage("start", primary)

	replicas := c.Names[:4]
	c.manage(append([]string{"stop", "--kill"}, replicas...)...)
	for guarantee, outcome := range map[string]string{"ordered": "may still commit", "reliable": "may still be certified"} {
		c.ctl("node5", "broadcast", "--guarantee", guarantee, "--timeout", "1s", "late "+guarantee).fails(t, 1, "no quorum", outcome)
	}
	eventually(t, func() error {
		if s := c.status("node5"); s.PBFT.HasQuorum || !hasProblem("no quorum")(s) {
			return fmt.Errorf("without replicas, the problems are %q", s.Problems)
		}
		return nil
	})
	c.manage(append([]string{"start"}, replicas...)...)
	t.Logf("commits resumed %v after the replicas were ready", traffic.awaitMore(t, 6))
	traffic.verify(c, c.Names)
	c.awaitOneOrder(c.Names)
}

func TestLiarsCannotForkOrStopTheOrder(t *testing.T) {
	c := up(t, "--topology", ring(t, 10), "--replicas", "7", "--faults", "2", "--misbehave", "node0=equivocate", "--misbehave", "node8=pollute")
	c.manage("stop", "--kill", "node4")
	traffic := c.load(node.Ordered, "node2", "node7", "node9")
	traffic.awaitMore(t, 30)
	honest := c.except("node0", "node8")
	traffic.verify(c, honest)
	c.awaitOneOrder(honest)
}

func TestReplicasGrowFromTheFounderAndAreReplaced(t *testing.T) {
	c := up(t, "--nodes", "5", "--replicas", "1")
	ordered, reliable := c.load(node.Ordered, "node4"), c.load(node.Reliable, "node4")
	c.ctl("node0", "replicas", "remove", "node0").fails(t, 2, "last replica")
	c.ctl("node1", "replicas", "add", "node1").fails(t, 1, "authority.key")
	for _, name := range c.Names[1:4] {
		c.ctl("node0", "replicas", "add", name).ok(t)
	}
	c.manage("stop", "--kill", "node2")
	c.ctl("node0", "replicas", "remove", "node2").ok(t)
	if now := decode[node.PBFTStatus](t, c.ctl("node0", "replicas", "add", "node4", "--json").ok(t)); !slices.Equal(now.Replicas, c.Running()) {
		t.Errorf("the replicas are %v", now.Replicas)
	}
	c.manage("stop", "--kill", "node0") // the new replica's vote is needed now
	c.manage("add")
	for _, traffic := range []*workload{ordered, reliable} {
		traffic.awaitMore(t, 5)
		traffic.verify(c, c.Running())
	}
	c.awaitOneOrder(c.Running())
}

func TestAReplicaPastRetentionCatchesUpAndVotes(t *testing.T) {
	c := up(t, "--nodes", "4", "--set", "storage.retain_size=64KiB")
	c.manage("stop", "--kill", "node3")
	padding := strings.Repeat("x", 20<<10)
	for i := 0; i < 80 || slices.ContainsFunc(c.Running(), func(name string) bool { return c.status(name).Log.Trimmed < 70 }); i++ {
		_, err := c.client("node0").Broadcast(t.Context(), api.BroadcastOptions{Options: node.Options{Guarantee: node.Ordered}}, strings.NewReader(padding))
		check(t, err)
	}
	c.manage("start", "node3")
	c.manage("stop", "--kill", "node2")
	c.ctl("node1", "broadcast", "--guarantee", "ordered", "--timeout", patience.String(), "with its vote").ok(t)
	if log := c.ctl("node3", "log").ok(t); !strings.Contains(log, "GAP") {
		t.Errorf("the log shows no gap:\n%.500s", log)
	}
}

func TestAgreement(t *testing.T) {
	c := up(t, "--nodes", "7", "--replicas", "7", "--misbehave", "node2=equivocate", "--misbehave", "node5=equivocate")
	decide := func(members []string, flags ...string) string {
		t.Helper()
		results := make([]result, len(members))
		var all sync.WaitGroup
		for i, name := range members {
			all.Go(func() {
				results[i] = c.ctl(name, append([]string{"agree", "--json", "--round", "10s", "from " + name}, flags...)...)
			})
		}
		all.Wait()
		var decisions []string
		for i, r := range results {
			if name := members[i]; name != "node2" && name != "node5" {
				decisions = append(decisions, *cmp.Or(decode[node.Decision](t, r.ok(t)).Decision, new("none")))
			}
		}
		if decisions = slices.Compact(decisions); len(decisions) != 1 {
			t.Fatalf("%q: the loyal replicas decided %q", flags, decisions)
		}
		return decisions[0]
	}
	if got := decide(c.Names, "--algorithm", "generals", "--instance", "loyal", "--commander", "node3"); got != "from node3" {
		t.Errorf("under a loyal commander: %q", got)
	}
	decide(c.Names, "--algorithm", "generals", "--instance", "traitor", "--commander", "node2")
	decide(c.Names, "--algorithm", "consistency", "--instance", "all")
	if got := decide(c.except("node2", "node5"), "--algorithm", "ordered", "--instance", "first"); !strings.HasPrefix(got, "from node") {
		t.Errorf("by order: %q", got)
	}
	c.ctl("node0", "agree", "--algorithm", "generals", "--instance", "x", "--faults", "3", "v").fails(t, 2, "3f")

	c.manage("stop", "--kill", "node0", "node2", "node5")
	if got := decide(c.Running(), "--algorithm", "floodset", "--instance", "least", "--faults", "3", "--wait", "2s", "--round", "1s"); got != "from node1" {
		t.Errorf("flood-set: %q", got)
	}
}
