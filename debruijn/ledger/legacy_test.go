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

// inherit restarts every member with only what an earlier release stored: the entries, each
// under "e", its subject and its slot, and the mark of an earlier start.
func (c *cluster) inherit(entries ...*entry) {
	for _, m := range c.Members {
		m.Call(step.Ledger, func(m *Machine) {
			m.out.DeleteRange([]byte{0}, []byte{0xff})
			m.out.Put([]byte("s"), nil)
			for _, e := range entries {
				m.out.Put(append(append([]byte("e"), e.subject[:]...), e.slot...), e.encoded)
			}
		})
	}
	c.Run(time.Second)
	for _, m := range c.Members {
		m.Restart()
	}
}

// The earlier release has stored a debit, and lost its credit in a power cut.
func TestEntriesOfAnEarlierReleaseOpenWholeAndGoOn(t *testing.T) {
	c := newCluster(t, 1, 8)
	owner, witness, rival := c.Members[5], c.Members[6], c.Members[7]
	b := book{}
	var openings []*entry
	for _, name := range []string{"a", "b"} {
		open, err := NewOpenWithFloor(c.World.Cluster, c.Authority, name, owner.ID, 10, 0)
		c.must(err)
		openings = append(openings, parseEntry(c.World.Cluster, open.opening))
	}
	b.merge(openings[0])
	body := c.payment(b, "b", 3, func(*pb.Transfer) {})
	record := c.signed(owner, recordOf(owner, "key"), owner, witness)
	c.inherit(record, openings[0], openings[1], c.signed(owner, body, owner, witness))
	c.Run(time.Minute)
	c.wantBalances(map[string]uint64{"a": 7, "b": 13})
	for about, number := range map[subject]uint64{record.subject: 0, accountSubject("a"): 2, accountSubject("b"): 1} {
		if lock := notary.Locked(inside(c.Members[0]).replica.registry.Row(about[:])); lock == nil || lock.Number != number {
			t.Errorf("the replica holds %v for place %d", lock, number)
		}
	}
	c.refuses(rival, Put{Key: "key"}, ErrNotOwner)
	if got := c.do(owner, Put{Key: "key"}).(Record); got.Version != 10 {
		t.Errorf("got %+v", got)
	}
	if got := c.do(owner, Transfer{From: "a", To: "b", Amount: 1}).(Transfer); got.Number != 2 {
		t.Errorf("got %+v", got)
	}
}

// witnessed reports whether a member signs for an author's proposal, as for an earlier release.
func (c *cluster) witnessed(author, witness *sim.Member, e *entry) (signed bool) {
	c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
		signed = signed || from == witness && decoded(p, data).GetEndorsed().GetWitness() != nil
		return true
	}
	hears(witness, author, &pb.Frame{Kind: &pb.Frame_Endorse{Endorse: &pb.Endorse{Entry: e.encoded, Credential: author.Identity().Credential}}})
	c.Run(2 * reservationTime)
	c.Filter = nil
	return signed
}

// No holder ever sees either record, and their reservations lapse in between.
func TestAnUpgradedWitnessSignsOnlyWhatTheReplicasCertify(t *testing.T) {
	c := newCluster(t, 1, 5)
	first, second := c.Members[1], c.Members[2]
	if !c.witnessed(first, c.Members[3], c.signed(first, recordOf(first, "key"))) {
		t.Error("a free key was refused")
	}
	if c.witnessed(second, c.Members[4], c.signed(second, recordOf(second, "key"))) {
		t.Error("a second owner was witnessed")
	}
}

// With four replicas, the founder's signature is no longer enough for a key.
func TestARecordOnTheFoundersWordAloneIsConfirmedBeforeItIsBelieved(t *testing.T) {
	c := newCluster(t, 1, 7)
	c.addReplicas(4)
	founder, owner := c.Members[0], c.Members[5]
	c.propose(owner, recordSubject("key"), func(book) []*pb.Body { return []*pb.Body{recordOf(owner, "key")} })
	forged := c.signed(founder, recordOf(founder, "key"), founder)
	for _, m := range c.Members {
		hears(m, founder, &pb.Frame{Kind: &pb.Frame_Ask{Ask: &pb.Ask{Subject: forged.subject[:], Entry: wire.Encode(forged.signed)}}})
	}
	read := c.Members[6].Call(step.Ledger, Get{Key: "key"})
	c.Run(time.Second)
	c.do(owner, Put{Key: "key"})
	if got, err := c.wait(read); err != nil || got.(Record).Owner != owner.ID {
		t.Errorf("got %+v, %v", got, err)
	}
}
