package coding

import (
	"fmt"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// methods names a trial's outcomes.
var methods = [2]string{"store-and-forward", "RLNC"}

// metric is one of the paper's four.
type metric struct {
	name  string
	axis  experiment.Axis
	count func(outcome) int
	// sized multiplies the count by the length of a transmission.
	sized bool
}

var (
	cycles        = metric{"e", experiment.Axis{Label: "Duration, e", Unit: "cycles"}, outcome.e, false}
	transmissions = metric{"tx", experiment.Axis{Label: "Transmissions, tx", Unit: "blocks"}, outcome.tx, false}
	elapsed       = metric{"t", experiment.Axis{Label: "Time, t", Unit: "byte times"}, outcome.e, true}
	data          = metric{"da", experiment.Axis{Label: "Data sent, da", Unit: "bytes"}, outcome.tx, true}

	replicasAxis = experiment.Axis{Label: "Replicas, r"}
)

func (o outcome) e() int  { return o.cycles }
func (o outcome) tx() int { return o.transmissions }

// sweep is one of experiments 1 to 4: the commit phase, with one parameter varied.
type sweep struct {
	number int
	fixed  string
	axis   experiment.Axis
	values []int
	at     func(x int) (replicas, intermediates, blockBytes int)
	// metrics leaves out e and tx where only the block size is new, since they do
	// not depend on it.
	metrics []metric
}

func (s *study) sweeps() []sweep {
	all, sized := []metric{cycles, transmissions, elapsed, data}, []metric{elapsed, data}
	return []sweep{
		{
			1, fmt.Sprintf("i = %d, b = %d", baseIntermediates, baseBlockBytes), replicasAxis, s.replicas,
			func(r int) (int, int, int) { return r, baseIntermediates, baseBlockBytes }, all,
		},
		{
			2, fmt.Sprintf("i = %d, b = %d", baseIntermediates, leastBlockBytes), replicasAxis, s.replicas,
			func(r int) (int, int, int) { return r, baseIntermediates, leastBlockBytes }, sized,
		},
		{
			3, fmt.Sprintf("r = %d, i = %d", fixedReplicas, fixedIntermediates),
			experiment.Axis{Label: "Block size, b", Unit: "bytes"}, s.blockBytes,
			func(b int) (int, int, int) { return fixedReplicas, fixedIntermediates, b }, sized,
		},
		{
			4, fmt.Sprintf("r = %d, b = %d", fixedReplicas, fixedBlockBytes),
			experiment.Axis{Label: "Intermediate nodes, i"}, s.intermediates,
			func(i int) (int, int, int) { return fixedReplicas, i, fixedBlockBytes }, all,
		},
	}
}

func (s *study) figures() (figures []experiment.Figure) {
	for _, sw := range s.sweeps() {
		for _, m := range sw.metrics {
			figures = append(figures, s.compareMethods(sw, m))
		}
	}
	for method := range methods {
		figures = append(figures, s.comparePhases(method, cycles), s.comparePhases(method, transmissions))
	}
	return append(figures,
		s.compareModes("bytes", experiment.Axis{Label: "Sent by each replica", Unit: "bytes", Log: true},
			func(t daemonTrial) float64 { return t.bytesPerMember }),
		s.compareModes("latency", experiment.Axis{Label: "Time to the last commit", Unit: "ms"},
			func(t daemonTrial) float64 { return t.took.Seconds() * 1000 }),
	)
}

func label[T ~string](t topology, what T) string { return fmt.Sprintf("%s, %s", t, what) }

func (s *study) compareMethods(sw sweep, m metric) experiment.Figure {
	f := experiment.Figure{
		Name:  fmt.Sprintf("coding-%d-%s", sw.number, m.name),
		Title: fmt.Sprintf("Experiment %d: the commit phase, %s", sw.number, sw.fixed),
		X:     sw.axis, Y: m.axis,
	}
	f.Y.Log = true
	for _, t := range topologies {
		for _, x := range sw.values {
			r, i, b := sw.at(x)
			lengths := [2]int{1, 1}
			if m.sized {
				lengths = [2]int{b, r + b} // a coded block has a coefficient for each replica
			}
			for _, trial := range s.trials[setting{t, commit, r, i}] {
				for method, o := range trial {
					f.Add(label(t, methods[method]), float64(x), float64(m.count(o)*lengths[method]))
				}
			}
		}
		summarizeRatio(&f, label(t, methods[0]), label(t, methods[1]), sw.values)
	}
	return f
}

// summarizeRatio compares two series at the first and the last x.
func summarizeRatio(f *experiment.Figure, above, below string, xs []int) {
	ratio := func(x int) float64 { return f.At(above, float64(x)).Mean() / f.At(below, float64(x)).Mean() }
	first, last := xs[0], xs[len(xs)-1]
	f.Summarize("%s ÷ %s: %.2f at %d, %.2f at %d", above, below, ratio(first), first, ratio(last), last)
}

// comparePhases is experiment 5 for store-and-forward, and 6 for RLNC.
func (s *study) comparePhases(method int, m metric) experiment.Figure {
	f := experiment.Figure{
		Name:  fmt.Sprintf("coding-%d-%s", 5+method, m.name),
		Title: fmt.Sprintf("Experiment %d: the other phases with %s, i = %d", 5+method, methods[method], baseIntermediates),
		X:     replicasAxis, Y: experiment.Axis{Label: m.axis.Label, Unit: "% of the commit phase"},
	}
	for _, t := range topologies {
		for _, p := range []phase{prePrepare, prepare} {
			for _, r := range s.replicas {
				commits := s.trials[setting{t, commit, r, baseIntermediates}]
				for k, trial := range s.trials[setting{t, p, r, baseIntermediates}] {
					f.Add(label(t, p), float64(r), 100*float64(m.count(trial[method]))/float64(m.count(commits[k][method])))
				}
			}
			last := s.replicas[len(s.replicas)-1]
			f.Summarize("%s: %v%% of the commit phase at %d replicas", label(t, p), f.At(label(t, p), float64(last)), last)
		}
	}
	return f
}

func (s *study) compareModes(name string, y experiment.Axis, value func(daemonTrial) float64) experiment.Figure {
	f := experiment.Figure{
		Name: "coding-daemon-" + name, Title: "The daemon's prepare and commit votes, on links of 1 to 5 ms",
		X: replicasAxis, Y: y,
	}
	for _, t := range s.daemon {
		f.Add(label(t.topology, t.mode), float64(t.replicas), value(t))
	}
	for _, t := range overlays {
		summarizeRatio(&f, label(t, votes.Coded), label(t, votes.Forward), s.voters)
	}
	return f
}
