package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/internal/core/pause"
)

const (
	smallSize = 256
	largeSize = 1 << 20
	// tail is how long bytes and CPU time are counted after the last delivery, for
	// the spare copies and the control traffic that it caused.
	tail = time.Second
	// stageLimit ends a stage that hangs.
	stageLimit = 20 * time.Minute
)

// The workloads, in the order in which they run: what a heavy one leaves behind
// must not disturb a light one.
var workloads = []string{"single", "large", "sustained", "batched"}

func (l layout) load(o *options, workload string) Load {
	tuned := func(key string) int { return o.tuning[strings.ToLower(l.system)+"."+key] }
	load := Load{Size: smallSize, Batch: 1, Window: 1, Period: o.period, Least: 9}
	switch workload {
	case "large":
		load.Size, load.Least = largeSize, 5
	case "sustained":
		if load.Window = tuned("window"); l.ordered {
			load.Window = o.tuning["ordered.window"]
		}
	case "batched":
		load.Batch, load.Window = tuned("batch"), tuned("batch_window")
	}
	return load
}

// stage runs the wanted workloads on a fresh cluster.
func (l layout) stage(name string) *stage {
	return &stage{name: name, run: func(ctx context.Context, o *options, wanted []string) (figures, error) {
		c, err := l.start(ctx, o)
		defer c.close()
		if err != nil {
			return nil, err
		}
		states, err := c.states()
		if err != nil {
			return nil, err
		}
		// A primary would save a hop that CometBFT, whose proposer rotates, cannot.
		source := slices.IndexFunc(states, func(s State) bool { return !l.ordered || !s.Primary })
		all := figures{}
		for _, workload := range workloads {
			if !slices.Contains(wanted, workload) {
				continue
			}
			t := trial{crew: c, source: source, load: l.load(o, workload), profiles: l.profiles(o, name+"."+workload)}
			measured, err := t.run()
			if err != nil {
				return all, fmt.Errorf("%s: %w", workload, err)
			}
			all.include(workload, measured)
		}
		return all, nil
	}}
}

// profiles begins the names of a run's CPU profiles, or is empty if none are wanted.
func (l layout) profiles(o *options, name string) string {
	if o.profiles == "" || l.system != peerd {
		return ""
	}
	return filepath.Join(o.profiles, strings.NewReplacer(",", "", " ", "-").Replace(name))
}

// trial is one workload on one cluster.
type trial struct {
	*crew
	source int
	load   Load
	// profiles, if not empty, begins the names of the CPU profiles.
	profiles string
}

func (t trial) run() (figures, error) {
	// Routes, streams, windows and heaps are made by the first messages, and memory
	// costs most when it is first touched.
	warmUp := t.load
	warmUp.Least = 2
	if err := errors.Join(t.call(t.source, "Send", warmUp, nil), pause.For(t.ctx, tail/2)); err != nil {
		return nil, err
	}
	before, err := t.meters()
	if err != nil {
		return nil, err
	}
	var outcome Outcome
	if err := t.profiled(t.profiles, func() error { return t.call(t.source, "Send", t.load, &outcome) }); err != nil {
		return nil, err
	}
	if err := pause.For(t.ctx, tail); err != nil {
		return nil, err
	}
	after, err := t.meters()
	messages, members := float64(outcome.Messages), float64(len(t.workers))
	measured := figures{
		"rate":  messages / outcome.Elapsed.Seconds(),
		"wire":  (after.wire - before.wire) / (messages * float64(t.load.Size) * (members - 1)),
		"cpu":   (after.cpu - before.cpu) * 1e6 / (messages * members),
		"votes": (after.votes - before.votes) / (messages * members),
	}
	if len(outcome.AtLast) > 0 {
		measured["last"], measured["source"] = median(outcome.AtLast), median(outcome.AtSource)
	}
	return measured, err
}

func (c *crew) profiled(prefix string, work func() error) error {
	if prefix == "" {
		return work()
	}
	if err := c.each(0, func(i int) error { return c.call(i, "Profile", fmt.Sprintf("%s.%d.prof", prefix, i), nil) }); err != nil {
		return err
	}
	return errors.Join(work(), c.each(0, func(i int) error { return c.call(i, "Profile", "", nil) }))
}

// meters are totals for a cluster, in bytes and seconds.
type meters struct{ wire, votes, cpu float64 }

func (c *crew) meters() (m meters, err error) {
	states, err := c.states()
	if err != nil {
		return m, err
	}
	for _, s := range states {
		m.cpu += s.CPU.Seconds()
		m.votes += float64(s.VoteBytes)
	}
	m.wire, err = wireBytes()
	return m, err
}
