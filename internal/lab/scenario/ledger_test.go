package scenario

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

func banked(t testing.TB, seed uint64, members, replicas int, liars map[int]misbehave.Mode) (*Cluster, *Bank) {
	t.Helper()
	c := formed(t, Options{Sim: sim.Config{Seed: seed, Overlay: member.DeBruijn}, Members: members, Liars: liars}, replicas)
	c.Coalition.FloodFrames = 16
	b := NewBank(c)
	b.Since = uint64(replicas - 1)
	return c, b
}

func audit(t testing.TB, b *Bank, limit time.Duration) {
	t.Helper()
	if err := b.Audit(limit); err != nil {
		t.Fatal(err)
	}
}

func outcome(c *Cluster, result *sim.Result) error {
	c.RunUntil(2*ledger.Timeout, func() bool { return result.Done })
	return result.Err
}

func TestALiarChangesNoAnswerOfTheLedger(t *testing.T) {
	for i, mode := range []misbehave.Mode{misbehave.Usurp, misbehave.Usurp, misbehave.Usurp, misbehave.Drop, misbehave.Corrupt} {
		t.Run(fmt.Sprint(mode, i), func(t *testing.T) {
			t.Parallel()
			liar := []int{0, 2, 9}[i%3] // the founder, another replica, or neither
			c, b := banked(t, uint64(i), 23, 4, map[int]misbehave.Mode{liar: mode})
			for _, owner := range []int{liar, 5, 6, 7} {
				await(t, c, b.Open(c.Members[1], c.Members[owner], 10))
			}
			c.Coalition.Dormant = false
			for round := range 12 {
				key, writer := fmt.Sprint("key", round), c.Members[10+round]
				await(t, c, b.Put(writer, key))
				b.Pay(b.Accounts[0], b.Accounts[1+round%3], 1)
				await(t, c, b.Pay(b.Accounts[1+round%3], b.Accounts[0], 1))
				c.Run(2 * time.Second)
				read := b.Get(pick(c.Rand, c.Honest()...), key)
				if await(t, c, read); read.Value.(ledger.Record).Owner != writer.ID {
					t.Fatalf("got %+v", read.Value)
				}
				await(t, c, b.Put(writer, key))
				if round%4 == 0 { // the groups change, and entries are handed off
					c.Join(c.Members[1])
				}
			}
			audit(t, b, time.Minute)
		})
	}
}

func TestTwoTransfersForOneNumberAreEvidence(t *testing.T) {
	c, b := banked(t, 1, 8, 4, map[int]misbehave.Mode{6: misbehave.Usurp})
	c.Coalition.Dormant = false
	c.Meddle = func(_ *sim.Member, proto step.Proto, out *step.Output) { // or its records would be the first proof
		if proto == step.Directory {
			out.Early.Notes = slices.DeleteFunc(out.Early.Notes, func(n step.Note) bool { return n.To == step.Evidence })
		}
	}
	for _, owner := range []int{6, 5, 5, 5} {
		await(t, c, b.Open(c.Members[0], c.Members[owner], 10))
	}
	for i := range 6 {
		b.Pay(b.Accounts[0], b.Accounts[1+i%3], 1)
	}
	c.Run(30 * time.Second)
	result := c.Members[7].Call(step.Evidence, step.Inspect{})
	await(t, c, result)
	var proof broadcastpb.Equivocation
	wire.Decode(slices.Concat(result.Value.([][]byte)...), &proof)
	if found, err := evidence.Judge(c.Cluster, &proof); err != nil || found.Kind != evidence.DoubleSpend || found.Accused != c.Members[6].ID {
		t.Errorf("got %+v, %v", found, err)
	}
	audit(t, b, time.Minute)
}

func TestAKeyKeepsItsOwnerOnTheOtherSideOfAPartition(t *testing.T) {
	c, b := banked(t, 1, 14, 4, nil)
	for i := range 10 {
		await(t, c, b.Put(c.Members[5], fmt.Sprint("key", i)))
	}
	// One side has the replicas, and the other has none.
	for _, side := range [][]*sim.Member{c.Members[:4], c.Members[10:]} {
		c.Partition(side)
		c.Run(time.Minute)
		var writes []*sim.Result
		for i := range 10 {
			writes = append(writes, b.Put(side[1], fmt.Sprint("key", i)))
		}
		for _, write := range writes {
			if err := outcome(c, write); err == nil {
				t.Fatal("a second owner's write was acknowledged")
			}
		}
		c.Heal()
		c.Run(time.Minute)
	}
	audit(t, b, 0)
}

// blind keeps a member from seeing any entry, as if all holders that answer it were out of date.
func blind(c *Cluster) {
	c.Meddle = func(_ *sim.Member, proto step.Proto, out *step.Output) {
		empty := func(data []byte) []byte {
			var frame ledgerpb.Frame
			if wire.Decode(data, &frame); frame.GetReply() != nil {
				frame.GetReply().Entries = nil
			}
			return wire.Encode(&frame)
		}
		for i := 0; proto == step.Ledger && i < len(out.Sends); i++ {
			out.Sends[i].Data = empty(out.Sends[i].Data)
		}
		for i, note := range out.Notes {
			if own, ok := note.Event.(step.Frame); ok && proto == step.Ledger {
				out.Notes[i].Event = step.Frame{From: own.From, Data: empty(own.Data)}
			}
		}
	}
}

func wantTaken(t *testing.T, c *Cluster, b *Bank, m *sim.Member, key string) {
	t.Helper()
	blind(c)
	if err := outcome(c, b.Put(m, key)); !errors.Is(err, ledger.ErrNotOwner) {
		t.Fatalf("a second owner's write gave %v", err)
	}
	c.Meddle = nil
}

func TestOwnersOutlastAChangeOfAllReplicas(t *testing.T) {
	c, b := banked(t, 1, 10, 4, nil)
	await(t, c, b.Put(c.Members[8], "key"))
	for i := range uint64(4) {
		await(t, c, c.Members[9].Call(step.PBFT, pbft.AddReplica(c.Cluster, c.Authority, 3+2*i, c.Members[4+i].ID)))
		await(t, c, c.Members[9].Call(step.PBFT, pbft.RemoveReplica(c.Cluster, c.Authority, 4+2*i, c.Members[i].ID)))
		c.Run(2 * time.Second)
		c.Members[i].Crash()
	}
	c.Run(20 * time.Second)
	wantTaken(t, c, b, c.Members[9], "key")
	await(t, c, b.Put(c.Members[9], "another"))
}

func TestOwnersOutlastTheLossOfEachReplicasData(t *testing.T) {
	c, b := banked(t, 1, 10, 4, nil)
	await(t, c, b.Put(c.Members[8], "key"))
	for _, m := range c.Members[:4] {
		c.Wipe(m, nil)
		c.Run(30 * time.Second)
	}
	wantTaken(t, c, b, c.Members[9], "key")
}

func TestAReplicaWithoutTheLocksWaitsUntilItIsResumed(t *testing.T) {
	c, b := banked(t, 1, 6, 1, nil)
	founder, heir := c.Members[0], c.Members[1]
	c.Filter = func(from, _ *sim.Member, p step.Proto, _ []byte) bool { return from != founder || p != step.Ledger }
	await(t, c, heir.Call(step.PBFT, pbft.AddReplica(c.Cluster, c.Authority, 0, heir.ID)))
	await(t, c, heir.Call(step.PBFT, pbft.RemoveReplica(c.Cluster, c.Authority, 1, founder.ID)))
	founder.Crash()
	if err := outcome(c, b.Put(heir, "key")); !errors.Is(err, ledger.ErrNoQuorum) || !errors.Is(err, ledger.ErrUnavailable) {
		t.Fatalf("got %v", err)
	}
	await(t, c, heir.Call(step.Ledger, ledger.Resume{}))
	await(t, c, b.Put(heir, "key"))
}

func TestATransferIsSettledAfterAPowerCutWithoutItsPayer(t *testing.T) {
	c, b := banked(t, 1, 14, 1, nil)
	payer := c.Members[5]
	await(t, c, b.Open(c.Members[0], payer, 10))
	await(t, c, b.Open(c.Members[0], c.Members[6], 0))
	c.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		for _, send := range out.Sends {
			var frame ledgerpb.Frame
			var entry ledgerpb.Entry
			if m == payer && wire.Decode(send.Data, &frame) && wire.Decode(frame.GetAsk().GetEntry(), &entry) && entry.Incoming {
				payer.Crash()
				return
			}
		}
	}
	b.Pay(b.Accounts[0], b.Accounts[1], 3)
	if c.Run(2 * time.Second); payer.Up() || !errors.Is(b.Audit(0), ErrCredit) {
		t.Fatal("the payer did not stop between the debit and the credit")
	}
	// For longer than any command is retried, the payee's holders are out of reach too.
	c.Meddle, c.Filter = nil, func(_, _ *sim.Member, p step.Proto, _ []byte) bool { return p != step.Ledger }
	for _, m := range c.Honest() {
		m.Vanish()
		m.Restart()
	}
	c.Run(5 * time.Minute)
	c.Filter = nil
	audit(t, b, 2*time.Minute)
}

// The test of a power cut sees the check of the balances fail.
func TestTheLedgersChecksCatchABrokenProtocol(t *testing.T) {
	edit := func(change func(*step.Output)) func(step.Machines) {
		return func(machines step.Machines) { machines[step.Ledger] = broken{machines[step.Ledger], change} }
	}
	without := func(drop func(step.Write) bool) func(step.Machines) {
		return edit(func(out *step.Output) { out.Writes = slices.DeleteFunc(out.Writes, drop) })
	}
	for want, alter := range map[error]func(step.Machines){
		ErrLostRecord: without(func(w step.Write) bool { return w.Key[0] == 'e' && w.Key[len(w.Key)-1] == 'r' }),
		ErrTwoOwners:  without(func(w step.Write) bool { return w.Key[0] == 'n' }),
	} {
		t.Run(want.Error(), func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(100) {
				plan := DrawLedger(seed)
				plan.Alter = alter
				if _, err := plan.Play(); errors.Is(err, want) {
					return
				}
			}
			t.Error("no run failed so")
		})
	}
}
