package routing

import (
	"fmt"
	"time"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/lab/experiment"
)

// What the paper reports: failed broadcasts in percent, and seconds at 20 nodes.
const (
	paperFastFailures     = 100 * 11.0 / 4382
	paperPathfindFailures = 100 * 8.0 / 4382
	paperPathfindTime     = 10 * time.Second
)

var nodesAxis = experiment.Axis{Label: "Graph size", Unit: "nodes"}

func figures(results []result, maxNodes int) []experiment.Figure {
	return []experiment.Figure{
		messages(results, maxNodes), messagesByFaults(results, maxNodes), buildTime(results, maxNodes),
		failures(results), missedBroadcasts(results),
	}
}

// compared leaves out Bruteforce, as the paper does: it refuses many graphs, so
// its means would cover only the easy ones.
func (r result) compared() bool { return r.algorithm != route.Bruteforce && !r.refused }

func (r result) minimum() int { return r.degree + (r.faults+1)*(r.nodes-1-r.degree) }

func messages(results []result, maxNodes int) experiment.Figure {
	f := experiment.Figure{
		Name: "routing-messages", Title: "Cost of one broadcast, over every connectivity and f",
		X: nodesAxis, Y: experiment.Axis{Label: "Cost", Unit: "messages"},
	}
	for _, r := range results {
		if r.compared() {
			f.Add(string(r.algorithm), float64(r.nodes), float64(r.messages))
		}
	}
	for _, algorithm := range route.Algorithms() {
		line := fmt.Sprintf("%s: the exact minimum in %s", algorithm,
			share(results, algorithm, func(r result) bool { return !r.weak && r.messages == r.minimum() }))
		if largest := f.At(string(algorithm), float64(maxNodes)); len(largest.Samples) > 0 {
			line += fmt.Sprintf("; %v messages at %d nodes", largest, maxNodes)
		}
		f.Summary = append(f.Summary, line)
	}
	return f
}

func messagesByFaults(results []result, maxNodes int) experiment.Figure {
	f := experiment.Figure{
		Name: "routing-faults", Title: fmt.Sprintf("Cost of one broadcast on %d nodes, over every connectivity above f", maxNodes),
		X: experiment.Axis{Label: "Faults tolerated, f", Unit: "relays"}, Y: experiment.Axis{Label: "Cost", Unit: "messages"},
	}
	for _, r := range results {
		if r.compared() && r.nodes == maxNodes {
			f.Add(string(r.algorithm), float64(r.faults), float64(r.messages))
		}
	}
	for _, s := range f.Series {
		f.Summarize("%s: %v messages at %d nodes and f=1", s.Name, f.At(s.Name, 1), maxNodes)
	}
	return f
}

func buildTime(results []result, maxNodes int) experiment.Figure {
	milliseconds := func(d time.Duration) float64 { return d.Seconds() * 1000 }
	f := experiment.Figure{
		Name: "routing-time", Title: "Time to build and verify one source's routes",
		X: nodesAxis, Y: experiment.Axis{Label: "Time", Unit: "ms", Log: true},
		References: []experiment.Reference{{Name: "paper: pathfind", X: []float64{20}, Y: []float64{milliseconds(paperPathfindTime)}}},
	}
	for _, r := range results {
		if r.compared() {
			f.Add(string(r.algorithm), float64(r.nodes), milliseconds(r.took))
		}
	}
	for _, s := range f.Series {
		f.Summarize("%s: %v ms at %d nodes", s.Name, f.At(s.Name, float64(maxNodes)), maxNodes)
	}
	return f
}

func failures(results []result) experiment.Figure {
	f := rates(results, "failed verification in", func(r result) bool { return r.weak })
	f.Name, f.Title = "routing-failures", "Routes that some set of f faults breaks, by max-flow"
	return f
}

func missedBroadcasts(results []result) experiment.Figure {
	f := rates(results, "missed an honest node in", func(r result) bool { return r.missed })
	f.Name, f.Title = "routing-missed", "Broadcasts that one random set of f faults breaks"
	f.References = []experiment.Reference{
		{Name: "paper: fast", Y: []float64{paperFastFailures}},
		{Name: "paper: pathfind", Y: []float64{paperPathfindFailures}},
	}
	return f
}

func rates(results []result, verb string, failed func(result) bool) experiment.Figure {
	f := experiment.Figure{X: nodesAxis, Y: experiment.Axis{Label: "Failure rate", Unit: "% of cases"}}
	for _, r := range results {
		percent := 0.0
		if failed(r) {
			percent = 100
		}
		if r.compared() {
			f.Add(string(r.algorithm), float64(r.nodes), percent)
		}
	}
	for _, algorithm := range route.Algorithms() {
		f.Summarize("%s: %s %s", algorithm, verb, share(results, algorithm, failed))
	}
	return f
}

// share says for how many of an algorithm's cases something holds.
func share(results []result, algorithm route.Algorithm, holds func(result) bool) string {
	var count, built, refused int
	for _, r := range results {
		switch {
		case r.algorithm != algorithm:
		case r.refused:
			refused++
		case holds(r):
			count, built = count+1, built+1
		default:
			built++
		}
	}
	if refused > 0 {
		return fmt.Sprintf("%d of %d cases (it refused %d more)", count, built, refused)
	}
	return fmt.Sprintf("%d of %d cases", count, built)
}
