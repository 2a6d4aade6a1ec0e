package ledger

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

type cluster struct {
	*overlaytest.Cluster
	t testing.TB
}

func newCluster(t testing.TB, seed uint64, n int) *cluster {
	c := &cluster{overlaytest.New(seed, debruijn.DefaultConfig()), t}
	c.Extend = func(machines step.Machines, envOf func(step.Proto) step.Env) {
		machines[step.Ledger] = scripted{New(envOf(step.Ledger))}
	}
	c.must(c.Grow(n))
	return c
}

// eachSeed runs a test for one seed, or for PEERD_RUNS.
func eachSeed(t *testing.T, test func(t *testing.T, seed uint64)) {
	runs, _ := strconv.Atoi(os.Getenv("PEERD_RUNS"))
	for seed := range uint64(max(runs, 1)) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { test(t, seed) })
	}
}

func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("at %v: %v", c.Now(), err)
	}
}

func (c *cluster) wait(result *sim.Result) (any, error) {
	c.t.Helper()
	if !c.RunUntil(Timeout+time.Second, func() bool { return result.Done }) {
		c.t.Fatal("a call got no reply")
	}
	return result.Value, result.Err
}

func (c *cluster) do(m *sim.Member, command any) any {
	c.t.Helper()
	value, err := c.wait(m.Call(step.Ledger, command))
	c.must(err)
	return value
}

func (c *cluster) refuses(m *sim.Member, command any, want error) {
	c.t.Helper()
	if _, err := c.wait(m.Call(step.Ledger, command)); !errors.Is(err, want) {
		c.t.Fatalf("%.80v: got %v, want %v", command, err, want)
	}
}

func (c *cluster) opening(name string, owner *sim.Member, credit uint64) Open {
	open, err := NewOpenWithFloor(c.World.Cluster, c.Authority, name, owner.ID, credit, 1)
	c.must(err)
	return open
}

func (c *cluster) wantBalances(want map[string]uint64) {
	c.t.Helper()
	for _, name := range []string{"a", "b", "c"} {
		if balance, ok := want[name]; ok {
			if got := c.do(c.Any(), Balance{Account: name}).(Account); got.Balance != balance {
				c.t.Fatalf("account %s has %d, want %d", name, got.Balance, balance)
			}
		}
	}
}

func (c *cluster) putRecords(n int) {
	c.t.Helper()
	for i := range n {
		c.do(c.Any(), Put{Key: fmt.Sprint("key", i), Value: fmt.Append(nil, "value", i)})
	}
}

func (c *cluster) wantRecords(n int) {
	c.t.Helper()
	for i := range n {
		if got := c.do(c.Any(), Get{Key: fmt.Sprint("key", i)}).(Record); string(got.Value) != fmt.Sprint("value", i) {
			c.t.Fatalf("got %+v", got)
		}
	}
}

func TestRecordsBelongToTheirFirstWriter(t *testing.T) {
	for _, n := range []int{1, 2, 3, 12} {
		c := newCluster(t, 1, n)
		owner := c.Members[n-1]
		c.refuses(owner, Get{Key: "k"}, ErrNotFound)
		c.do(owner, Put{Key: "k", Value: make([]byte, MaxValueBytes)})
		c.do(owner, Put{Key: "k", Value: []byte("second")})
		if n > 1 {
			c.refuses(c.Members[0], Put{Key: "k"}, ErrNotOwner)
		}
		got := c.do(c.Members[0], Get{Key: "k"}).(Record)
		if string(got.Value) != "second" || got.Version != 2 || got.Owner != owner.ID {
			t.Errorf("%d members: got %+v", n, got)
		}
	}
}

func TestOneOfTwoRacingWritersGetsTheKey(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 20)
		for i := range 10 {
			put := Put{Key: fmt.Sprint(i)}
			a, b := c.Members[i].Call(step.Ledger, put), c.Members[10+i].Call(step.Ledger, put)
			_, errA := c.wait(a)
			_, errB := c.wait(b)
			if (errA == nil) == (errB == nil) {
				t.Fatalf("the writers got %v and %v", errA, errB)
			}
		}
	})
}

func TestBadCommandsAreRefused(t *testing.T) {
	c := newCluster(t, 1, 4)
	m := c.Members[1]
	forged, err := NewOpenWithFloor(c.World.Cluster, sim.Key(1), "a", m.ID, 5, 1)
	c.must(err)
	for _, command := range []any{
		Put{}, Put{Key: "\xff"}, Get{Key: "a\nb"}, Get{Key: strings.Repeat("k", MaxNameBytes+1)},
		Put{Key: "k", Value: make([]byte, MaxValueBytes+1)}, forged, Open{}, Balance{},
		Transfer{From: "a", To: "b"}, Transfer{From: "a", To: "a", Amount: 1},
		Transfer{From: "a", To: "b", Amount: MaxAmount + 1},
	} {
		c.refuses(m, command, ErrInvalid)
	}
}

func TestAccounts(t *testing.T) {
	c := newCluster(t, 1, 12)
	founder, alice, bob := c.Members[0], c.Members[1], c.Members[2]
	c.do(founder, c.opening("a", alice, 100))
	c.do(founder, c.opening("b", bob, 0))
	c.refuses(founder, c.opening("a", alice, 101), ErrConflict)
	c.refuses(bob, Transfer{From: "a", To: "b", Amount: 1}, ErrNotOwner)
	c.refuses(alice, Transfer{From: "a", To: "nobody", Amount: 1}, ErrNotFound)
	c.refuses(alice, Transfer{From: "a", To: "b", Amount: 101}, ErrOverdraft)
	c.refuses(alice, Transfer{From: "a", To: "b", Amount: 1, Number: 2}, ErrInvalid)

	first := c.do(alice, Transfer{From: "a", To: "b", Amount: 30})
	c.do(alice, first)
	c.do(founder, c.opening("a", alice, 100))
	c.refuses(alice, Transfer{From: "a", To: "b", Amount: 31, Number: 1}, ErrConflict)
	c.do(bob, Transfer{From: "b", To: "a", Amount: 10})
	c.wantBalances(map[string]uint64{"a": 80, "b": 20})

	var results []*sim.Result
	for range 10 {
		results = append(results, alice.Call(step.Ledger, Transfer{From: "a", To: "b", Amount: 25}))
	}
	for i, result := range results {
		if _, err := c.wait(result); errors.Is(err, ErrOverdraft) != (i >= 3) {
			t.Errorf("payment %d: %v", i, err)
		}
	}
	c.wantBalances(map[string]uint64{"a": 5, "b": 95})
}

func TestPaymentsWithoutTheReplicaSayWhatBecameOfThem(t *testing.T) {
	c := newCluster(t, 1, 5)
	payer := c.Members[1]
	c.openThree(payer)
	c.Members[0].Crash()
	for _, want := range []string{"transfer 1 goes on", "nothing was paid, since transfer 1"} {
		if _, err := c.wait(payer.Call(step.Ledger, Transfer{From: "a", To: "b", Amount: 1})); !errors.Is(err, ErrNoQuorum) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v", err)
		}
	}
	c.Members[0].Restart()
	c.Run(30 * time.Second)
	c.wantBalances(map[string]uint64{"a": 9, "b": 1})
}

func TestAPayerThatStopsAtAnyMomentLosesNoCredit(t *testing.T) {
	fates := map[string]func(*sim.Member){
		"restarts": (*sim.Member).Restart,
		"dies":     (*sim.Member).Crash,
		"is wiped": func(m *sim.Member) { m.Restore(nil); m.Restart() },
	}
	for name, fate := range fates {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 1, 14)
			outcomes := map[uint64]bool{}
			for after := 5 * time.Millisecond; after < 130*time.Millisecond; after += 9 * time.Millisecond {
				payer, from, to := c.Join(), fmt.Sprint("from", after), fmt.Sprint("to", after)
				c.do(payer, c.opening(from, payer, 10))
				c.do(payer, c.opening(to, payer, 0))
				payer.Call(step.Ledger, Transfer{From: from, To: to, Amount: 3})
				c.Run(after)
				fate(payer)
				c.Run(20 * time.Second)
				balance := func(name string) uint64 { return c.do(c.Any(), Balance{Account: name}).(Account).Balance }
				if outcomes[balance(to)] = true; balance(from)+balance(to) != 10 {
					t.Fatalf("stopped after %v: the balances are %d and %d", after, balance(from), balance(to))
				}
				if payer.Up() {
					c.do(payer, Transfer{From: from, To: to, Amount: 3, Number: 1})
					if balance(from) != 7 || balance(to) != 3 {
						t.Fatalf("stopped after %v and retried: the balances are %d and %d", after, balance(from), balance(to))
					}
					payer.Crash()
				}
			}
			if !outcomes[0] || !outcomes[3] {
				t.Errorf("the stops all came before or all after the transfer: %v", outcomes)
			}
		})
	}
}

func TestRecordsSurviveTheDeathOfHalfTheMembers(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 40)
		c.putRecords(60)
		for range 20 {
			c.Any().Crash()
			c.Run(time.Second)
		}
		c.wantRecords(60)
	})
}

func TestRecordsMoveWithTheGroupsAndLeaveNothingBehind(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		const records = 40
		c := newCluster(t, seed, 1)
		c.putRecords(records)
		c.must(c.Grow(50))
		c.Run(20 * time.Second)
		c.Members[0].Crash()
		c.wantRecords(records)
		stored := 0
		for _, m := range c.Live() {
			stored += c.do(m, step.Inspect{}).(Status).Entries
		}
		if stored < records*3*c.Config.MinMembers || stored > records*3*c.Config.MaxMembers {
			t.Errorf("%d copies of %d records", stored, records)
		}
	})
}

func TestRecordsSurviveTheLossOfOneGroupAfterAnother(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 60)
		c.putRecords(40)
		for range 6 {
			for _, m := range c.Groups()[c.Any().Neighbors.Group] {
				m.Vanish()
			}
			c.Run(50 * time.Second)
		}
		c.wantRecords(40)
	})
}

func TestEverythingSurvivesARestartOfTheWholeCluster(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 40)
		c.putRecords(40)
		c.do(c.Members[0], c.opening("a", c.Members[1], 10))
		c.do(c.Members[0], c.opening("b", c.Members[2], 0))
		c.do(c.Members[1], Transfer{From: "a", To: "b", Amount: 4})
		for _, m := range c.Members {
			m.Crash()
		}
		for _, m := range c.Members {
			m.Restart()
		}
		c.wantRecords(40)
		c.wantBalances(map[string]uint64{"a": 6, "b": 4})
	})
}

// Most members restart with nothing, and must not say that there is nothing.
func TestASingleRecordIsNeverMissingAfterARestart(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 40)
		c.putRecords(1)
		for _, m := range c.Members {
			m.Crash()
		}
		for _, m := range c.Members {
			c.After(time.Duration(m.Index)*80*time.Millisecond, m.Restart)
		}
		c.Run(time.Second)
		c.wantRecords(1)
	})
}

func TestWritesOnBothSidesOfAPartitionSurviveItsHealing(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 30)
		c.putRecords(30)
		var owners []*sim.Member
		for i := range 30 {
			owners = append(owners, c.Member(c.do(c.Any(), Get{Key: fmt.Sprint("key", i)}).(Record).Owner))
		}
		c.Partition(c.Members[:12])
		c.Run(time.Minute)
		// An owner needs no replica to write its key again.
		for i, owner := range owners {
			c.do(owner, Put{Key: fmt.Sprint("key", i), Value: []byte("again")})
		}
		c.do(c.Members[1], Put{Key: "new"})
		c.refuses(c.Members[20], Put{Key: "another"}, ErrNoQuorum)
		c.Heal()
		c.Run(time.Minute)
		c.must(c.Check())
		for i := range owners {
			if got := c.do(c.Any(), Get{Key: fmt.Sprint("key", i)}).(Record); string(got.Value) != "again" {
				t.Fatalf("got %+v", got)
			}
		}
		c.do(c.Members[20], Get{Key: "new"})
	})
}
