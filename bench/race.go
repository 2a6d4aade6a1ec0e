package main

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/peerd/peerd/internal/core/pause"
)

// warmUpStream is the first of those that carry the senders' first messages.
const warmUpStream = streams / 2

// race is a payload that crosses a LAN, on a fresh cluster.
type race struct {
	layout
	// bytes is the payload, in messages of the size piece. If that is zero, it is one file.
	bytes, piece int
}

// heat is one run of a race.
type heat struct {
	*crew
	source int
	offer  Offer
	// ideal is how long the payload takes at the nominal rate of one link.
	ideal time.Duration
}

func (r race) stage(name string) *stage {
	return &stage{name: name, run: func(ctx context.Context, o *options, _ []string) (f figures, err error) {
		c, err := r.start(ctx, o)
		defer c.close()
		if err != nil {
			return nil, err
		}
		h := r.heat(o, c)
		if err := h.warmUp(); err != nil {
			return nil, err
		}
		err = c.profiled(r.profiles(o, name), func() error { f, err = h.run(); return err })
		return f, err
	}}
}

func (r race) heat(o *options, c *crew) heat {
	bytes := max(cmp.Or(o.tuning["lan.kib"]<<10, r.bytes/o.shrink), smallSize)
	size := min(cmp.Or(r.piece, bytes), bytes)
	h := heat{crew: c, source: len(c.workers) - 1, offer: Offer{Size: size, Count: bytes / size}}
	h.ideal = time.Duration(h.payload() * 8 / float64(r.kbit(o)) * float64(time.Millisecond))
	return h
}

func (h heat) payload() float64 { return float64(h.offer.Size * h.offer.Count) }

// warmUp sends one small message, which makes the source's routes.
func (h heat) warmUp() error {
	if err := h.call(h.source, "Offer", Offer{Stream: warmUpStream, Size: smallSize, Count: 1}, nil); err != nil {
		return err
	}
	return errors.Join(h.await(warmUpStream, 1), pause.For(h.ctx, tail/2))
}

// await waits until the members have delivered so many messages of a stream.
func (h heat) await(stream, count int) error {
	return within(h.ctx, waitLimit+50*h.ideal, 10*time.Millisecond, func() error { return h.boards[stream].reached(count) })
}

func (h heat) run() (figures, error) {
	before, err := h.read()
	if err != nil {
		return nil, err
	}
	var began int64
	if err := h.call(h.source, "Offer", h.offer, &began); err != nil {
		return nil, err
	}
	if err := h.await(0, h.offer.Count); err != nil {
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
	f := done.load(before)
	f["time"] = float64(h.boards[0].latest()-began) / float64(h.ideal)
	f["views"] = after.most(before, func(s State) float64 { return float64(s.ViewChanges) })
	f["copies"] = (after.states[h.source].Sent - before.states[h.source].Sent) / h.payload()
	f["busiest"] = after.most(before, func(s State) float64 { return s.Sent }) / h.payload()
	return f, nil
}
