package ordered

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/graph"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
)

const twinRounds = 5

// playTwins follows "Twins: BFT Systems Made Robust" by Bano and others. Each
// faulty replica is played by two honest copies with one key, which equivocate
// and forget without being told how. Each round picks a leader and a partition.
func (r *run) playTwins(options Options) {
	replicas := pick(r.dice, 4, 4, 4, 4, 4, 7)
	options.Sim.Replicas, options.Links = replicas, graph.Complete(replicas)
	r.Cluster = NewCluster(options)
	var doubled []int
	for _, i := range r.dice.Perm(3)[:member.Tolerated(replicas)] {
		r.note("%s is the twin of %s", r.Twin(r.Members[i]).Name, r.Members[i].Name)
		doubled = append(doubled, i)
	}
	for range twinRounds {
		leader := pick(r.dice, pick(r.dice, doubled...), int(r.highestView+1)%replicas, -1)
		if leader >= 0 {
			r.elect(leader)
		}
		r.splitTwins()
		if r.Meddle = nil; r.dice.IntN(2) == 0 {
			r.loseCommits()
		}
		for range 3 {
			r.Publish(r.anyone(), 1)
			r.pause(50 * time.Millisecond)
			if r.dice.IntN(6) == 0 {
				m := r.anyone()
				r.note("%s restarts", m.Name)
				m.Restart()
			}
		}
		r.pause(8 * time.Second)
	}
}

// elect lets views fail until the leader's turn comes. No vote and no history
// gets through meanwhile, so only the view changes carry the past forward.
func (r *run) elect(leader int) {
	r.note("the views turn until %s leads", r.Members[leader].Name)
	replicas := r.World.Cluster.Replicas
	leads := func() bool { return int(r.highestView)%len(replicas) == leader }
	if leads() {
		return
	}
	r.Partition([]*sim.Member{r.anyone()})
	r.Filter = func(_, _ *sim.Member, proto step.Proto, data []byte) bool {
		return proto != step.Votes && !isHistory(step.Send{Data: data})
	}
	r.Publish(r.anyone(), 1)
	r.Publish(r.anyone(), 1)
	r.RunUntil(15*time.Second, leads)
	r.Filter = nil
}

// splitTwins makes two sides, mostly with a copy of each faulty replica on either.
func (r *run) splitTwins() {
	var side []*sim.Member
	for _, m := range r.Members {
		original := r.Member(m.ID)
		if m != original && r.dice.IntN(4) > 0 {
			if !slices.Contains(side, original) {
				side = append(side, m)
			}
		} else if r.dice.IntN(2) == 0 {
			side = append(side, m)
		}
	}
	r.note("cut off: %s", names(side))
	r.Partition(side)
}
