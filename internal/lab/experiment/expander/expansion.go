package expander

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/peerd/peerd/internal/lab/experiment"
)

// quality is the pair of plots that each of figures 4 to 6 consists of.
type quality struct{ expansion, connectivity experiment.Figure }

func newQuality(name, title string, x experiment.Axis) *quality {
	return &quality{
		experiment.Figure{
			Name: "expander-" + name + "-expansion", Title: "Expansion " + title,
			X: x, Y: experiment.Axis{Label: "expansion, at least"},
		},
		experiment.Figure{
			Name: "expander-" + name + "-connectivity", Title: "Connectivity " + title,
			X: x, Y: experiment.Axis{Label: "vertex connectivity", Unit: "members"},
		},
	}
}

func (q *quality) measure(n *network, series string, x int) {
	expansion, connectivity := n.measure()
	q.expansion.Add(series, float64(x), expansion)
	q.connectivity.Add(series, float64(x), connectivity)
}

// watch measures while so many rounds pass, and returns the round it got to.
func (q *quality) watch(n *network, series string, from, rounds, every int) int {
	for passed := 0; passed < rounds && n.ctx.Err() == nil; passed += every {
		q.measure(n, series, from+passed)
		n.run(min(every, rounds-passed))
	}
	return from + rounds
}

// figures returns both plots, each summarized by describe for every series.
func (q *quality) figures(describe func(*experiment.Figure, experiment.Series)) []experiment.Figure {
	figures := []experiment.Figure{q.expansion, q.connectivity}
	for i := range figures {
		for _, series := range figures[i].Series {
			describe(&figures[i], series)
		}
	}
	return figures
}

func last(s experiment.Series) experiment.Point { return s.Points[len(s.Points)-1] }

// growth is figure 4: members join in batches, and have to find neighbors.
func (s *study) growth() ([]experiment.Figure, error) {
	const addEvery = 200
	batch := s.members / 10
	title := fmt.Sprintf("as %d members join every %d rounds, up to %d (d = %d)", batch, addEvery, s.members, s.degree)
	q := newQuality("growth", title, experiment.Axis{Label: "time", Unit: "rounds"})
	for _, period := range s.walkPeriods {
		for trial := range s.trials {
			n := newNetwork(s.ctx, s.Rand(4, period, trial).Uint64(), s.degree, period)
			n.grow(s.members/2, batch, addEvery)
			for now := 0; n.size() < s.members; {
				n.add(min(batch, s.members-n.size()))
				now = q.watch(n, fmt.Sprintf("a sample every %d rounds", period), now, addEvery, s.measureEvery)
			}
			if err := s.step(); err != nil {
				return nil, err
			}
		}
	}
	return q.figures(func(f *experiment.Figure, series experiment.Series) {
		f.Summarize("%s: %v just before the next batch would join", series.Name, last(series))
	}), nil
}

// crashes is figure 5: a settled network loses a third of its members in batches.
func (s *study) crashes() ([]experiment.Figure, error) {
	const removeEvery = 300
	first, final, batch := s.members*3/4, s.members/2, s.members/20
	title := fmt.Sprintf("as %d of %d members crash every %d rounds (d = %d)", batch, first, removeEvery, s.degree)
	q := newQuality("crashes", title, experiment.Axis{Label: "time", Unit: "rounds"})
	for trial := range s.crashTrials {
		n := newNetwork(s.ctx, s.Rand(5, trial).Uint64(), s.degree, walkEvery)
		n.grow(first, batch, 20)
		n.run(s.window)
		now := q.watch(n, "live members", 0, removeEvery, s.measureEvery)
		for live := first; live > final && s.ctx.Err() == nil; live = len(n.world.Live()) {
			n.crash(min(batch, live-final))
			now = q.watch(n, "live members", now, removeEvery, s.measureEvery)
		}
		if err := s.step(); err != nil {
			return nil, err
		}
	}
	return q.figures(func(f *experiment.Figure, series experiment.Series) {
		lowest := slices.MinFunc(series.Points, func(a, b experiment.Point) int { return cmp.Compare(a.Mean(), b.Mean()) })
		f.Summarize("%v before the crashes, %v at the lowest, %v at the end", series.Points[0], lowest, last(series))
	}), nil
}

// byDegree is figure 6: settled networks of several degrees.
func (s *study) byDegree() ([]experiment.Figure, error) {
	q := newQuality("degree", fmt.Sprintf("of %d settled members (ε = d/2)", s.members), experiment.Axis{Label: "degree d"})
	floor := experiment.Reference{Name: "d − ε"}
	for _, degree := range s.degrees {
		floor.X, floor.Y = append(floor.X, float64(degree)), append(floor.Y, float64(degree-degree/2))
		n := newNetwork(s.ctx, s.Rand(6, degree).Uint64(), degree, walkEvery)
		n.grow(s.members, s.members/10, 100)
		n.run(s.window / 2)
		for range s.degreeSamples {
			n.run(s.window)
			q.measure(n, "measured", degree)
			if err := s.step(); err != nil {
				return nil, err
			}
		}
	}
	q.connectivity.References = append(q.connectivity.References, floor)
	return q.figures(func(f *experiment.Figure, series experiment.Series) {
		for _, point := range series.Points {
			f.Summarize("d = %v: %v", point.X, point)
		}
	}), nil
}
