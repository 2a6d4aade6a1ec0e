package main

import (
	"cmp"
	"context"
	"slices"
)

// race is a payload that crosses a LAN.
type race struct {
	layout
	// bytes is the payload, which the senders share. It goes in messages of the
	// size piece, or if that is zero, in one file from each sender.
	bytes, piece int
}

// stage times the payload to the last member.
func (r race) stage(name string) *stage { return r.stageOf(name, heat.run) }

// stageOf measures something on a fresh cluster.
func (r race) stageOf(name string, measure func(heat) (figures, error)) *stage {
	return &stage{name: name, run: func(ctx context.Context, o *options, _ []string) (f figures, err error) {
		r.largest = r.offer(o).Size
		c, err := r.start(ctx, o)
		defer c.close()
		if err != nil {
			return nil, err
		}
		states, err := c.states()
		if err != nil {
			return nil, err
		}
		h := heat{crew: c, sources: r.sources(states), offer: r.offer(o), rate: float64(r.kbit(o)) * 1000 / 8, period: o.period}
		h.payload = float64(h.offer.Size * h.offer.Count * max(r.senders, 1))
		if err := h.warmUp(); err != nil {
			return nil, err
		}
		err = c.profiled(r.profiles(o, name), func() error { f, err = measure(h); return err })
		return f, err
	}}
}

// offer is what each source sends, after -shrink and -tune.
func (r race) offer(o *options) Offer {
	bytes := max(cmp.Or(o.tuning["lan.kib"]<<10, r.bytes/o.shrink)/max(r.senders, 1), smallSize)
	size := min(cmp.Or(r.piece, bytes), bytes)
	return Offer{Size: size, Count: bytes / size}
}

// source is a member that sends, and the stream that it sends on.
type source struct{ member, stream int }

// sources are the last of the sound members, so not the replicas. But those with
// the most liars or slow members for neighbors come first, since they are hindered most.
func (r race) sources(states []State) (sources []source) {
	sound := r.sound(len(states))
	for member := sound - 1; member >= 0; member-- {
		sources = append(sources, source{member: member})
	}
	if r.system == plainTCP {
		return sources // all send the same stream, and each receives it once
	}
	hindrances := func(s source) (count int) {
		for other := sound; other < len(states); other++ {
			if slices.Contains(states[s.member].Neighbors, memberName(other)) {
				count++
			}
		}
		return count
	}
	slices.SortStableFunc(sources, func(a, b source) int { return hindrances(b) - hindrances(a) })
	for i := range sources {
		sources[i].stream = i
	}
	return sources[:max(r.senders, 1)]
}
