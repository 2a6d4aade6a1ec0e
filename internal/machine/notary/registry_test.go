package notary

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// rows is a replica's disk.
type rows struct {
	step.Store
	values map[string][]byte
}

func (r rows) Get(key []byte) ([]byte, bool) {
	value, ok := r.values[string(key)]
	return value, ok
}

func (rows) Scan(_, _ []byte, _ func(key, value []byte) bool) {}

type replica struct {
	*Registry
	disk rows
}

func (r replica) step(do func(out *step.Output) *pb.Vote) *pb.Vote {
	var out step.Output
	vote := do(&out)
	for _, w := range out.Writes {
		r.disk.values[string(w.Key)] = w.Value
	}
	return vote
}

func newReplicas(n int) (c *member.Cluster, replicas []replica) {
	w := sim.New(sim.Config{Replicas: n})
	for i := range n {
		disk := rows{values: map[string][]byte{}}
		replicas = append(replicas, replica{NewRegistry(step.Env{Identity: member.Certify(w.Cluster, w.Authority, sim.Key(i)), Store: disk}), disk})
	}
	return w.Cluster, replicas
}

// Three honest replicas get any ballots, in any order, from proposers that show whichever
// prepare certificates they like. The fourth votes for everything, so two honest votes make
// a quorum.
func TestNoTwoValuesAreCommittedForOnePlace(t *testing.T) {
	type vote struct {
		claim Claim
		round uint64
		phase Phase
	}
	decisions := 0
	for seed := range uint64(400) {
		dice := rand.New(rand.NewPCG(seed, 0))
		_, replicas := newReplicas(3)
		voters, decided := map[vote][]int{}, map[uint64][32]byte{}
		var prepared []*pb.Certificate
		for range 60 {
			i := dice.IntN(len(replicas))
			r, v := replicas[i], vote{Claim{Number: 1 + uint64(dice.IntN(12)/11), Value: [32]byte{byte(dice.IntN(2))}}, dice.Uint64N(4), Prepare}
			var shown *pb.Certificate
			if len(prepared) > 0 && dice.IntN(3) > 0 {
				shown = prepared[dice.IntN(len(prepared))]
				if v.claim, _ = ClaimOf(shown.Ballot); dice.IntN(3) > 0 {
					v.round, v.phase = shown.Ballot.Round, Commit
				}
			}
			answer := r.step(func(out *step.Output) *pb.Vote {
				if v.phase == Commit {
					return r.Commit(&pb.Lock{Prepared: shown}, out)
				}
				return r.Prepare(v.claim.Ballot(0, v.round), shown, nil, out)
			})
			if answer.Signature == nil || slices.Contains(voters[v], i) {
				continue
			}
			switch voters[v] = append(voters[v], i); {
			case len(voters[v]) != 2:
			case v.phase == Prepare:
				prepared = append(prepared, &pb.Certificate{Ballot: v.claim.Ballot(0, v.round)})
			default:
				if value, done := decided[v.claim.Number]; done && value != v.claim.Value {
					t.Fatalf("seed %d: place %d was decided twice", seed, v.claim.Number)
				}
				decided[v.claim.Number] = v.claim.Value
				decisions++
			}
		}
	}
	if decisions < 400 {
		t.Errorf("only %d decisions", decisions)
	}
}

// A and B split the replicas in round 0. A gets the key, and B learns that.
func TestRivalsThatSplitTheReplicasBothLearnTheDecision(t *testing.T) {
	c, replicas := newReplicas(4)
	sets := [][]member.ID{c.Replicas}
	valid := func(lock *pb.Lock) bool { return Verify(c, sets, Prepare, lock.Prepared) }
	attempt := func(p *Proposer, reached ...int) (certificate *pb.Certificate) {
		ask := func(vote func(r replica, out *step.Output) *pb.Vote) (found *pb.Certificate) {
			for _, i := range reached {
				answer := replicas[i].step(func(out *step.Output) *pb.Vote { return vote(replicas[i], out) })
				if certificate := p.Take(c.Replicas[i], answer, valid); certificate != nil {
					found = certificate
				}
			}
			return found
		}
		prepare := p.Begin(0, c.Replicas)
		prepared := ask(func(r replica, out *step.Output) *pb.Vote {
			return r.Prepare(prepare.Ballot, prepare.Justification, nil, out)
		})
		if prepared == nil {
			return nil
		}
		commit := p.Confirm(prepared, nil)
		return ask(func(r replica, out *step.Output) *pb.Vote { return r.Commit(commit.Lock, out) })
	}
	a, b := NewProposer(c, Claim{Value: [32]byte{'a'}}, nil), NewProposer(c, Claim{Value: [32]byte{'b'}}, nil)
	if attempt(a, 0, 1) != nil || attempt(b, 2, 3) != nil {
		t.Fatal("two votes were a quorum")
	}
	won := attempt(a, 0, 1, 2)
	if !Verify(c, sets, Commit, won) || Verify(c, sets, Prepare, won) || attempt(b, 1, 2, 3) != nil {
		t.Fatalf("A got %v", won)
	}
	if learnt := attempt(b, 1, 2, 3); !Verify(c, sets, Commit, learnt) || !a.Claim().Is(learnt.Ballot) {
		t.Fatalf("B got %v", learnt)
	}
	size := member.SignatureSize
	for name, forged := range map[string]*pb.Certificate{
		"too few votes":    {Ballot: won.Ballot, Signers: won.Signers[:2], Signatures: won.Signatures[:2*size]},
		"one vote, thrice": {Ballot: won.Ballot, Signers: []byte{0, 0, 0}, Signatures: slices.Repeat(won.Signatures[:size], 3)},
		"another value":    {Ballot: b.Claim().Ballot(0, won.Ballot.Round), Signers: won.Signers, Signatures: won.Signatures},
		"an unknown epoch": {Ballot: a.Claim().Ballot(1, won.Ballot.Round), Signers: won.Signers, Signatures: won.Signatures},
	} {
		if Verify(c, sets, Commit, forged) {
			t.Errorf("a certificate with %s holds", name)
		}
	}
}

func TestOneValueIsPreparedInARound(t *testing.T) {
	_, replicas := newReplicas(1)
	for i, try := range []struct {
		value    byte
		round    uint64
		prepared bool
	}{{'a', 1, true}, {'b', 1, false}, {'b', 0, false}, {'a', 0, true}, {'b', 2, true}, {'a', 2, false}, {'b', 1, false}, {'a', 3, true}, {'a', 1, false}} {
		b := Claim{Number: 1, Value: [32]byte{try.value}}.Ballot(0, try.round)
		if vote := replicas[0].step(func(out *step.Output) *pb.Vote { return replicas[0].Prepare(b, nil, nil, out) }); (vote.Signature != nil) != try.prepared {
			t.Errorf("try %d: %v", i, vote)
		}
	}
}

func TestEachOwnerHasItsOwnShareOfKeys(t *testing.T) {
	_, replicas := newReplicas(1)
	r, greedy := replicas[0], member.ID{1}
	r.keys[greedy] = MaxKeys - 1
	for i, owner := range []member.ID{greedy, greedy, {2}} {
		b := Claim{Subject: [32]byte{byte(i)}, Value: owner}.Ballot(0, 0)
		if vote := r.step(func(out *step.Output) *pb.Vote { return r.Prepare(b, nil, nil, out) }); vote.Full != (i == 1) {
			t.Errorf("key %d: %v", i, vote)
		}
	}
}
