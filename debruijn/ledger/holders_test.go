package ledger

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// copies counts the members that hold a subject.
func (c *cluster) copies(about subject) (n int) {
	for _, m := range c.Live() {
		if len(m.Machine(step.Ledger).(scripted).holder.store.bySubject[about]) > 0 {
			n++
		}
	}
	return n
}

// The only copy is at a member whose group does not hold the key. At first it
// reaches one holder too few.
func TestAnEntryIsDeletedOnlyWhenAQuorumOfItsHoldersHasIt(t *testing.T) {
	c := newCluster(t, 1, 40)
	keeper, key := c.Members[7], "key"
	for i := 0; !keeper.Machine(step.Ledger).(scripted).holder.stray(recordSubject(key)); i++ {
		key = fmt.Sprint("key", i)
	}
	about := recordSubject(key)
	e := c.propose(keeper, about, func(book) []*pb.Body { return []*pb.Body{recordOf(keeper, key)} })[0]
	var h *holding
	keeper.Call(step.Ledger, func(m *Machine) { m.findHolders(about, func(found *holding) { h = found }) })
	c.Run(time.Second)
	reachable := h.holders[:h.quorum()-1]
	c.Filter = func(from, to *sim.Member, p step.Proto, _ []byte) bool {
		return p != step.Ledger || from == keeper && slices.Contains(reachable, to.ID) || to == keeper
	}
	keeper.Call(step.Ledger, func(m *Machine) {
		m.holder.keep(e)
		m.holder.restartHandOff()
	})
	if c.Run(time.Minute); c.copies(about) != len(reachable)+1 {
		t.Fatalf("%d copies, with %d holders in reach", c.copies(about), len(reachable))
	}
	c.Filter = nil
	if c.Run(2 * time.Minute); c.copies(about) != len(h.holders) {
		t.Fatalf("%d copies for %d holders", c.copies(about), len(h.holders))
	}
}

func TestAnEntryThatItsHoldersHaveNoRoomForIsNotDeleted(t *testing.T) {
	c := newCluster(t, 1, 40)
	keeper, key := c.Members[7], "key"
	for i := 0; !keeper.Machine(step.Ledger).(scripted).holder.stray(recordSubject(key)); i++ {
		key = fmt.Sprint("key", i)
	}
	e := c.propose(keeper, recordSubject(key), func(book) []*pb.Body { return []*pb.Body{recordOf(keeper, key)} })[0]
	for _, m := range c.Members {
		m.Call(step.Ledger, func(m *Machine) {
			if m.env.Self != keeper.ID {
				m.holder.store.counts[keeper.ID] = MaxRecords
			} else if m.holder.keep(e) {
				m.holder.restartHandOff()
			}
		})
	}
	if c.Run(time.Minute); c.copies(e.subject) != 1 {
		t.Fatalf("%d copies", c.copies(e.subject))
	}
}

func TestAHolderKeepsOnlySoManyRecordsOfOneOwner(t *testing.T) {
	c := newCluster(t, 1, 2)
	owner := c.Members[0]
	c.do(owner, Put{Key: "first"})
	for _, m := range c.Members {
		m.Call(step.Ledger, func(m *Machine) { m.holder.store.counts[owner.ID] += MaxRecords - 2 })
	}
	c.do(owner, Put{Key: "last"})
	c.refuses(owner, Put{Key: "one more"}, ErrLimit)
	if c.stores(owner, c.propose(owner, recordSubject("extra"), func(book) []*pb.Body { return []*pb.Body{recordOf(owner, "extra")} })[0]) {
		t.Error("an owner that ignores the limit got past it")
	}
	c.do(owner, Put{Key: "first", Value: []byte("again")})
	c.do(c.Members[1], Put{Key: "one more"})
}

func TestEachAuthorHasItsOwnShareOfReservations(t *testing.T) {
	c := newCluster(t, 1, 3)
	c.Members[0].Call(step.Ledger, func(m *Machine) {
		for i := range maxReservations + 1 {
			if reserved := m.legacy.reserve(c.signed(c.Members[1], recordOf(c.Members[1], fmt.Sprint(i)))); reserved != (i < maxReservations) {
				t.Errorf("reservation %d: %t", i, reserved)
			}
		}
		if !m.legacy.reserve(c.signed(c.Members[2], recordOf(c.Members[2], "key"))) {
			t.Error("another author was refused")
		}
	})
	c.Run(2 * reservationTime)
	if l := c.Members[0].Machine(step.Ledger).(scripted).legacy; len(l.reservations)+len(l.reserved) > 0 {
		t.Errorf("%d reservations of %d authors are left", len(l.reservations), len(l.reserved))
	}
}

func TestAFloodOfSummariesIsCutOffAndHoldsUpNobodyElse(t *testing.T) {
	c := newCluster(t, 1, 3)
	c.putRecords(400)
	holder, liar, served := c.Members[0], c.Members[2], 0
	c.Filter = func(from, to *sim.Member, p step.Proto, _ []byte) bool {
		if from == holder && to == liar && p == step.Ledger {
			served++
		}
		return from != liar || p != step.Ledger
	}
	for range 20_000 {
		summary := &pb.Frame{Kind: &pb.Frame_Summary{Summary: &pb.Summary{Prefix: 1, YourPrefix: 1}}}
		holder.Tell(step.Ledger, step.Frame{From: liar.ID, Data: wire.Encode(summary)})
	}
	if c.do(c.Members[1], Put{Key: "new"}); served > 5000 {
		t.Errorf("%d summaries were served", served)
	}
}

func (c *cluster) version(liar *sim.Member, first *entry, n uint64) *entry {
	body := recordOf(liar, first.record.Key)
	body.GetRecord().Stamp += n
	return c.signed(liar, body).withCertificate(c.World.Cluster, first.signed.Certificate)
}

func TestPushesDoNotKeepRestartedHoldersFromVoting(t *testing.T) {
	c := newCluster(t, 1, 6)
	liar := c.Members[5]
	c.putRecords(1)
	own := c.propose(liar, recordSubject("own"), func(book) []*pb.Body { return []*pb.Body{recordOf(liar, "own")} })[0]
	var push func()
	n := uint64(0)
	push = func() {
		n++
		for _, m := range c.Members[:5] {
			hears(m, liar, &pb.Frame{Kind: &pb.Frame_Push{Push: &pb.Push{Prefix: 1, Entries: [][]byte{c.version(liar, own, n).encoded}}}})
		}
		c.After(2*time.Second, push)
	}
	push()
	for _, m := range c.Members[1:4] { // one at a time
		m.Restart()
		c.Run(time.Minute)
	}
	c.wantRecords(1)
}

func TestSummariesWithOneNumberDoNotPileUpTimers(t *testing.T) {
	c := newCluster(t, 1, 4)
	c.putRecords(1)
	holder := c.Members[1]
	liar := c.Members[3]
	c.Filter = func(from, to *sim.Member, p step.Proto, _ []byte) bool {
		return from != liar && to != liar || p != step.Ledger
	}
	for range 60 {
		for range 100 {
			hears(holder, liar, &pb.Frame{Kind: &pb.Frame_Summary{Summary: &pb.Summary{Session: 7, Prefix: 1, YourPrefix: 1}}})
		}
		c.Run(time.Second)
	}
	if n := len(inside(holder).timers); n > 1000 {
		t.Fatalf("%d timers after 6000 summaries in a minute", n)
	}
}

func TestRewritesUnderAnOldCertificateDoNotPileUpTasks(t *testing.T) {
	c := newCluster(t, 1, 6)
	liar, holder := c.Members[5], c.Members[4]
	own := c.propose(liar, recordSubject("own"), func(book) []*pb.Body { return []*pb.Body{recordOf(liar, "own")} })[0]
	c.addReplicas(4)
	c.Filter = func(_, to *sim.Member, p step.Proto, _ []byte) bool { return to != liar || p != step.Ledger }
	var sizes []int
	for n := range uint64(15_000) {
		hears(holder, liar, &pb.Frame{Kind: &pb.Frame_Ask{Ask: &pb.Ask{Subject: own.subject[:], Entry: c.version(liar, own, n).encoded}}})
		if c.Run(time.Second / 1500); n%3000 == 2999 {
			sizes = append(sizes, len(inside(holder).settler.queue))
		}
	}
	if slices.Max(sizes) > 1 {
		t.Fatalf("tasks every 2 s, for %d stored entry: %v", len(inside(holder).holder.store.byID), sizes)
	}
}
