// Package coding repeats experiments 1 to 6 of "Efficient practical Byzantine
// consensus using random linear network coding": store-and-forward against RLNC
// in the paper's model of cycles, on its geometric graphs and on the graphs that
// the two overlays form. It also measures the daemon's votes machine.
package coding

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// What the paper holds fixed while another parameter varies.
const (
	baseIntermediates  = 20 // experiments 1, 2, 5 and 6
	baseBlockBytes     = 16 // experiment 1
	leastBlockBytes    = 1  // experiment 2
	fixedReplicas      = 25 // experiments 3 and 4
	fixedIntermediates = 10 // experiment 3
	fixedBlockBytes    = 4  // experiment 4
)

// New returns the experiment.
func New() experiment.Experiment {
	e := experiment.New("coding", "store-and-forward against network coding for pBFT's phases")
	replicas := experiment.List(e.Flags, "replicas", "replicas in experiments 1, 2, 5 and 6",
		experiment.Sweep[int]{Default: []int{10, 20, 30, 40, 50, 60, 70, 80, 90, 100}, Quick: []int{10, 25, 40}, Min: 2, Max: 256})
	blockBytes := experiment.List(e.Flags, "block-bytes", "block sizes in experiment 3",
		experiment.Sweep[int]{Default: []int{1, 2, 3, 4, 6, 8, 12, 16, 20, 25, 30}, Min: 1, Max: 1 << 20})
	intermediates := experiment.List(e.Flags, "intermediates", "intermediate nodes in experiment 4",
		experiment.Sweep[int]{Default: []int{0, 5, 10, 20, 35, 50, 100, 200, 300}, Quick: []int{0, 10, 35}, Min: 0, Max: 1000})
	voters := experiment.List(e.Flags, "daemon-replicas", "replicas that run the daemon's votes machine",
		experiment.Sweep[int]{Default: []int{4, 8, 12, 16, 24, 32, 48, 64}, Quick: []int{4, 16, 32}, Min: 2, Max: member.MaxReplicas})
	graphs := experiment.Number(e.Flags, "graphs", "trials for each point of the paper's experiments",
		experiment.Range[int]{Default: 100, Quick: 8, Min: 1, Max: 1000})
	clusters := experiment.Number(e.Flags, "clusters", "clusters grown on each overlay, whose graphs the trials share",
		experiment.Range[int]{Default: 5, Quick: 2, Min: 1, Max: 100})
	e.Run = func(ctx context.Context, options experiment.Options) ([]experiment.Figure, error) {
		s := &study{
			options: options, graphs: graphs(options), clusters: clusters(options),
			replicas: experiment.Distinct(replicas(options)), blockBytes: experiment.Distinct(blockBytes(options)),
			intermediates: experiment.Distinct(intermediates(options)), voters: experiment.Distinct(voters(options)),
		}
		if err := s.measure(ctx); err != nil {
			return nil, err
		}
		return s.figures(), nil
	}
	return e
}

// study is one run's parameters and results.
type study struct {
	options                                     experiment.Options
	replicas, blockBytes, intermediates, voters []int
	graphs, clusters                            int

	// grown holds an overlay's graphs by size, one from each cluster.
	grown  map[topology]map[int][][][]int
	trials map[setting][]trial
	daemon []daemonTrial
}

type phase string

const (
	prePrepare phase = "pre-prepare"
	prepare    phase = "prepare"
	commit     phase = "commit"
)

// setting is what one point's e and tx depend on.
type setting struct {
	topology                topology
	phase                   phase
	replicas, intermediates int
}

// sources follows the paper's section 4.2. It gives no size for a proposal, so that
// is one block.
func (s setting) sources() (nodes []int) {
	for v := range s.replicas {
		if s.phase == commit || (v == 0) == (s.phase == prePrepare) {
			nodes = append(nodes, v)
		}
	}
	return nodes
}

// trial is both methods on one graph, in the order of methods.
type trial [2]outcome

type daemonTrial struct {
	topology topology
	mode     votes.Mode
	replicas int
	spending
}

func (s *study) settings() (all []setting) {
	for _, t := range topologies {
		for _, r := range s.replicas {
			for _, p := range []phase{prePrepare, prepare, commit} {
				all = append(all, setting{t, p, r, baseIntermediates})
			}
		}
		for _, i := range append([]int{fixedIntermediates}, s.intermediates...) {
			if next := (setting{t, commit, fixedReplicas, i}); !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	return all
}

func (s *study) measure(ctx context.Context) error {
	settings, sizes := s.settings(), slices.Clone(s.voters)
	for _, at := range settings {
		sizes = append(sizes, at.replicas+at.intermediates)
	}
	sizes = experiment.Distinct(sizes)
	step := s.options.Steps(ctx, len(overlays)*s.clusters*(len(sizes)+len(s.voters))+len(settings)*s.graphs)
	if err := s.growOverlays(sizes, step); err != nil {
		return err
	}
	s.trials = map[setting][]trial{}
	for _, at := range settings {
		for k := range s.graphs {
			// The three phases get the same graphs, so that they compare in pairs.
			rng := s.options.Rand(at.replicas, at.intermediates, k)
			t := task{links: s.draw(rng, at, k), replicas: at.replicas, sources: at.sources()}
			coded, err := t.code(rng)
			if err = errors.Join(err, step()); err != nil {
				return err
			}
			s.trials[at] = append(s.trials[at], trial{t.forward(), coded})
		}
	}
	return s.measureDaemon(step)
}

func (s *study) growOverlays(sizes []int, step func() error) error {
	s.grown = map[topology]map[int][][][]int{}
	for _, t := range overlays {
		s.grown[t] = map[int][][][]int{}
		for k := range s.clusters {
			grow := growOverlay(t, s.options.Rand(k).Uint64())
			for _, n := range sizes {
				links, err := grow(n)
				if err = errors.Join(err, step()); err != nil {
					return err
				}
				s.grown[t][n] = append(s.grown[t][n], links)
			}
		}
	}
	return nil
}

func (s *study) draw(rng *rand.Rand, at setting, k int) [][]int {
	n := at.replicas + at.intermediates
	if at.topology == geometric {
		return geometricGraph(rng, n)
	}
	return shuffled(rng, s.grown[at.topology][n][k%s.clusters])
}

func (s *study) measureDaemon(step func() error) error {
	for _, t := range overlays {
		for _, r := range s.voters {
			for k, links := range s.grown[t][r] {
				for _, mode := range []votes.Mode{votes.Forward, votes.Coded} {
					spent, err := runDaemon(s.options.Rand(r, k).Uint64(), links, mode)
					if err != nil {
						return err
					}
					s.daemon = append(s.daemon, daemonTrial{t, mode, r, spent})
				}
				if err := step(); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
