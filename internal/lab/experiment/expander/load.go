package expander

import (
	"fmt"
	"slices"

	"gonum.org/v1/gonum/stat"

	overlay "github.com/peerd/peerd/expander"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// Figure 7 adds loadBatch members every loadAddEvery rounds.
const (
	loadBatch    = 10
	loadAddEvery = 100
)

// levels holds the loads measured at each depth of the tree.
type levels map[int][]float64

// load is figure 7: the frames that the root receives, against the others.
func (s *study) load() ([]experiment.Figure, error) {
	sizes := s.loadSizes()
	y := experiment.Axis{Label: "frames received", Unit: "per member and round"}
	bySize := experiment.Figure{
		Name: "expander-load-size", X: experiment.Axis{Label: "members"}, Y: y,
		Title: fmt.Sprintf("Load as %d members join every %d rounds (d = %d, p = 0.5)", loadBatch, loadAddEvery, s.degree),
	}
	byLevel := experiment.Figure{
		Name: "expander-load-level", X: experiment.Axis{Label: "level in the tree", Unit: "the root is 0"}, Y: y,
		Title: fmt.Sprintf("Load by level, up to %d members (d = %d, p = 0.5)", s.loadMembers, s.degree),
	}
	for trial := range s.loadTrials {
		if err := s.loadTrial(trial, &bySize, &byLevel); err != nil {
			return nil, err
		}
	}
	for _, size := range experiment.Distinct([]int{sizes[0], s.loadMembers}) {
		root, others := bySize.At("root", float64(size)), bySize.At("mean of the others", float64(size))
		bySize.Summarize("%d members: the root %v, the others %v", size, root, others)
	}
	for _, series := range byLevel.Series {
		middle := series.Points[len(series.Points)/2]
		byLevel.Summarize("%s: the root %v, level %v %v", series.Name, series.Points[0], middle.X, middle)
	}
	return []experiment.Figure{bySize, byLevel}, nil
}

// loadSizes lists the sizes at which a window of growth ends.
func (s *study) loadSizes() (sizes []int) {
	perWindow := s.window / loadAddEvery * loadBatch
	for size := s.loadMembers; size > s.degree+1; size -= perWindow {
		sizes = append(sizes, size)
	}
	slices.Reverse(sizes)
	return sizes
}

func (s *study) loadTrial(trial int, bySize, byLevel *experiment.Figure) error {
	n := newNetwork(s.ctx, s.Rand(7, trial).Uint64(), s.degree, walkEvery)
	growing, static := levels{}, levels{}
	for _, size := range s.loadSizes() {
		loads := n.loads(growing, func() { n.grow(size, loadBatch, loadAddEvery) })
		if err := s.step(); err != nil {
			return err
		}
		bySize.Add("root", float64(size), loads[0])
		bySize.Add("mean of the others", float64(size), stat.Mean(loads[1:], nil))
	}
	n.run(s.window / 2)
	for range s.loadSamples {
		n.loads(static, func() { n.run(s.window) })
		if err := s.step(); err != nil {
			return err
		}
	}
	growing.addTo(byLevel, "growing")
	static.addTo(byLevel, "static")
	return nil
}

func (l levels) addTo(f *experiment.Figure, series string) {
	for level, loads := range l {
		f.Add(series, float64(level), stat.Mean(loads, nil))
	}
}

// loads returns the frames per round that each member receives during do, the
// root first, and files them by level. It leaves out members that join meanwhile.
func (n *network) loads(byLevel levels, do func()) []float64 {
	before, start := slices.Clone(n.received), n.world.Now()
	do()
	rounds := float64(n.world.Now()-start) / float64(round)
	loads := make([]float64, len(before))
	for i := range loads {
		loads[i] = float64(n.received[i]-before[i]) / rounds
		depth := n.world.Members[i].Machine(step.Overlay).(*overlay.Machine).Status().Depth
		byLevel[depth] = append(byLevel[depth], loads[i])
	}
	return loads
}
