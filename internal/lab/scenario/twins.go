package scenario

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// playTwins follows "Twins: BFT Systems Made Robust" by Bano and others. Each
// faulty replica is played by two honest copies with one key, which equivocate
// and forget without being told how. Each round picks a leader and a partition.
func (r *run) playTwins() {
	const rounds = 5
	r.report.Lie = "twins"
	var doubled []int
	for _, i := range r.Rand.Perm(3)[:r.plan.Faulty] {
		r.note("%s is the twin of %s", r.Twin(r.Members[i]).Name, r.Members[i].Name)
		doubled = append(doubled, i)
	}
	r.Run(2 * time.Second)
	for range rounds {
		if leader := pick(r.Rand, pick(r.Rand, doubled...), int(r.highestView+1)%r.plan.Replicas, -1); leader >= 0 {
			r.elect(leader)
		}
		r.splitTwins()
		if r.Meddle = nil; r.Rand.IntN(2) == 0 {
			r.loseCommits()
		}
		for range 3 {
			r.Publish(r.anyone(), pick(r.Rand, step.Reliable, step.Ordered, step.Ordered, step.Ordered), 4)
			r.pause(50 * time.Millisecond)
			if r.Rand.IntN(6) == 0 {
				m := r.anyone()
				r.note("%s restarts", m.Name)
				m.Restart()
			}
		}
		r.pause(6 * time.Second)
	}
	// Two copies also contend in the overlay and the directory, and may keep them from settling.
	for _, twin := range r.Members[r.plan.Size:] {
		r.note("%s stops for good", twin.Name)
		twin.Crash()
		r.Member(twin.ID).Restart()
	}
}

// elect lets views fail until the leader's turn comes. No vote and no history
// gets through meanwhile, so only the view changes carry the past forward.
func (r *run) elect(leader int) {
	r.note("the views turn until %s leads", r.Members[leader].Name)
	leads := func() bool { return int(r.highestView)%r.plan.Replicas == leader }
	if leads() {
		return
	}
	r.Partition([]*sim.Member{r.anyone()})
	r.Filter = func(_, _ *sim.Member, proto step.Proto, data []byte) bool {
		return proto != step.Votes && (proto != step.PBFT || !isHistory(data))
	}
	r.Order(r.anyone(), 1)
	r.Order(r.anyone(), 1)
	r.RunUntil(15*time.Second, leads)
	r.Filter = nil
}

// splitTwins makes two sides, mostly with a copy of each faulty replica on either.
func (r *run) splitTwins() {
	var side []*sim.Member
	for _, m := range r.Members {
		original := r.Member(m.ID)
		if m != original && r.Rand.IntN(4) > 0 {
			if !slices.Contains(side, original) {
				side = append(side, m)
			}
		} else if r.Rand.IntN(2) == 0 {
			side = append(side, m)
		}
	}
	r.note("cut off: %s", names(side))
	r.Partition(side)
}
