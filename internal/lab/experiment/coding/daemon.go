package coding

import (
	"fmt"
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// spending is what the prepare and commit phases of one proposal cost.
type spending struct {
	bytesPerMember float64
	took           time.Duration
}

// runDaemon runs the daemon's votes machine at every node, all of them replicas.
// They cast their prepare votes together, and each its commit vote when it has
// a quorum of those. The first proposal opens the connections; the second counts.
func runDaemon(seed uint64, links [][]int, mode votes.Mode) (s spending, err error) {
	n := len(links)
	w := sim.New(sim.Config{Seed: seed, Replicas: n})
	for range n {
		w.Add(func(env func(step.Proto) step.Env) step.Machines {
			return step.Machines{step.Votes: votes.New(env(step.Votes), votes.Config{Mode: mode})}
		}).Tell(step.Votes, votes.Window{Replicas: w.Cluster.Replicas, Quorum: member.Quorum(n)})
	}
	w.Wire(links)

	var start time.Duration
	var committed int
	w.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		for _, note := range out.Notes {
			if g := note.Event.(votes.Quorum).Generation; g.Phase == votes.Prepare {
				g.Phase = votes.Commit
				cast(m, g)
			} else {
				committed, s.took = committed+1, w.Now()-start
			}
		}
	}
	for seq := range uint64(2) {
		start, committed = w.Now(), 0
		for _, m := range w.Members {
			clear(m.Counters)
			cast(m, votes.Generation{Seq: seq + 1, Phase: votes.Prepare})
		}
		if w.Run(time.Minute); committed < n {
			return s, fmt.Errorf("only %d of %d replicas committed with %s votes", committed, n, mode)
		}
	}
	for _, m := range w.Members {
		s.bytesPerMember += float64(m.Counters[votes.CountBytes]) / float64(n)
	}
	return s, nil
}

func cast(m *sim.Member, g votes.Generation) {
	signature := m.Identity().Sign(votes.SignatureKind, g.Statement())
	vote := votes.Vote{Replica: m.Index, Signature: [member.SignatureSize]byte(signature)}
	m.Tell(step.Votes, votes.Cast{Generation: g, Vote: vote})
}
