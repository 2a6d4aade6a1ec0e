package overlaytest

import (
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/directory"
)

// shifts is how many parts of the cluster get their views at different times.
const shifts = 4

// model stands in for the directory and the ring, whose cost in one process grows with the
// square of the cluster. It keeps the directory's delays: a member's record follows its
// links at the real spacing, a dead member is live until f+1 records have lost it or at
// most f list it, and each member gets a view as rarely as it would draw one. It knows no partitions.
type model struct {
	*Cluster
	builder *debruijn.ChartBuilder
	records []record
	// sorted holds the members' indices in the order of their keys.
	sorted []int
	rounds int
}

type record struct {
	step.Neighbors
	notBefore time.Duration
	// liveAt is when the ring would have linked the member, after its start.
	liveAt time.Duration
	starts int
}

// Model makes the members that join from now on run without a directory and a ring, on a
// model of them. That allows for thousands.
func (c *Cluster) Model() {
	c.model = &model{Cluster: c, builder: debruijn.NewChartBuilder(c.Config, c.Cluster.Faults)}
	c.After(0, c.model.round)
}

func (d *model) round() {
	view := d.view(d.publish())
	chart := d.builder.Draw(d.Now(), view)
	if d.OnChart != nil {
		d.OnChart(chart)
	}
	d.rounds++
	for _, m := range d.Members {
		if m.Index%shifts == d.rounds%shifts && m.Up() && view.Lookup(m.ID).Live {
			m.Tell(step.Ledger, view)
			m.Call(step.Overlay, chart)
		}
	}
	d.After(max(directory.ViewSpacing(len(d.Members)), 200*time.Millisecond)/shifts, d.round)
}

// publish renews the records that are due, and counts how many list each dead member, and
// how many have lost it.
func (d *model) publish() (listed, lost map[member.ID]int) {
	listed, lost = map[member.ID]int{}, map[member.ID]int{}
	spacing := directory.RecordSpacing(len(d.Members))
	for _, m := range d.Members[len(d.records):] {
		at, _ := slices.BinarySearchFunc(d.sorted, m, func(i int, m *sim.Member) int { return d.Members[i].ID.Compare(m.ID) })
		d.records, d.sorted = append(d.records, record{}), slices.Insert(d.sorted, at, m.Index)
	}
	for _, m := range d.Members {
		r := &d.records[m.Index]
		if !m.Up() {
			continue
		}
		if r.starts != m.Starts {
			r.starts, r.liveAt = m.Starts, d.Now()+time.Duration(d.Rand.Int64N(int64(spacing/2)))
		}
		moved := r.Group != m.Neighbors.Group || r.InGroup != m.Neighbors.InGroup
		if moved || d.Now() >= r.notBefore && !r.Equal(m.Neighbors) {
			r.Neighbors, r.notBefore = m.Neighbors, d.Now()+spacing
		}
		for _, id := range r.IDs {
			if !d.Member(id).Up() {
				listed[id]++
			}
		}
		for _, id := range r.Lost {
			lost[id]++
		}
	}
	return listed, lost
}

func (d *model) view(listed, lost map[member.ID]int) *step.View {
	view, faults := &step.View{Members: make([]step.Member, len(d.sorted))}, d.World.Cluster.Faults
	for at, i := range d.sorted {
		m, r := d.Members[i], &d.records[i]
		live := m.Up() && d.Now() >= r.liveAt || listed[m.ID] > faults && lost[m.ID] <= faults
		view.Members[at] = step.Member{ID: m.ID, Group: r.Group, InGroup: r.InGroup, Live: live}
	}
	return view
}
