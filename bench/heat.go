package main

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/peerd/peerd/internal/core/pause"
)

// warmUpStream is the first of those that carry the sources' first messages.
const warmUpStream = streams / 2

// heat is one run of a race.
type heat struct {
	*crew
	sources []source
	offer   Offer
	// payload is the bytes that a member must receive, and rate those that a link carries in a second.
	payload, rate float64
	// period is that of -seconds.
	period time.Duration
}

// ideal is how long the payload takes on one link.
func (h heat) ideal() time.Duration { return time.Duration(h.payload / h.rate * float64(time.Second)) }

// until polls check, for longer than the slowest system should take.
func (h heat) until(check func() error) error {
	return within(h.ctx, waitLimit+50*h.ideal(), 10*time.Millisecond, check)
}

// warmUp sends one small message from each source, which makes its routes.
func (h heat) warmUp() error {
	h.offer, h.sources = Offer{Size: smallSize, Count: 1}, slices.Clone(h.sources)
	for i := range h.sources {
		h.sources[i].stream += warmUpStream
	}
	if _, err := h.begin(); err != nil {
		return err
	}
	return errors.Join(h.until(h.finished), pause.For(h.ctx, tail/2))
}

// begin starts all sources at once, and returns when the first began.
func (h heat) begin() (int64, error) {
	var group errgroup.Group
	began := make([]int64, len(h.sources))
	for i, s := range h.sources {
		offer := h.offer
		offer.Stream = s.stream
		group.Go(func() error { return h.call(s.member, "Offer", offer, &began[i]) })
	}
	err := group.Wait()
	return slices.Min(began), err
}

// finished fails until the members have delivered all that the sources offer.
func (h heat) finished() error {
	for _, s := range h.sources {
		if err := h.boards[s.stream].reached(h.offer.Count); err != nil {
			return err
		}
	}
	return nil
}

// progress is how many of each source's messages every member has delivered.
func (h heat) progress() (counts []float64) {
	for _, s := range h.sources {
		_, delivered := h.boards[s.stream].slowest()
		counts = append(counts, float64(delivered))
	}
	return counts
}

// run sends the payload, and measures the time and what it cost.
func (h heat) run() (figures, error) {
	before, err := h.read()
	if err != nil {
		return nil, err
	}
	f, err := h.time()
	if err != nil {
		return nil, err
	}
	done, err := h.read()
	if err = errors.Join(err, pause.For(h.ctx, tail)); err != nil {
		return nil, err
	}
	after, err := h.read()
	if err != nil {
		return nil, err
	}
	first := h.sources[0].member
	f["machine"], f["members"] = done.load(before)
	f["views"] = after.viewChanges(before)
	f["copies"] = (after.states[first].Sent - before.states[first].Sent) / h.payload
	f["busiest"] = after.most(before, func(s State) float64 { return s.Sent }) / h.payload
	return f, nil
}

// time gives the time to the last member, and the slowest source's share: its
// rate over the quickest's, until that one finishes. A file shows no progress on
// its way, so its rate is taken over its whole time.
func (h heat) time() (figures, error) {
	began, err := h.begin()
	if err != nil {
		return nil, err
	}
	var atFirst, times []float64
	if err := h.until(func() error {
		unfinished := h.finished()
		if counts := h.progress(); atFirst == nil && slices.Contains(counts, float64(h.offer.Count)) {
			atFirst = counts
		}
		return unfinished
	}); err != nil {
		return nil, err
	}
	for _, s := range h.sources {
		times = append(times, float64(h.boards[s.stream].latest()-began)/float64(h.ideal()))
	}
	if h.offer.Count == 1 {
		return figures{"time": slices.Max(times), "share": evenness(times)}, nil
	}
	return figures{"time": slices.Max(times), "share": evenness(atFirst)}, nil
}

// evenness is the least value over the greatest, or 0 if all are.
func evenness(values []float64) float64 {
	if slices.Max(values) == 0 {
		return 0
	}
	return slices.Min(values) / slices.Max(values)
}
