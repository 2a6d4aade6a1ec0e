package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/node"
)

// costInterval spaces messages so that 128 members on 2 cores keep up. Members
// that fell behind would save work by taking several at once.
const costInterval = 100 * time.Millisecond

// restarts is how many members restart in turn. Random walks make one a poor measure.
const restarts = 3

func idleRows() []row {
	s := &stage{name: "64 idle daemons", once: true, run: measureIdle}
	return []row{
		{name: "idle", title: "the largest of 64 idle members: resident MB", ours: cell{s, "resident"}},
		{name: "idle", title: "one of 64 idle members: % of a core", ours: cell{s, "cpu"}},
		{name: "idle", title: "one of 64 idle members: KB/s sent", ours: cell{s, "wire"}},
	}
}

func measureIdle(ctx context.Context, o *options, _ []string) (f figures, err error) {
	err = withDaemons(ctx, o, o.members(64), func(d *daemons) error {
		// The expander refreshes its links ever more slowly while nothing changes.
		rest, period := min(10*o.period, 5*time.Minute), 10*o.period
		if err := pause.For(ctx, rest); err != nil {
			return err
		}
		spent, err := d.metered(func() error { return pause.For(ctx, period) })
		if err != nil {
			return err
		}
		sizes, err := d.resident(d.Names...)
		if err = errors.Join(err, d.whole(ctx)); err == nil {
			each := period.Seconds() * float64(len(d.Names))
			f = figures{"resident": slices.Max(sizes), "cpu": 100 * spent.cpu / each, "wire": spent.wire / 1e3 / each}
		}
		return err
	})
	return f, err
}

// costRows compare the figures of measureCost at two sizes.
func costRows(name, subject string, ours cell, against string, theirs cell) (rows []row) {
	for _, measure := range [][2]string{
		{"CPU µs a delivery", "/cpu"}, {"wire bytes a delivery", "/wire"}, {"resident MB", "/resident"}, {"ms to restart", "/restart"},
	} {
		rows = append(rows, row{
			name: name, title: subject + ": " + measure[0], ours: cell{ours.stage, ours.figure + measure[1]},
			against: against, theirs: cell{theirs.stage, theirs.figure + measure[1]},
		})
	}
	return rows
}

func memberRows() (rows []row) {
	of := func(members int) *stage {
		run := func(ctx context.Context, o *options, _ []string) (figures, error) {
			all := figures{}
			return all, withDaemons(ctx, o, o.members(members), func(d *daemons) error {
				all["formed"] = d.formed.Seconds()
				if err := pause.For(ctx, min(5*o.period, time.Minute)); err != nil {
					return err
				}
				return d.measureCost(ctx, o, "cost", all)
			})
		}
		return &stage{name: fmt.Sprint(members, " members"), once: true, run: run}
	}
	least := of(8)
	for _, s := range []*stage{of(32), of(128)} {
		rows = append(rows, versus("members", s.name+": seconds to form an expander", "formed", s, least))
		rows = append(rows, costRows("members", s.name, cell{s, "cost"}, least.name, cell{least, "cost"})...)
	}
	return rows
}

func storedRows() []row {
	s := &stage{name: "stored messages", once: true, run: measureStored}
	return costRows("stored", "1,000,000 stored messages", cell{s, "1000000"}, "100,000", cell{s, "100000"})
}

func measureStored(ctx context.Context, o *options, _ []string) (figures, error) {
	all := figures{}
	return all, withDaemons(ctx, o, 4, func(d *daemons) error {
		filler := d.feed(d.Names[0], "filler", node.Signed)
		defer filler.client.Close()
		for _, stored := range []int{100_000, 1_000_000} {
			if err := filler.fill(ctx, stored/o.shrink-filler.written); err != nil {
				return err
			}
			// Compactions that the filling began are no cost of the next messages.
			if err := pause.For(ctx, settle); err != nil {
				return err
			}
			if err := d.measureCost(ctx, o, fmt.Sprint(stored), all); err != nil {
				return err
			}
		}
		return nil
	})
}

// measureCost sends at a steady pace, and charges all that the cluster does
// meanwhile to the deliveries. It adds its figures to all, as part.
func (d *daemons) measureCost(ctx context.Context, o *options, part string, all figures) error {
	f, count := d.feed(d.Names[1], part, node.Signed), int(4*o.period/costInterval)
	defer f.client.Close()
	if err := f.send(ctx, 1, true); err != nil { // the plan travels with the first
		return err
	}
	spent, err := d.metered(func() (err error) {
		for i := 1; i <= count && err == nil; i++ {
			err = errors.Join(pause.For(ctx, costInterval), f.send(ctx, 1, i == count))
		}
		return err
	})
	if err != nil {
		return err
	}
	sizes, err := d.resident(d.Names...)
	if err != nil {
		return err
	}
	for _, name := range d.Names {
		if err := d.verify(ctx, name, f); err != nil {
			return err
		}
	}
	took := make([]float64, restarts)
	for i := range took {
		one, err := d.restart(ctx, d.Names[len(d.Names)-1-i])
		if err = errors.Join(err, pause.For(ctx, o.period)); err != nil {
			return err
		}
		took[i] = milliseconds(one)
	}
	members := float64(len(d.Names))
	all.include(part, figures{
		"cpu": spent.cpu * 1e6 / (float64(count) * members), "wire": spent.wire / (float64(count) * (members - 1)),
		"resident": median(sizes), "restart": median(took),
	})
	return nil
}
