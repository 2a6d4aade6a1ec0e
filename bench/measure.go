package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"slices"
	"strings"
	"time"
)

// stage is something to set up and measure. Many rows may draw on one.
type stage struct {
	name string
	// once is for a stage too slow to repeat.
	once bool
	// run measures at least the wanted parts.
	run func(ctx context.Context, o *options, wanted []string) (figures, error)
}

// figures are one repetition's results, each named "part/metric".
type figures map[string]float64

func (f figures) include(part string, metrics figures) {
	for metric, value := range metrics {
		f[part+"/"+metric] = value
	}
}

// cell names one figure of a stage.
type cell struct {
	stage  *stage
	figure string
}

// results holds each stage's figures, by repetition.
type results map[*stage][]figures

// measure runs every stage once in each repetition, forward and backward in turn,
// so that a drift in the machine's speed favors nobody. A failure spoils only its
// own rows.
func (o *options) measure(ctx context.Context, rows []row) (results, error) {
	stages, wanted := plan(rows)
	measured := results{}
	var failures []error
	for repetition := range o.repeat {
		for _, s := range stages {
			if s.once && repetition > 0 {
				continue
			}
			began := time.Now()
			limited, cancel := context.WithTimeout(ctx, stageLimit)
			f, err := s.run(limited, o, wanted[s])
			cancel()
			if ctx.Err() != nil {
				return measured, errors.New("interrupted")
			}
			measured[s] = append(measured[s], f)
			log.Printf("%d/%d %s: %.0f s", repetition+1, o.repeat, s.name, time.Since(began).Seconds())
			if err != nil {
				log.Printf("FAILED: %v", err)
				failures = append(failures, fmt.Errorf("%s: %w", s.name, err))
			}
		}
		slices.Reverse(stages)
	}
	return measured, errors.Join(failures...)
}

// plan lists the stages that the rows need, and which parts of each.
func plan(rows []row) (stages []*stage, wanted map[*stage][]string) {
	wanted = map[*stage][]string{}
	for _, r := range rows {
		for _, c := range []cell{r.ours, r.theirs} {
			if c.stage == nil {
				continue
			}
			if wanted[c.stage] == nil {
				stages = append(stages, c.stage)
			}
			part, _, _ := strings.Cut(c.figure, "/")
			wanted[c.stage] = append(wanted[c.stage], part)
		}
	}
	return stages, wanted
}

// values returns a cell's figure from each repetition, or nil if any lacks it.
func (r results) values(c cell) (values []float64) {
	for _, f := range r[c.stage] {
		value, ok := f[c.figure]
		if !ok {
			return nil
		}
		values = append(values, value)
	}
	return values
}

// percentile is the least value that so many in a hundred do not exceed.
func percentile(values []float64, percent int) float64 {
	return slices.Sorted(slices.Values(values))[(len(values)*percent+99)/100-1]
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// thirds returns the medians of the middle third and of the last.
func thirds(values []float64) (middle, last float64) {
	third := len(values) / 3
	return median(values[third : 2*third]), median(values[2*third:])
}
