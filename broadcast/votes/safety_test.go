package votes_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/votespb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// One frame brings a member three votes. If it has not opened the generation, the
// first of them takes a path of its own.
func TestOnlyTrueVotesOfDistinctReplicasMakeAQuorum(t *testing.T) {
	for name, test := range map[string]struct {
		replicas, signers [3]int
		quorum            bool
	}{
		"three true votes": {[3]int{0, 1, 2}, [3]int{0, 1, 2}, true},
		"the first forged": {[3]int{0, 1, 2}, [3]int{3, 1, 2}, false},
		"the last forged":  {[3]int{0, 1, 2}, [3]int{0, 1, 3}, false},
		"one vote twice":   {[3]int{0, 1, 1}, [3]int{0, 1, 1}, false},
	} {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: graph.Complete(5), mode: all(votes.Forward)})
		g := question(1, votes.Prepare)
		entry := &votespb.Entry{Name: 2, Proposal: &votespb.Proposal{Seq: g.Seq, Digest: g.Digest[:]}}
		for i, replica := range test.replicas {
			vote := c.vote(c.Members[test.signers[i]], g)
			entry.Votes = append(append(entry.Votes, byte(replica)), vote.Signature[:]...)
		}
		frame := wire.Encode(&votespb.Frame{Entries: []*votespb.Entry{entry}})
		c.Members[4].Tell(step.Votes, step.Frame{From: c.Members[3].ID, Data: frame})
		c.Run(time.Second)
		if _, told := c.told[4][g]; told != test.quorum {
			t.Errorf("%s: a quorum was told: %v", name, told)
		}
	}
}

// Two votes come plain. The third comes as a coded packet that mixes in nothing else.
func TestADecodedVoteIsVerified(t *testing.T) {
	for signer, quorum := range map[int]bool{2: true, 3: false} {
		c := newCluster(t, setup{Config: sim.Config{Replicas: 4}, links: graph.Complete(5), mode: all(votes.Coded)})
		g := question(1, votes.Prepare)
		entry := &votespb.Entry{Name: 2, Proposal: &votespb.Proposal{Seq: g.Seq, Digest: g.Digest[:]}}
		for replica := range 2 {
			vote := c.vote(c.Members[replica], g)
			entry.Votes = append(append(entry.Votes, byte(replica)), vote.Signature[:]...)
		}
		third := c.vote(c.Members[signer], g)
		entry.Columns, entry.Packets = []byte{1 << 2}, append([]byte{1}, third.Signature[:]...)
		frame := wire.Encode(&votespb.Frame{Entries: []*votespb.Entry{entry}})
		c.Members[4].Tell(step.Votes, step.Frame{From: c.Members[3].ID, Data: frame})
		c.Run(time.Second)
		if _, told := c.told[4][g]; told != quorum {
			t.Errorf("with replica 2's vote signed by replica %d, a quorum was told: %v", signer, told)
		}
	}
}

// Otherwise a prepare could pass for a commit, or a vote of one view for one of another.
func TestAVoteSignsEveryPartOfItsGeneration(t *testing.T) {
	seen := map[string]bool{}
	for _, g := range []votes.Generation{{}, {Epoch: 1}, {View: 1}, {Seq: 1}, {Phase: votes.Commit}, {Digest: [32]byte{1}}} {
		if seen[string(g.Statement())] {
			t.Errorf("another generation has the statement of %+v", g)
		}
		seen[string(g.Statement())] = true
	}
}
