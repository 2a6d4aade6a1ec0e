package ordered

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/graph"
	"github.com/peerd/peerd/internal/misbehave"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
)

const faultRounds = 10

// mix is a run of assorted faults.
type mix struct {
	*run
	// culprit is the one member that may lie or lose its disk while a replica.
	// It is nil if there may be too few replicas to tolerate that.
	culprit *sim.Member
	backup  *sim.Disk
	// fewest is the least number of replicas that changes may leave.
	fewest int
}

func (r *run) playFaults(options Options) {
	replicas := pick(r.dice, 1, 2, 4, 4, 4, 4, 5, 7)
	n := max(replicas+r.dice.IntN(4), 3)
	options.Sim.Replicas, options.Links = replicas, graph.Complete(n)
	if n >= 6 && r.dice.IntN(3) > 0 {
		options.Links = Ring(n)
	}
	culprit := pick(r.dice, 0, r.dice.IntN(n))
	if replicas >= 4 && r.dice.IntN(2) == 0 {
		lie := pick(r.dice, misbehave.Equivocate, misbehave.Equivocate, misbehave.Drop, misbehave.Corrupt, misbehave.Pollute)
		options.Liars = map[int]misbehave.Mode{culprit: lie}
	}
	r.Cluster = NewCluster(options)
	x := &mix{run: r, fewest: 1}
	if replicas >= 4 {
		x.culprit, x.fewest = r.Members[culprit], 4
	}
	if lie := options.Liars[culprit]; lie != "" {
		r.note("%s misbehaves: %s", x.culprit.Name, lie)
	}
	for range faultRounds {
		x.publish()
		r.pause(100 * time.Millisecond)
		pick(r.dice, x.crash, x.crash, x.crashMidStep, x.powerCut, x.restart, x.restart, x.split, x.heal,
			x.lose, x.loseCommits, x.changeReplicas, x.forget, x.trim)()
		x.publish()
		r.pause(8 * time.Second)
	}
}

// Ring links each of n members to the two on either side. From 5 members on, it
// takes four to cut it.
func Ring(n int) [][]int {
	var edges [][2]int
	for i := range n {
		edges = append(edges, [2]int{i, (i + 1) % n}, [2]int{i, (i + 2) % n})
	}
	return graph.FromEdges(n, edges)
}

func (r *run) anyone() *sim.Member { return pick(r.dice, r.Members...) }

func (x *mix) publish() {
	m := x.anyone()
	for range 1 + x.dice.IntN(2) {
		switch {
		case !m.Up():
		case x.dice.IntN(40) == 0:
			x.PublishLarge(m, payload.MaxInlineBytes+1)
		default:
			x.Publish(m, 1+x.dice.IntN(2))
		}
	}
}

// victim is as often the primary as anyone else.
func (x *mix) victim() *sim.Member {
	m := x.anyone()
	if w := x.windows[m]; x.dice.IntN(2) == 0 && w.Replicas != nil {
		return x.Member(w.Replicas[w.View%uint64(len(w.Replicas))])
	}
	return m
}

func (x *mix) crash() {
	m := x.victim()
	x.note("%s crashes", m.Name)
	pick(x.dice, m.Crash, m.Vanish, m.Restart)()
}

// crashMidStep restarts a member just after a write, before that is durable.
func (x *mix) crashMidStep() {
	victim, writes := x.victim(), 1+x.dice.IntN(4)
	x.note("%s will restart after %d writes", victim.Name, writes)
	x.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		if m == victim && out.Persists() {
			if writes--; writes == 0 {
				x.After(100*time.Microsecond, m.Restart)
			}
		}
	}
}

func (x *mix) powerCut() {
	x.note("everyone loses power")
	for _, m := range x.Members {
		m.Vanish()
	}
	x.restart()
}

func (x *mix) restart() {
	for _, m := range x.Members {
		if !m.Up() {
			x.note("%s starts", m.Name)
			m.Restart()
		}
	}
}

func (x *mix) split() {
	side := x.some()
	x.note("cut off: %s", names(side))
	x.Partition(side)
}

// some returns a random part of the members.
func (r *run) some() []*sim.Member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(*sim.Member) bool { return r.dice.IntN(3) > 0 })
}

func names(members []*sim.Member) (list []string) {
	for _, m := range members {
		list = append(list, m.Name)
	}
	return list
}

func (x *mix) heal() {
	x.note("the network heals")
	x.Heal()
	x.Loss, x.Meddle = 0, nil
}

func (x *mix) lose() {
	x.Loss = pick(x.dice, 0.02, 0.1, 0.3)
	x.note("%.0f%% of frames are lost", 100*x.Loss)
}

func (r *run) loseCommits() {
	lucky := r.some()
	r.note("commit certificates reach only %s", names(lucky))
	r.CommitOnlyAt(lucky...)
}

func (x *mix) changeReplicas() {
	operator, subject := x.anyone(), x.anyone()
	w := x.windows[operator]
	switch {
	case !operator.Up() || w.Replicas == nil:
	case !slices.Contains(w.Replicas, subject.ID):
		x.note("%s adds %s in epoch %d", operator.Name, subject.Name, w.Epoch)
		operator.Call(step.PBFT, pbft.AddReplica(x.World.Cluster, x.Authority, w.Epoch, subject.ID))
	case len(w.Replicas) > x.fewest:
		x.note("%s removes %s in epoch %d", operator.Name, subject.Name, w.Epoch)
		operator.Call(step.PBFT, pbft.RemoveReplica(x.World.Cluster, x.Authority, w.Epoch, subject.ID))
	}
}

// forget wipes the culprit, backs it up, or restores it.
func (x *mix) forget() {
	switch {
	case x.culprit == nil:
	case x.backup == nil && x.dice.IntN(2) == 0:
		x.note("%s is backed up", x.culprit.Name)
		x.backup = x.culprit.Disk().Backup()
	default:
		x.note("%s loses its disk", x.culprit.Name)
		x.Rewind(x.culprit, x.backup)
	}
}

func (x *mix) trim() {
	keep := x.dice.IntN(4)
	x.note("retention keeps %d batches", keep)
	for _, m := range x.Members {
		m.Disk().Trim(keep)
	}
}
