package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/node"
)

func TestAnEquivocatorSplitsNobodyAndIsProvenGuilty(t *testing.T) {
	c := up(t, "--nodes", "7", "--misbehave", "node6=equivocate")
	for i := range 3 {
		c.ctl("node6", "broadcast", "--guarantee", "reliable", "--timeout", "300ms", fmt.Sprint("claim ", i))
	}
	c.ctl("node1", "broadcast", "--guarantee", "reliable", "honest").ok(t)
	var proofs []node.Evidence
	eventually(t, func() (err error) {
		var first map[string]string
		for _, name := range c.except("node6") {
			delivered := map[string]string{}
			for _, entry := range c.log(name) {
				delivered[entry.ID] = entry.SHA256
			}
			if first == nil {
				first = delivered
			}
			if proofs, err = c.client(name).Evidence(context.Background()); len(proofs) != 1 || proofs[0].Accused != "node6" || !maps.Equal(delivered, first) {
				return fmt.Errorf("%s has %d proofs, and delivered %v against %v (%w)", name, len(proofs), delivered, first, err)
			}
		}
		return nil
	})
	file := writeFile(t, []byte(c.ctl("node2", "evidence", "--json").ok(t)))
	proofs[0].AccusedID = c.status("node1").PeerID
	framed, err := json.Marshal(proofs)
	check(t, err)
	c.manage("down")
	if out := peerctl(t, "evidence", "verify", file).ok(t); !strings.Contains(out, "node6") {
		t.Errorf("verify printed %q", out)
	}
	peerctl(t, "evidence", "verify", writeFile(t, framed)).fails(t, 1, "does NOT hold")
}

func TestAWipedOrRestoredMemberIsHeardAndNotAccused(t *testing.T) {
	c := up(t, "--nodes", "5")
	data, backup := filepath.Join(c.Home("node4"), "data"), filepath.Join(t.TempDir(), "backup")
	var sent []string
	stages := []func(){
		func() { check(t, os.CopyFS(backup, os.DirFS(data))) },
		func() { check(t, errors.Join(os.RemoveAll(data), os.CopyFS(data, os.DirFS(backup)))) },
		func() { check(t, os.RemoveAll(data)) },
		func() {},
	}
	for i, whileDown := range stages {
		for _, guarantee := range []string{"signed", "reliable", "ordered"} {
			sent = append(sent, fmt.Sprint(guarantee, i))
			c.ctl("node4", "broadcast", "--guarantee", guarantee, sent[len(sent)-1]).ok(t)
		}
		c.awaitTexts(c.Names, sent...)
		c.manage("stop", "node4")
		whileDown()
		c.manage("start", "node4")
	}
	for _, name := range c.Names {
		if out := c.ctl(name, "evidence", "--json").ok(t); strings.TrimSpace(out) != "[]" {
			t.Errorf("%s holds evidence: %s", name, out)
		}
	}
}

func TestRevocationAlsoBindsAMemberThatWasDown(t *testing.T) {
	c := up(t, "--nodes", "6")
	c.manage("stop", "node4")
	c.ctl("node1", "revoke", "node5").fails(t, 1, "authority.key")
	c.ctl("node0", "revoke", "nobody").fails(t, 2, "nobody")
	c.ctl("node0", "revoke", "node0").fails(t, 2, "itself")
	c.ctl("node0", "revoke", "node5").ok(t)
	c.manage("start", "node4")
	eventually(t, func() error {
		if outcast, returned := c.status("node5"), c.status("node4"); !outcast.Revoked || len(outcast.Neighbors) > 0 || returned.Members != 5 {
			return fmt.Errorf("node5 has neighbors %v; node4 sees %d members", outcast.Neighbors, returned.Members)
		}
		return nil
	})
	c.ctl("node5", "broadcast", "from outside").fails(t, 1, "revoked")
	c.ctl("node4", "broadcast", "--wait", "among us").ok(t)
	if got := c.texts("node5"); len(got) > 0 {
		t.Errorf("the revoked member delivered %q", got)
	}
}

func TestHonestMessagesGetPastASpammer(t *testing.T) {
	c := up(t, "--nodes", "5", "--misbehave", "node4=spam")
	eventually(t, func() error {
		if c.status("node0").Counters["batches_refused"] == 0 {
			return errors.New("the spammer has not reached its limit yet")
		}
		return nil
	})
	for _, guarantee := range []node.Guarantee{node.Signed, node.Reliable, node.Ordered} {
		traffic := c.load(guarantee, "node1")
		traffic.awaitMore(t, 10)
		traffic.verify(c, c.except("node4"))
	}
}

// TestKillsUnderLoadLoseNothing runs PEERD_KILLS rounds.
func TestKillsUnderLoadLoseNothing(t *testing.T) {
	// Only a power cut can tell the two apart.
	for _, setting := range []string{"storage.sync=true", "storage.sync=false"} {
		t.Run(setting, func(t *testing.T) { killUnderLoad(t, up(t, "--nodes", "5", "--set", setting)) })
	}
}

func killUnderLoad(t *testing.T, c *cluster) {
	rounds, err := strconv.Atoi(os.Getenv("PEERD_KILLS"))
	if err != nil {
		rounds = 8
	}
	loads := []*workload{c.load(node.Signed, "node0", "node4"), c.load(node.Reliable, "node1", "node4"), c.load(node.Ordered, "node2", "node4")}
	rng := rand.New(rand.NewPCG(1, 1))
	for range rounds {
		loads[rng.IntN(len(loads))].awaitMore(t, 1+rng.IntN(4))
		victim := c.Names[rng.IntN(len(c.Names))]
		c.manage("stop", "--kill", victim)
		c.manage("start", victim)
	}
	for _, traffic := range loads {
		traffic.end()
	}
	for _, traffic := range loads {
		traffic.verify(c, c.Names)
		t.Logf("%d acknowledged over %d kills", traffic.count(), rounds)
	}
}

func TestAUsurperChangesNoAnswerAndNoDelivery(t *testing.T) {
	long(t)
	for _, overlay := range []string{"expander", "debruijn"} {
		t.Run(overlay, func(t *testing.T) {
			withstands(t, up(t, "--nodes", "16", "--overlay", overlay, "--misbehave", "node2=usurp"), "node2", overlay == "debruijn")
		})
	}
}

// withstands puts the honest members through restarts and a death, beside a liar.
func withstands(t *testing.T, c *cluster, liar string, ledger bool) {
	honest := c.except(liar)
	var sent []string
	if ledger {
		c.ctl("node0", "account", "open", "thief", "--owner", liar, "--credit", "10").ok(t)
		c.ctl("node0", "account", "open", "alice", "--owner", "node1", "--credit", "100").ok(t)
		c.ctl("node0", "account", "open", "bob").ok(t)
	}
	for i, restarted := range honest[4:10] {
		c.manage("stop", restarted)
		for _, guarantee := range []string{"signed", "reliable", "ordered"} {
			sent = append(sent, fmt.Sprint(guarantee, i))
			c.ctl(honest[i%4], "broadcast", "--guarantee", guarantee, sent[len(sent)-1]).ok(t)
		}
		if c.manage("start", restarted); ledger {
			c.ctl(restarted, "put", restarted, "mine").ok(t)
			c.ctl("node1", "account", "transfer", "alice", "bob", "5").ok(t)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
			_, _ = c.client(liar).Transfer(ctx, node.Transfer{From: "thief", To: "bob", Amount: 1}) // whatever it makes of that
			cancel()
		}
	}
	c.awaitTexts(honest, sent...)
	dead := honest[len(honest)-1]
	check(t, c.Stop(true, dead))
	for i, name := range c.except(liar, dead) {
		eventually(t, func() error {
			if s := c.status(name); !s.Ready || s.Members > 15 || s.FaultsTolerated != 1 || len(s.Ring) < 4 {
				return fmt.Errorf("%s sees %d members, tolerates %d faults, has the ring %v, and says %q", name, s.Members, s.FaultsTolerated, s.Ring, s.Problems)
			}
			return nil
		})
		if slices.ContainsFunc(c.log(name), func(m api.Entry) bool { return m.Gap != nil }) {
			t.Errorf("%s has recorded a gap", name)
		}
		if !ledger {
			continue
		}
		key := honest[4+i%6]
		if got := decode[node.Record](t, c.ctl(name, "get", key, "--json").ok(t)); got.Owner != key || string(got.Value) != "mine" {
			t.Errorf("%s read %+v", name, got)
		}
		found := decode[node.Lookup](t, c.ctl(name, "lookup", key, "--json").ok(t))
		if len(found.Members) < 2 || !strings.HasPrefix(fmt.Sprintf("%064b", debruijn.PointOf(key)), found.Group) {
			t.Errorf("%s found %+v", name, found)
		}
	}
	eventually(t, func() error {
		balances := map[string]uint64{}
		for _, account := range []string{"thief", "alice", "bob"} {
			if ledger {
				balances[account] = decode[node.Account](t, c.ctl("node5", "account", "balance", account, "--json").ok(t)).Balance
			}
		}
		if ledger && (balances["alice"] < 70 || balances["thief"]+balances["alice"]+balances["bob"] != 110) {
			return fmt.Errorf("the balances are %v", balances)
		}
		return nil
	})
}
