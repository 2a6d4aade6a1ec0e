package scenario

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/probe"
)

// strike publishes, and lets one fault fall in the middle of that.
func (r *run) strike() {
	r.workload.use()
	r.pause(100 * time.Millisecond)
	pick(r.Rand, r.workload.faults...)()
	r.workload.use()
	r.pause(12 * time.Second)
}

// anyone returns a member that has not been revoked.
func (r *run) anyone() *sim.Member {
	return pick(r.Rand, slices.DeleteFunc(slices.Clone(r.Members), func(m *sim.Member) bool { return r.revoked[m.ID] })...)
}

// some returns a random part of the members.
func (r *run) some() []*sim.Member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(*sim.Member) bool { return r.Rand.IntN(3) > 0 })
}

func names(members []*sim.Member) (list []string) {
	for _, m := range members {
		list = append(list, m.Name)
	}
	return list
}

func (r *run) primary() *sim.Member {
	if w := r.windows[r.anyone()]; w.Replicas != nil {
		return r.Member(w.Replicas[w.View%uint64(len(w.Replicas))])
	}
	return r.Members[0]
}

// victim picks, with equal chances, the primary, the member that last published, or any member.
func (r *run) victim() *sim.Member {
	if len(r.calls) == 0 {
		return r.anyone()
	}
	return pick(r.Rand, r.anyone(), r.primary(), r.calls[len(r.calls)-1].from)
}

func (r *run) publishSome() {
	m := r.anyone()
	for n := 1 + r.Rand.IntN(2); n > 0 && m.Up(); n-- {
		switch g := pick(r.Rand, step.Signed, step.Reliable, step.Ordered, step.Ordered); {
		case r.Rand.IntN(25) == 0:
			r.Publish(m, g, payload.MaxInlineBytes+1+r.Rand.IntN(2*payload.ChunkBytes))
		case r.Rand.IntN(25) == 0: // a burst, whose bodies are detached unless the links are fast
			for range 2 + r.Rand.IntN(3) {
				r.Publish(m, g, 20<<10)
			}
		case g == step.Ordered:
			r.Order(m, 1+r.Rand.IntN(2))
		default:
			r.Publish(m, g, r.Rand.IntN(40))
		}
	}
	if r.Rand.IntN(10) == 0 {
		m.Call(step.Probe, probe.Ask{Timeout: time.Second})
	}
}

func (r *run) crash() {
	m := r.victim()
	r.note("%s crashes", m.Name)
	pick(r.Rand, m.Crash, m.Vanish, m.Restart)()
}

// crashMidStep restarts a member just after a write, before that is durable.
func (r *run) crashMidStep() {
	victim, writes := r.victim(), 1+r.Rand.IntN(4)
	r.note("%s will restart after %d writes", victim.Name, writes)
	r.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		if m == victim && out.Persists() {
			if writes--; writes == 0 {
				r.After(100*time.Microsecond, m.Restart)
			}
		}
	}
}

func (r *run) powerCut() {
	r.note("everyone loses power")
	for _, m := range r.Members {
		m.Vanish()
	}
	r.restart()
}

func (r *run) restart() {
	for _, m := range r.Members {
		if !m.Up() && m == r.Member(m.ID) { // a twin stays down
			r.note("%s starts", m.Name)
			m.Restart()
		}
	}
}

func (r *run) split() {
	side := r.some()
	r.note("cut off: %s", names(side))
	r.Partition(side)
}

func (r *run) lose() {
	r.Loss = pick(r.Rand, 0.02, 0.1, 0.3)
	r.note("%.0f%% of frames are lost", 100*r.Loss)
}

func (r *run) loseOneWay() {
	m, others, share, deaf := r.victim(), pick(r.Rand, r.some(), r.Members), pick(r.Rand, 0.5, 1), r.Rand.IntN(2) == 0
	r.note("%.0f%% of the frames between %s and %s are lost, one way (toward it: %t)", 100*share, m.Name, names(others), deaf)
	for _, other := range others {
		if deaf {
			r.LoseOneWay(other, m, share)
		} else {
			r.LoseOneWay(m, other, share)
		}
	}
}

func (r *run) loseCommits() {
	lucky := r.some()
	r.note("commit certificates reach only these members: %s", names(lucky))
	r.CommitOnlyAt(lucky...)
}

func (r *run) slowLink() {
	m := r.victim()
	m.Bandwidth = pick(r.Rand, 16<<10, 128<<10)
	r.note("%s's link carries %d bytes a second", m.Name, m.Bandwidth)
}

func (r *run) heal() {
	r.note("the network heals")
	r.mendNetwork()
}

func (r *run) mendNetwork() {
	r.Heal()
	r.Loss, r.Filter, r.Meddle = 0, nil, nil
	for _, m := range r.Members {
		m.Bandwidth = r.plan.Sim.Bandwidth
	}
}

// endFaults leaves only the liars.
func (r *run) endFaults() {
	r.mendNetwork()
	r.restart()
	for _, m := range r.Members {
		m.SlowDisk(0)
	}
	r.Run(max(r.disksUntil-r.Now(), 0))
	r.resumeIfStuck()
}

// resumeIfStuck plays the operator of a replica set so small that every vote is needed. If
// one of them has lost a block that it alone had locked, the log waits until the operator
// lets it resume. Should another member have that block after all, the log forks and the run fails.
func (r *run) resumeIfStuck() {
	m := r.fragile
	if m == nil || m.Losses == 0 || r.tolerant() || !r.Status(m).Recovering {
		return
	}
	if r.Run(time.Minute); r.Status(m).Recovering && r.Status(m).Quorum == len(r.Status(m).Replicas) {
		r.note("the operator lets %s resume", m.Name)
		m.Call(step.PBFT, pbft.Resume{})
	}
}

func (r *run) slowDisk() {
	m, d := r.victim(), pick(r.Rand, 300*time.Millisecond, 2*time.Second, 9*time.Second)
	switch r.Rand.IntN(3) {
	case 0:
		r.note("%s's disk takes up to %v", m.Name, d/4)
		m.SlowDisk(d / 4)
	case 1:
		r.note("%s's disk hangs for %v", m.Name, d)
		m.HangDisk(d)
	default:
		r.note("%s's disk is full for %v", m.Name, d)
		m.FillDisk(d)
	}
	r.disksUntil = max(r.disksUntil, r.Now()+d)
}

// tolerant reports whether the replicas can do without a faulty one.
func (r *run) tolerant() bool { return r.grown && member.Tolerated(r.plan.Replicas) > 0 }

// disposable returns a member whose data the cluster can afford to lose, or nil.
func (r *run) disposable() *sim.Member {
	m := pick(r.Rand, r.anyone(), r.fragile)
	if m != nil && r.candidates[m] && m != r.fragile || m != nil && r.faulty[m.ID] {
		return nil
	}
	return m
}

func (r *run) flipBit() {
	m := r.disposable()
	if m == nil || r.candidates[m] && !r.tolerant() {
		return
	}
	if r.Rand.IntN(2) == 0 && m.FlipInPayload(r.heldElsewhere(m)) {
		r.note("a bit flips in one of %s's payloads", m.Name)
	} else {
		r.note("a bit flips in %s's database", m.Name)
		m.FlipInDatabase()
	}
	r.disksUntil = max(r.disksUntil, r.Now()+sim.ScrubEvery)
}

// heldElsewhere picks the payloads that an honest replica besides m holds.
func (r *run) heldElsewhere(m *sim.Member) func(step.Blob) bool {
	return func(blob step.Blob) bool {
		return slices.ContainsFunc(r.Honest(), func(other *sim.Member) bool {
			return other != m && other != r.fragile && r.candidates[other] && slices.ContainsFunc(other.Log(), func(d step.Delivery) bool { return d.Blob == blob })
		})
	}
}

// loseData wipes a member, or restores its data or its whole home from an old backup.
func (r *run) loseData() {
	m := r.disposable()
	if m == nil {
		return
	}
	backup, safe := pick(r.Rand, nil, r.backups[m]), !r.candidates[m] || r.tolerant()
	switch {
	case safe && backup != nil && r.Rand.IntN(2) == 0:
		r.note("%s's home is restored from a backup", m.Name)
		r.Rewind(m, backup)
	case safe || m.Up() && !m.Disk().MarksStale() && r.othersHoldAllOf(m):
		r.note("%s loses its data (a backup: %t)", m.Name, backup != nil)
		r.Wipe(m, backup)
	}
}

// othersHoldAllOf reports whether the ordered log would outlive m's data: two other
// honest members have all of it on their disks.
func (r *run) othersHoldAllOf(m *sim.Member) bool {
	holders := 0
	for _, other := range r.Honest() {
		if w := r.windows[other]; other != m && w.Settled >= r.windows[m].Settled && orderedIn(other.Log()) == uint64(len(r.order)) {
			holders++
		}
	}
	return holders >= 2
}

func orderedIn(log []step.Delivery) (messages uint64) {
	for _, d := range log {
		if d.Guarantee == step.Ordered {
			messages += uint64(d.Count) + d.Lost
		}
	}
	return messages
}

// trim plays retention everywhere. Liars keep nothing, so as to offer gaps.
func (r *run) trim() {
	keep := r.Rand.IntN(12)
	r.note("retention keeps so many batches: %d", keep)
	for _, m := range r.Members {
		if r.faulty[m.ID] {
			r.Trim(m, 0)
		} else {
			r.Trim(m, keep)
		}
	}
}

// changeReplicas adds or removes one, but never leaves fewer than the plan has.
func (r *run) changeReplicas() {
	operator, subject := r.anyone(), r.anyone()
	w := r.windows[operator]
	switch {
	case !r.grown || !operator.Up() || w.Replicas == nil || !r.candidates[subject]:
	case !slices.Contains(w.Replicas, subject.ID):
		r.note("%s adds %s in epoch %d", operator.Name, subject.Name, w.Epoch)
		operator.Call(step.PBFT, pbft.AddReplica(r.World.Cluster, r.Authority, w.Epoch, subject.ID))
	case len(w.Replicas) > r.plan.Replicas:
		r.note("%s removes %s in epoch %d", operator.Name, subject.Name, w.Epoch)
		operator.Call(step.PBFT, pbft.RemoveReplica(r.World.Cluster, r.Authority, w.Epoch, subject.ID))
	}
}

// revoke cuts off a member that is no replica, honest or not.
func (r *run) revoke() {
	operator, m := r.Members[0], r.anyone()
	if r.grown && !r.candidates[m] && len(r.Honest()) > 4 && operator.Up() {
		r.note("%s is revoked", m.Name)
		r.Revoke(operator, m)
	}
}

func (r *run) joinLate() {
	// A token with one address is void if that member is revoked before the joiner has met it.
	if inviter := r.anyone(); r.grown && r.trusts(inviter.ID) && !inviter.Forgetful && len(inviter.Neighbors.IDs) >= 2 {
		m := r.Join(inviter)
		r.note("%s joins through %s", m.Name, inviter.Name)
	}
}
