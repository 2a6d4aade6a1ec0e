package ledger

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/notary"
)

func inside(m *sim.Member) *Machine { return m.Machine(step.Ledger).(scripted).Machine }

func decoded(p step.Proto, data []byte) *pb.Frame {
	frame := &pb.Frame{}
	if p == step.Ledger {
		wire.Decode(data, frame)
	}
	return frame
}

func hears(to, from *sim.Member, frame *pb.Frame) {
	to.Tell(step.Ledger, step.Frame{From: from.ID, Data: wire.Encode(frame)})
}

// addReplicas makes the first n members replicas, one epoch at a time.
func (c *cluster) addReplicas(n int) (r step.Replicas) {
	var set []member.ID
	for _, m := range c.Members[:n] {
		set = append(set, m.ID)
		r.Sets = append(r.Sets, slices.Clone(set))
		for _, m := range c.Members {
			m.Tell(step.Ledger, step.Replicas{Sets: slices.Clone(r.Sets)})
		}
		c.Run(3 * time.Second)
	}
	return r
}

func (c *cluster) openAt(floor uint64, name string, owner *sim.Member, credit uint64) {
	open, err := NewOpenWithFloor(c.World.Cluster, c.Authority, name, owner.ID, credit, floor)
	c.must(err)
	c.do(c.Members[1], open)
}

func (c *cluster) bookOf(name string) (b book) {
	c.Members[1].Call(step.Ledger, func(m *Machine) { m.poll(accountSubject(name), nil, func(p *poll, _ bool) { b = p.book }) })
	c.Run(time.Second)
	return b
}

func (c *cluster) foundersWord(phase notary.Phase, claim notary.Claim) *pb.Certificate {
	b := claim.Ballot(0, 0)
	return &pb.Certificate{Ballot: b, Signers: []byte{0}, Signatures: notary.Sign(c.Members[0].Identity(), phase, b)}
}

// certifyOn has liar propose e with a lock as its justification.
func (c *cluster) certifyOn(liar *sim.Member, e *entry, lock *pb.Lock) (certified *entry) {
	liar.Call(step.Ledger, func(m *Machine) {
		p := notary.NewProposer(m.env.Cluster, e.claim(), e.encoded)
		p.Confirm(lock.Prepared, lock.Entry)
		m.decide(p, e, func(v verdict) { certified = v.certified })
	})
	c.Run(2 * pollTime)
	return certified
}

func TestTheFounderCannotOverdrawAnAccountOpenedUnderFourReplicas(t *testing.T) {
	c := newCluster(t, 1, 7)
	founder := c.Members[0]
	c.addReplicas(4)
	c.openAt(4, "a", founder, 10)
	c.openAt(4, "b", c.Members[5], 0)
	e := c.signed(founder, c.payment(c.bookOf("a"), "b", 1, func(t *pb.Transfer) { t.Amount, t.Total, t.Spent = 1e6, 1e6, 1e6 }))
	if e = c.certifyOn(founder, e, &pb.Lock{Prepared: c.foundersWord(notary.Prepare, e.claim()), Entry: e.bare()}); e != nil {
		c.stores(founder, e.side(c.World.Cluster, true))
	}
	c.wantBalances(map[string]uint64{"b": 0})
}

func TestTheFounderCannotUseUpAnothersShareOfKeys(t *testing.T) {
	c := newCluster(t, 1, 7)
	founder, victim := c.Members[0], c.Members[5]
	c.addReplicas(4)
	claim := notary.Claim{Subject: recordSubject("never proposed"), Value: victim.ID}
	hears(c.Members[1], founder, &pb.Frame{Kind: &pb.Frame_Prepare{Prepare: &pb.Prepare{
		Ballot: claim.Ballot(3, 0), Justification: c.foundersWord(notary.Prepare, claim)}}})
	if c.Run(time.Second); inside(c.Members[1]).replica.registry.Row(claim.Subject[:]).Author != nil {
		t.Fatal("a row counts toward the share of a member that signed nothing")
	}
}

func TestACreditShownOnlyToItsPayeeDoesNotFreezeTheAccount(t *testing.T) {
	c := newCluster(t, 1, 6)
	liar, honest := c.Members[4], c.Members[5]
	c.openAt(1, "a", liar, 10)
	c.openAt(1, "b", honest, 5)
	c.openAt(1, "c", honest, 0)
	credit := c.pay(liar, "b", 10)[0].side(c.World.Cluster, true)
	c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
		if ask := decoded(p, data).GetAsk(); ask != nil && from == honest && to == liar && subject(ask.Subject) == credit.subject {
			hears(honest, liar, &pb.Frame{Kind: &pb.Frame_Reply{Reply: &pb.Reply{Poll: ask.Poll, Votes: 7, Entries: [][]byte{credit.encoded}}}})
			return false
		}
		return true
	}
	_, _ = c.wait(honest.Call(step.Ledger, Transfer{From: "b", To: "c", Amount: 12})) // it may miss the liar's reply
	c.Filter = nil
	liar.Crash()
	honest.Restart()
	c.Run(2 * time.Minute)
	c.do(honest, Transfer{From: "b", To: "c", Amount: 1})
}

func TestAQuickRefusalDoesNotShutOutASlowReplica(t *testing.T) {
	c := newCluster(t, 1, 8)
	c.addReplicas(4)
	liar := c.Members[2]
	slow := c.Members[3]
	c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
		frame := decoded(p, data)
		if from == slow && frame.GetVote() != nil {
			c.After(400*time.Millisecond, func() { hears(to, slow, frame) })
			return false
		}
		request := frame.GetPrepare().GetRequest() | frame.GetCommit().GetRequest()
		if to == liar && request != 0 {
			hears(from, liar, &pb.Frame{Kind: &pb.Frame_Vote{Vote: &pb.Vote{Request: request}}})
		}
		return to != liar || request == 0
	}
	c.do(c.Members[6], Put{Key: "new"})
}

func TestPaddedCopiesDoNotHideCredits(t *testing.T) {
	const payers = 80
	c := newCluster(t, 1, 5)
	liar, honest := c.Members[4], c.Members[3]
	c.openAt(1, "b", honest, 0)
	for i := range payers {
		c.openAt(1, fmt.Sprint("p", i), honest, 1)
		c.do(honest, Transfer{From: fmt.Sprint("p", i), To: "b", Amount: 1})
	}
	c.wantBalances(map[string]uint64{"b": payers})
	c.addReplicas(2) // a later certificate replaces what the holders have
	for _, e := range c.bookOf("b").entries() {
		if e.transfer == nil {
			continue
		}
		liar.Call(step.Ledger, func(m *Machine) {
			m.decide(notary.NewProposer(m.env.Cluster, e.claim(), e.encoded), e, func(v verdict) {
				if v.certified != nil {
					padded := protowire.AppendTag(slices.Clone(v.certified.encoded), 99, protowire.BytesType)
					padded = protowire.AppendBytes(padded, make([]byte, maxEntryBytes-len(padded)-2))
					m.poll(e.subject, parseEntry(m.env.Cluster, padded), func(*poll, bool) {})
				}
			})
		})
		c.Run(200 * time.Millisecond)
	}
	liar.Crash()
	c.Run(time.Minute)
	c.wantBalances(map[string]uint64{"b": payers})
}

// The payer's transfer was prepared, and then the payer lost its disk.
func TestAJustifiedProxyCannotUseUpAPayersRounds(t *testing.T) {
	c := newCluster(t, 1, 7)
	replicas := c.addReplicas(4)
	liar, payer := c.Members[2], c.Members[5]
	c.openAt(4, "a", payer, 10)
	c.openAt(4, "b", payer, 0)
	var lock *pb.Lock
	c.Filter = func(_, to *sim.Member, p step.Proto, data []byte) bool {
		commit := decoded(p, data).GetCommit()
		if commit != nil && to == liar {
			lock = commit.Lock
		}
		return commit == nil
	}
	payer.Call(step.Ledger, Transfer{From: "a", To: "b", Amount: 1})
	c.RunUntil(time.Second, func() bool { return lock != nil })
	payer.Restore(nil)
	c.Run(time.Second)
	c.Filter = func(_, to *sim.Member, p step.Proto, _ []byte) bool { return to != liar || p != step.Ledger }
	claim, _ := notary.ClaimOf(lock.Prepared.Ballot)
	for _, m := range c.Members[:4] {
		hears(m, liar, &pb.Frame{Kind: &pb.Frame_Prepare{Prepare: &pb.Prepare{
			Ballot: claim.Ballot(3, math.MaxUint64), Entry: lock.Entry, Justification: lock.Prepared}}})
	}
	payer.Restart()
	c.Run(30 * time.Second)
	payer.Tell(step.Ledger, replicas)
	payer.Call(step.Ledger, Transfer{From: "a", To: "b", Amount: 2})
	c.Run(5 * time.Minute)
	c.do(payer, Transfer{From: "a", To: "b", Amount: 3})
}

// The founder keeps a proposal that the payer has lost with its disk, and files it as a reservation.
func TestAReservationWithATooOldCertificateDoesNotFreezeItsPayer(t *testing.T) {
	c := newCluster(t, 1, 7)
	c.addReplicas(4)
	founder, payer := c.Members[0], c.Members[5]
	c.openAt(4, "a", payer, 10)
	c.openAt(4, "b", payer, 0)
	lost := c.signed(payer, c.payment(c.bookOf("a"), "b", 1, func(t *pb.Transfer) { t.Run = 1 }))
	c.stores(founder, lost.withCertificate(c.World.Cluster, c.foundersWord(notary.Commit, lost.claim())))
	c.do(payer, Transfer{From: "a", To: "b", Amount: 2})
}

// Replica 1 lies, 2 loses its data, and 3 missed the first transfer. 0 is cut off for a while.
func TestALiarAndALossOfDataDoNotSpendANumberTwice(t *testing.T) {
	c := newCluster(t, 1, 8)
	replicas := c.addReplicas(4)
	liar, wiped := c.Members[1], c.Members[2]
	c.openAt(4, "a", liar, 10)
	c.openAt(4, "b", liar, 0)
	c.openAt(4, "c", liar, 0)
	without := func(m *sim.Member) {
		c.Filter = func(from, to *sim.Member, p step.Proto, _ []byte) bool {
			return p != step.Ledger || from != m && to != m
		}
	}
	without(c.Members[3])
	first := c.pay(liar, "b", 10)
	about := accountSubject("a")
	liar.Call(step.Ledger, func(m *Machine) { m.out.Delete(append([]byte{notary.KeyRow}, about[:]...)) })
	without(c.Members[0])
	wiped.LoseData(nil)
	wiped.Restart()
	wiped.Tell(step.Ledger, replicas)
	c.Run(30 * time.Second)
	second := c.pay(liar, "c", 10)
	c.Filter = nil
	if len(first)+len(second) > 1 {
		c.stores(liar, first[0].side(c.World.Cluster, true))
		c.stores(liar, second[0].side(c.World.Cluster, true))
		t.Fatalf("10 were issued: %+v, %+v", c.do(c.Any(), Balance{"b"}), c.do(c.Any(), Balance{"c"}))
	}
}

// No replica lies. The heir ran an earlier release once, and never gets the founder's locks.
func TestAnUpgradedMemberDoesNotVoteWithoutTheLocks(t *testing.T) {
	c := newCluster(t, 1, 6)
	founder, heir, liar := c.Members[0], c.Members[1], c.Members[5]
	heir.Call(step.Ledger, func(m *Machine) { m.out.Delete([]byte{notary.KeyCoverage}) })
	c.Run(time.Second)
	heir.Restart()
	c.Run(30 * time.Second)
	c.openThree(liar)
	first := c.pay(liar, "b", 10)
	c.Filter = func(from, _ *sim.Member, p step.Proto, _ []byte) bool { return p != step.Ledger || from != founder }
	for _, m := range c.Members {
		m.Tell(step.Ledger, step.Replicas{Sets: [][]member.ID{{founder.ID}, {founder.ID, heir.ID}, {heir.ID}}})
	}
	c.Run(30 * time.Second)
	if second := c.pay(liar, "c", 10); len(first) != 1 || len(second) != 0 {
		t.Fatalf("%d and %d were certified", len(first), len(second))
	}
}
