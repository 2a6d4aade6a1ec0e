package ledger

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
)

// scripted lets a test act with a member's key and connections.
type scripted struct{ *Machine }

func (s scripted) Step(now time.Duration, event step.Event, out *step.Output) {
	s.Machine.Step(now, event, out)
	if script, ok := event.(func(*Machine)); ok {
		script(s.Machine)
	}
}

// propose has liar sign the bodies that forge makes from a subject's book, seek
// witnesses for all at once, and commit what it can. It returns how many were
// certified.
func (c *cluster) propose(liar *sim.Member, about subject, forge func(book) []*pb.Body) (certified int) {
	liar.Tell(step.Ledger, func(m *Machine) {
		m.poll(about, nil, func(p *poll, _ bool) {
			for _, body := range forge(p.book) {
				m.certify(m.sign(body), p.holders, func(e *entry) {
					if e != nil {
						certified++
						m.commit(&operation{entry: e, attempt: func() {}}, func() {})
					}
				})
			}
		})
	})
	c.Run(2 * pollTime)
	return certified
}

func (c *cluster) payment(b book, to string, amount uint64, edit func(*pb.Transfer)) *pb.Body {
	t, err := b.next(to, amount)
	c.must(err)
	edit(t)
	return &pb.Body{Kind: &pb.Body_Transfer{Transfer: t}}
}

func (c *cluster) openThree(owner *sim.Member) {
	c.do(c.Members[0], c.opening("a", owner, 10))
	c.do(c.Members[0], c.opening("b", owner, 0))
	c.do(c.Members[0], c.opening("c", owner, 0))
}

func TestALyingPayerCannotSpendANumberTwice(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed, 20, nil)
		c.openThree(c.Members[5])
		certified := c.propose(c.Members[5], accountSubject("a"), func(b book) []*pb.Body {
			return []*pb.Body{c.payment(b, "b", 10, func(*pb.Transfer) {}), c.payment(b, "c", 10, func(*pb.Transfer) {})}
		})
		if certified > 1 {
			t.Fatal("both were certified")
		}
		c.wantBalances(map[string]uint64{"a": uint64(10 - 10*certified)})
	})
}

func TestWitnessesRefuseAFalseTransfer(t *testing.T) {
	for name, edit := range map[string]func(*pb.Transfer){
		"an overdraft":     func(t *pb.Transfer) { t.Amount, t.Total, t.Spent = 11, 11, 11 },
		"a swollen total":  func(t *pb.Transfer) { t.Total, t.Spent = 9, 9 },
		"a skipped number": func(t *pb.Transfer) { t.Number++ },
		"an unknown payee": func(t *pb.Transfer) { t.To = "nobody" },
	} {
		c := newCluster(t, 1, 10, nil)
		c.openThree(c.Members[5])
		if c.propose(c.Members[5], accountSubject("a"), func(b book) []*pb.Body { return []*pb.Body{c.payment(b, "b", 1, edit)} }) > 0 {
			t.Errorf("%s was certified", name)
		}
		c.wantBalances(map[string]uint64{"a": 10, "b": 0})
	}
}

func TestALiarCannotTakeAKeyOrBeItsOwnWitnesses(t *testing.T) {
	c := newCluster(t, 1, 10, nil)
	c.putRecords(1)
	owner := c.do(c.Any(), Get{"key0"}).(Record).Owner
	for _, liar := range c.Members[1:] {
		if liar.ID == owner {
			continue
		}
		body := &pb.Body{Kind: &pb.Body_Record{Record: &pb.Record{Key: "key0", Owner: liar.ID[:], Version: 9, Stamp: 1 << 60}}}
		if c.propose(liar, recordSubject("key0"), func(book) []*pb.Body { return []*pb.Body{body} }) > 0 {
			t.Fatal("a second owner was certified")
		}
		liar.Tell(step.Ledger, func(m *Machine) {
			e := m.sign(body)
			w := &pb.Witness{Id: liar.ID[:], Credential: m.env.Credential, Signature: m.env.Sign(kindWitness, e.signed.Body)}
			m.poll(e.subject, e.refiled(m.env.Cluster, []*pb.Witness{w, w}, false), func(_ *poll, stored bool) {
				if stored {
					t.Error("the holders stored it")
				}
			})
		})
		c.Run(pollTime)
	}
	c.wantRecords(1)
}

func TestAHolderKeepsOnlySoManyRecordsOfOneOwner(t *testing.T) {
	c := newCluster(t, 1, 2, nil)
	owner := c.Members[0]
	c.do(owner, Put{Key: "first"})
	for _, m := range c.Members {
		m.Tell(step.Ledger, func(m *Machine) { m.store.counts[owner.ID] += MaxRecords - 2 })
	}
	c.do(owner, Put{Key: "last"})
	c.refuses(owner, Put{Key: "one more"}, ErrLimit)
	body := &pb.Body{Kind: &pb.Body_Record{Record: &pb.Record{Key: "one more", Owner: owner.ID[:]}}}
	if c.propose(owner, recordSubject("one more"), func(book) []*pb.Body { return []*pb.Body{body} }) > 0 {
		t.Error("an owner that ignores the limit got past it")
	}
	c.do(owner, Put{Key: "first", Value: []byte("again")})
	c.do(c.Members[1], Put{Key: "one more"})
}

// FuzzFrame gives a holder any frame. If it parses as a body, the sender signs
// it too, which takes it past the signature checks.
func FuzzFrame(f *testing.F) {
	c := newCluster(f, 1, 3, nil)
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
	c.propose(c.Members[1], accountSubject("a"), func(b book) []*pb.Body {
		f.Add(wire.Encode(c.payment(b, "c", 1, func(*pb.Transfer) {})))
		return nil
	})
	f.Fuzz(func(_ *testing.T, data []byte) {
		from, to := c.Members[1], c.Members[2]
		signed := wire.Encode(&pb.Entry{Body: data, Signature: from.Identity().Sign(kindEntry, data)})
		endorse := wire.Encode(&pb.Frame{Kind: &pb.Frame_Endorse{Endorse: &pb.Endorse{Entry: signed, Credential: from.Identity().Credential}}})
		to.Tell(step.Ledger, step.Frame{From: from.ID, Data: data})
		to.Tell(step.Ledger, step.Frame{From: from.ID, Data: endorse})
		c.Run(50 * time.Millisecond)
	})
}
