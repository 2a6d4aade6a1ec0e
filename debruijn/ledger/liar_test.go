package ledger

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/notary"
)

// scripted lets a test act with a member's key and connections.
type scripted struct{ *Machine }

func (s scripted) Step(now time.Duration, event step.Event, out *step.Output) {
	s.Machine.Step(now, event, out)
	call, _ := event.(step.Call)
	if script, ok := call.Command.(func(*Machine)); ok {
		script(s.Machine)
	}
}

// propose has liar sign the bodies that forge makes from a subject's book, and put them all
// to the replicas at once. It returns those that were certified, and stores none.
func (c *cluster) propose(liar *sim.Member, about subject, forge func(book) []*pb.Body) (certified []*entry) {
	liar.Call(step.Ledger, func(m *Machine) {
		m.poll(about, nil, func(p *poll, _ bool) {
			for _, body := range forge(p.book) {
				o := &operation{entry: m.sign(body)}
				m.decide(o.proposerFor(m.env.Cluster), o.entry, func(v verdict) {
					if v.certified != nil {
						certified = append(certified, v.certified)
					}
				})
			}
		})
	})
	c.Run(2 * pollTime)
	return certified
}

// stores reports whether a quorum of holders takes an entry from a member.
func (c *cluster) stores(from *sim.Member, e *entry) (stored bool) {
	from.Call(step.Ledger, func(m *Machine) { m.poll(e.subject, e, func(_ *poll, ok bool) { stored = ok }) })
	c.Run(pollTime)
	return stored
}

func (c *cluster) payment(b book, to string, amount uint64, edit func(*pb.Transfer)) *pb.Body {
	t, err := b.next(to, amount)
	c.must(err)
	edit(t)
	return &pb.Body{Kind: &pb.Body_Transfer{Transfer: t}}
}

func (c *cluster) pay(payer *sim.Member, to string, amount uint64) []*entry {
	return c.propose(payer, accountSubject("a"), func(b book) []*pb.Body { return []*pb.Body{c.payment(b, to, amount, func(*pb.Transfer) {})} })
}

func (c *cluster) openThree(owner *sim.Member) {
	c.do(c.Members[0], c.opening("a", owner, 10))
	c.do(c.Members[0], c.opening("b", owner, 0))
	c.do(c.Members[0], c.opening("c", owner, 0))
}

// The holders never see the first transfer, so only the replica's lock stands in the way.
func TestALyingPayerCannotSpendANumberTwice(t *testing.T) {
	c := newCluster(t, 1, 10)
	c.openThree(c.Members[5])
	if first, second := c.pay(c.Members[5], "b", 10), c.pay(c.Members[5], "c", 10); len(first) != 1 || len(second) != 0 {
		t.Fatalf("%d and %d were certified", len(first), len(second))
	}
}

func TestACreditThatIsStoredAloneBringsItsDebit(t *testing.T) {
	c := newCluster(t, 1, 10)
	liar := c.Members[5]
	c.openThree(liar)
	credit := c.pay(liar, "b", 10)[0].side(c.World.Cluster, true)
	c.stores(liar, credit)
	liar.Call(step.Ledger, func(m *Machine) {
		m.poll(credit.subject, nil, func(p *poll, _ bool) { m.writer.tellSettled(credit, p) })
	})
	c.Run(time.Second)
	liar.Crash()
	c.Run(30 * time.Second)
	c.wantBalances(map[string]uint64{"a": 0, "b": 10})
}

// If the next payment were certified on the liar's word alone, it could withhold the first for good.
func TestAPaymentThatOnlyItsPayerHoldsIsSpreadBeforeTheNext(t *testing.T) {
	c := newCluster(t, 1, 3)
	liar := c.Members[1]
	c.openThree(liar)
	first := c.pay(liar, "b", 4)[0]
	liar.Call(step.Ledger, func(m *Machine) { m.holder.store.merge(first, m.out) })
	c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
		frame := decoded(p, data)
		return frame.GetOffer() == nil && (from != c.Members[2] || frame.GetReply() == nil)
	}
	second := c.pay(liar, "c", 6)
	c.stores(liar, second[0])
	liar.Crash()
	c.Filter = nil
	c.Run(30 * time.Second)
	c.wantBalances(map[string]uint64{"a": 0, "b": 4, "c": 6})
}

func TestReplicasRefuseAFalseTransfer(t *testing.T) {
	c := newCluster(t, 1, 10)
	c.openThree(c.Members[5])
	for name, edit := range map[string]func(*pb.Transfer){
		"an overdraft":     func(t *pb.Transfer) { t.Amount, t.Total, t.Spent = 11, 11, 11 },
		"a swollen total":  func(t *pb.Transfer) { t.Total, t.Spent = 9, 9 },
		"a skipped number": func(t *pb.Transfer) { t.Number++ },
		"an unknown payee": func(t *pb.Transfer) { t.To = "nobody" },
	} {
		if len(c.propose(c.Members[5], accountSubject("a"), func(b book) []*pb.Body { return []*pb.Body{c.payment(b, "b", 2, edit)} })) > 0 {
			t.Errorf("%s was certified", name)
		}
	}
	if len(c.pay(c.Members[5], "b", 2)) != 1 {
		t.Error("a true one was refused")
	}
}

func (c *cluster) signed(author *sim.Member, body *pb.Body, witnesses ...*sim.Member) *entry {
	e := &pb.Entry{Body: wire.Encode(body)}
	Sign(author.Identity(), e)
	for _, w := range witnesses {
		e.Witnesses = append(e.Witnesses, Witness(w.Identity(), e))
	}
	return parseEntry(c.World.Cluster, wire.Encode(e))
}

func recordOf(owner *sim.Member, key string) *pb.Body {
	return &pb.Body{Kind: &pb.Body_Record{Record: &pb.Record{Key: key, Owner: owner.ID[:], Version: 9, Stamp: 1 << 60}}}
}

func TestALiarCannotTakeAKey(t *testing.T) {
	c := newCluster(t, 1, 10)
	owner, liar, founder := c.Members[1], c.Members[2], c.Members[0]
	c.do(owner, Put{Key: "key0", Value: []byte("value0")})
	body := recordOf(liar, "key0")
	if len(c.propose(liar, recordSubject("key0"), func(book) []*pb.Body { return []*pb.Body{body} })) > 0 {
		t.Fatal("a second owner was certified")
	}
	elsewhere := c.propose(liar, recordSubject("other"), func(book) []*pb.Body { return []*pb.Body{recordOf(liar, "other")} })[0]
	own := c.signed(liar, body).claim().Ballot(0, 0)
	for name, e := range map[string]*entry{
		"its own word, twice":       c.signed(liar, body, liar, liar),
		"the founder as a witness":  c.signed(liar, body, founder),
		"another key's certificate": c.signed(liar, body).withCertificate(c.World.Cluster, elsewhere.signed.Certificate),
		"its own vote": c.signed(liar, body).withCertificate(c.World.Cluster,
			&pb.Certificate{Ballot: own, Signers: []byte{0}, Signatures: notary.Sign(liar.Identity(), notary.Commit, own)}),
		"a prepare certificate": c.signed(liar, body).withCertificate(c.World.Cluster,
			&pb.Certificate{Ballot: own, Signers: []byte{0}, Signatures: notary.Sign(founder.Identity(), notary.Prepare, own)}),
	} {
		if c.stores(liar, e) {
			t.Errorf("the holders stored it on %s", name)
		}
	}
	c.wantRecords(1)
}

func TestWitnessesCannotCertifyATransferFromAnAccountWithAFloor(t *testing.T) {
	c := newCluster(t, 1, 4)
	c.openThree(c.Members[0])
	var body *pb.Body
	c.propose(c.Members[0], accountSubject("a"), func(b book) []*pb.Body {
		body = c.payment(b, "b", 10, func(*pb.Transfer) {})
		return nil
	})
	c.stores(c.Members[0], c.signed(c.Members[0], body, c.Members[0]).side(c.World.Cluster, true))
	c.Run(30 * time.Second)
	c.wantBalances(map[string]uint64{"a": 10, "b": 0})
}

// FuzzFrame gives a holder and a replica any frame. If it parses as a body, the sender signs
// and proposes it too, which takes it past the signature checks.
func FuzzFrame(f *testing.F) {
	c := newCluster(f, 1, 3)
	kinds := map[byte]int{}
	c.Filter = func(_, _ *sim.Member, proto step.Proto, data []byte) bool {
		if proto == step.Ledger && kinds[data[0]] < 8 {
			kinds[data[0]]++
			f.Add(data)
		}
		return true
	}
	c.do(c.Members[1], Put{"key0", []byte("value0")})
	c.openThree(c.Members[1])
	c.do(c.Members[1], Transfer{From: "a", To: "b", Amount: 1})
	c.must(c.Grow(1))
	c.Filter = nil
	f.Add(wire.Encode(&pb.Frame{Kind: &pb.Frame_Fetch{Fetch: &pb.Fetch{}}}))
	c.propose(c.Members[1], accountSubject("a"), func(b book) []*pb.Body {
		f.Add(wire.Encode(c.payment(b, "c", 1, func(*pb.Transfer) {})))
		return nil
	})
	f.Fuzz(func(t *testing.T, data []byte) {
		// Each input gets a cluster of its own, so that a failure replays from that input alone.
		c := newCluster(t, 1, 3)
		from, to := c.Members[1], c.Members[0]
		c.do(to, Put{"kept", []byte("true")})
		c.openThree(from)
		signed := wire.Encode(&pb.Entry{Body: data, Signature: from.Identity().Sign(kindEntry, data)})
		endorse := wire.Encode(&pb.Frame{Kind: &pb.Frame_Endorse{Endorse: &pb.Endorse{Entry: signed, Credential: from.Identity().Credential}}})
		to.Tell(step.Ledger, step.Frame{From: from.ID, Data: data})
		to.Tell(step.Ledger, step.Frame{From: from.ID, Data: endorse})
		_, _, _ = DoubleSpend(c.World.Cluster, signed, data)
		c.Run(50 * time.Millisecond)
		if got := c.do(c.Members[2], Get{Key: "kept"}).(Record); string(got.Value) != "true" || got.Owner != to.ID {
			t.Errorf("another member's record has become %+v", got)
		}
	})
}
