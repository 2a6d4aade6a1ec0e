package misbehave_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/votespb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

// voteFaults is what showed when four replicas voted through one of them.
type voteFaults struct{ quorums, polluted, forged, otherDigest bool }

func TestVoteFaultsShow(t *testing.T) {
	for _, c := range []struct {
		fault misbehave.Mode
		mode  votes.Mode
		want  voteFaults
	}{
		{"", votes.Coded, voteFaults{quorums: true}},
		{misbehave.Drop, votes.Coded, voteFaults{}},
		{misbehave.Drop, votes.Forward, voteFaults{}},
		{misbehave.Corrupt, votes.Forward, voteFaults{forged: true}},
		{misbehave.Pollute, votes.Coded, voteFaults{quorums: true, polluted: true}},
		{misbehave.Pollute, votes.Forward, voteFaults{quorums: true, polluted: true}},
		{misbehave.Equivocate, votes.Coded, voteFaults{otherDigest: true}},
	} {
		if got := voteThroughHub(c.fault, c.mode); got != c.want {
			t.Errorf("%q with %s votes: %+v, want %+v", c.fault, c.mode, got, c.want)
		}
	}
}

func voteThroughHub(fault misbehave.Mode, mode votes.Mode) (seen voteFaults) {
	w := sim.New(sim.Config{Replicas: 4})
	g := votes.Generation{Seq: 1, Phase: votes.Prepare}
	for i := range 4 {
		m := w.Add(func(env func(step.Proto) step.Env) step.Machines {
			machine := step.Machine(votes.New(env(step.Votes), votes.Config{Mode: mode}))
			if i == 0 {
				machine = misbehave.Votes(fault, env(step.Votes), machine)
			}
			return step.Machines{step.Votes: machine}
		})
		m.Tell(step.Votes, votes.Window{Replicas: w.Cluster.Replicas, Quorum: 3})
		signature := [member.SignatureSize]byte(m.Identity().Sign(votes.SignatureKind, g.Statement()))
		w.After(time.Duration(i+1)*20*time.Millisecond, func() {
			m.Tell(step.Votes, votes.Cast{Generation: g, Vote: votes.Vote{Replica: i, Signature: signature}})
		})
	}
	w.Wire(graph.FromEdges(4, [][2]int{{0, 1}, {0, 2}, {0, 3}}))

	quorums := 0
	w.Observe = func(m *sim.Member, _ step.Proto, event step.Event, out *step.Output) {
		quorums += len(out.Notes)
		seen.polluted = seen.polluted || m.Counters[votes.CountPolluted] > 0
		var frame votespb.Frame
		if f, ok := event.(step.Frame); !ok || !wire.Decode(f.Data, &frame) {
			return
		}
		for _, entry := range frame.Entries {
			if p := entry.Proposal; p != nil && [32]byte(p.Digest) != g.Digest {
				seen.otherDigest = true
				continue
			}
			for v := range slices.Chunk(entry.Votes, 1+member.SignatureSize) {
				seen.forged = seen.forged || !w.Cluster.Verify(w.Members[v[0]].ID, votes.SignatureKind, g.Statement(), v[1:])
			}
		}
	}
	w.Run(5 * time.Second)
	seen.quorums = quorums == 4
	return seen
}
