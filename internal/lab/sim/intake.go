package sim

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/step"
)

// intakePoll is how often a sender that waits for its turn looks again.
const intakePoll = 5 * time.Millisecond

// intake holds the publications under one guarantee that wait for their turn.
type intake struct {
	waiting []submission
	used    int64
}

type submission struct {
	step.Publish
	result *Result
}

// Submit is Call for a publication, behind the daemon's back-pressure: it waits while
// the neighbors do not keep up, or too much awaits acceptance.
func (m *Member) Submit(p step.Publish) *Result {
	result := &Result{Called: m.world.now}
	if m.Up() {
		in := &m.run.intakes[p.Guarantee]
		if in.waiting = append(in.waiting, submission{p, result}); len(in.waiting) == 1 {
			m.admit(in)
		}
	}
	return result
}

func (m *Member) admit(in *intake) {
	for ; len(in.waiting) > 0; in.waiting = in.waiting[1:] {
		next := in.waiting[0]
		weight := flow.Weight(len(next.Body))
		if next.Blob != (step.Blob{}) {
			weight = flow.LargeWeight
		}
		if m.congested() || in.used+weight > flow.IntakeBytes {
			m.later(intakePoll, func() { m.admit(in) })
			return
		}
		in.used += weight
		next.result.intake, next.result.weight = in, weight
		m.call(flow.MachineFor(next.Guarantee), next.Publish, next.result)
	}
}

func (m *Member) congested() bool {
	slow := 0
	for peer, l := range m.run.links {
		if l.streams[step.Broadcast].queue.Congested(m.world.now) && slices.Contains(m.Neighbors.IDs, peer.ID) {
			slow++
		}
	}
	return flow.HoldsBack(slow, len(m.Neighbors.IDs), m.world.Cluster.Faults, true)
}
