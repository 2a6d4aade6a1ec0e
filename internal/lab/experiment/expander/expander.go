// Package expander repeats figures 4 to 7 of "Distributed Construction of a
// Fault-Tolerant Network from a Tree" with the daemon's overlay in the simulator.
//
// As in the paper, members sample at one fixed rate and joiners are not handed
// down. Unlike it, a crash is noticed by expander neighbors too.
package expander

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/internal/lab/experiment"
)

const (
	maxDegree = 64
	// walkEvery is the paper's T_walk wherever a figure does not vary it.
	walkEvery = 10
)

type (
	number = experiment.Range[int]
	sweep  = experiment.Sweep[int]
)

// study is one run of the experiment, with its parameters.
type study struct {
	experiment.Options
	ctx  context.Context
	step func() error

	figures, walkPeriods, degrees           []int
	degree, members, window, measureEvery   int
	trials, crashTrials, loadTrials         int
	degreeSamples, loadSamples, loadMembers int
}

// New returns the experiment.
func New() experiment.Experiment {
	e := experiment.New("expander", "expansion and connectivity under growth and crashes, and the load on the root")
	parameters := bind(e.Flags)
	e.Run = func(ctx context.Context, options experiment.Options) ([]experiment.Figure, error) {
		s := parameters(options)
		s.ctx = ctx
		return s.run()
	}
	return e
}

func bind(flags *pflag.FlagSet) func(experiment.Options) *study {
	figures := experiment.List(flags, "figures", "the paper's figures to repeat",
		sweep{Default: []int{4, 5, 6, 7}, Min: 4, Max: 7})
	degree := experiment.Number(flags, "degree", "d in figures 4, 5 and 7",
		number{Default: 15, Quick: 8, Min: 3, Max: maxDegree})
	members := experiment.Number(flags, "members", "members in figures 4 and 6; figure 5 falls from 3/4 of them to half",
		number{Default: 200, Quick: 60, Min: 20, Max: 2000})
	window := experiment.Number(flags, "window", "rounds to settle in figure 5, and for each sample in figures 6 and 7",
		number{Default: 1000, Quick: 200, Min: 100, Max: 10000})
	measureEvery := experiment.Number(flags, "measure-every", "rounds between measurements in figures 4 and 5",
		number{Default: 10, Min: 1, Max: 100})
	walkPeriods := experiment.List(flags, "walk-every", "rounds between a member's samples in figure 4",
		sweep{Default: []int{10, 20, 30, 50}, Quick: []int{10, 50}, Min: 5, Max: 1000})
	trials := experiment.Number(flags, "trials", "trials of figure 4", number{Default: 30, Quick: 2, Min: 1, Max: 1000})
	crashTrials := experiment.Number(flags, "crash-trials", "trials of figure 5", number{Default: 15, Quick: 2, Min: 1, Max: 1000})
	degrees := experiment.List(flags, "degrees", "values of d in figure 6",
		sweep{Default: []int{4, 7, 10, 13, 16, 19, 22, 25}, Quick: []int{4, 10, 16}, Min: 3, Max: maxDegree})
	degreeSamples := experiment.Number(flags, "degree-samples", "samples of each degree in figure 6",
		number{Default: 30, Quick: 3, Min: 1, Max: 1000})
	loadMembers := experiment.Number(flags, "load-members", "members in figure 7",
		number{Default: 3000, Quick: 120, Min: 20, Max: 10000})
	loadTrials := experiment.Number(flags, "load-trials", "trials of figure 7", number{Default: 30, Quick: 1, Min: 1, Max: 1000})
	loadSamples := experiment.Number(flags, "load-samples", "samples of the static tree in figure 7",
		number{Default: 15, Quick: 1, Min: 1, Max: 1000})

	return func(o experiment.Options) *study {
		return &study{
			Options: o, figures: experiment.Distinct(figures(o)), walkPeriods: experiment.Distinct(walkPeriods(o)),
			degrees: experiment.Distinct(degrees(o)), loadMembers: loadMembers(o),
			degree: degree(o), members: members(o), window: window(o), measureEvery: measureEvery(o),
			trials: trials(o), crashTrials: crashTrials(o), loadTrials: loadTrials(o),
			degreeSamples: degreeSamples(o), loadSamples: loadSamples(o),
		}
	}
}

func (s *study) run() ([]experiment.Figure, error) {
	parts := map[int]struct {
		run func() ([]experiment.Figure, error)
		// The smallest network must outgrow the tree of d+1 that it starts from.
		steps, degree, members int
	}{
		4: {s.growth, len(s.walkPeriods) * s.trials, s.degree, s.members / 2},
		5: {s.crashes, s.crashTrials, s.degree, s.members / 2},
		6: {s.byDegree, len(s.degrees) * s.degreeSamples, slices.Max(s.degrees), s.members},
		7: {s.load, s.loadTrials * (len(s.loadSizes()) + s.loadSamples), s.degree, s.loadMembers},
	}
	steps := 0
	for _, figure := range s.figures {
		part := parts[figure]
		if part.members <= part.degree+1 {
			return nil, fmt.Errorf("%w: figure %d would measure %d members, too few for degree %d: lower the degree or add members",
				experiment.ErrParameters, figure, part.members, part.degree)
		}
		steps += part.steps
	}
	s.step = s.Steps(s.ctx, steps)
	var all []experiment.Figure
	for _, figure := range s.figures {
		figures, err := parts[figure].run()
		if err != nil {
			return nil, err
		}
		all = append(all, figures...)
	}
	return all, nil
}
