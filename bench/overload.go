package main

import (
	"fmt"
	"time"

	"github.com/peerd/peerd/internal/core/pause"
)

// An overload is cut into spans, which at the default -seconds last 10 s.
const overloadSpans, samplesInSpan = 12, 5

func overloadRows() (rows []row) {
	for _, kind := range []string{signed, ordered} {
		r := usualRace(kind)
		// At 20 Mbit/s the cores would be the limit, once the members' databases begin to compact.
		r.senders, r.mbit = severalSenders, 10
		s := r.stageOf("lan-overload, "+kind, heat.overload)
		s.once = true
		rows = append(rows, lines("lan-overload", kind+", twice a link's rate", s, [][2]string{
			{"accepted ÷ offered", "accepted"},
			{"throughput of the worst twelfth of the run ÷ the best", "steady"},
			{"throughput ÷ the link's rate", "throughput"},
			{"the largest member's resident MB, in the last third", "resident"},
			{"the same ÷ that in the middle third", "growth"},
			machineLine, viewsLine,
		})...)
	}
	return rows
}

// sample is the bytes that every member has delivered so far, and the largest
// member's memory in bytes.
type sample struct{ delivered, resident float64 }

// overload has the sources offer twice what a link carries. It fails if a message
// that was accepted does not arrive in the end.
func (h heat) overload() (figures, error) {
	period := min(40*h.period, stageLimit/2)
	offered := 2 * h.rate * period.Seconds() / smallSize
	before, err := h.read()
	if err != nil {
		return nil, err
	}
	for _, s := range h.sources {
		offer := Offer{Stream: s.stream, Size: smallSize, Count: int(offered) / len(h.sources), Period: period}
		if err := h.call(s.member, "Pace", offer, nil); err != nil {
			return nil, err
		}
	}
	samples, after, err := h.samples(period)
	if err != nil {
		return nil, err
	}
	f := overloadFigures(samples, h.rate*period.Seconds())
	f["machine"], _ = after.load(before)
	f["views"] = after.viewChanges(before)
	for _, s := range h.sources {
		f["accepted"] += float64(h.accepted(s)) / offered
	}
	return f, h.drain()
}

func (h heat) accepted(s source) int { return int(h.boards[s.stream][s.member].accepted.Load()) }

// samples are evenly spaced from the start of the period to its end. The reading is the last.
func (h heat) samples(period time.Duration) (samples []sample, last reading, err error) {
	const steps = overloadSpans * samplesInSpan
	for step, began := time.Duration(0), time.Now(); step <= steps; step++ {
		if err := pause.For(h.ctx, time.Until(began.Add(period*step/steps))); err != nil {
			return nil, last, err
		}
		var s sample
		for _, count := range h.progress() {
			s.delivered += count * smallSize
		}
		if last, err = h.read(); err != nil {
			return nil, last, err
		}
		for _, state := range last.states {
			s.resident = max(s.resident, state.Resident)
		}
		samples = append(samples, s)
	}
	return samples, last, nil
}

// overloadFigures takes the bytes that a link could have carried in the whole run.
func overloadFigures(samples []sample, capacity float64) figures {
	var spans, resident []float64
	for i := 1; i < len(samples); i++ {
		if i%samplesInSpan == 0 {
			spans = append(spans, samples[i].delivered-samples[i-samplesInSpan].delivered)
		}
		resident = append(resident, samples[i].resident)
	}
	middle, last := thirds(resident)
	return figures{
		"steady": evenness(spans), "throughput": samples[len(samples)-1].delivered / capacity,
		"resident": last / 1e6, "growth": last / middle,
	}
}

func (h heat) drain() error {
	return h.until(func() error {
		for _, s := range h.sources {
			if err := h.boards[s.stream].reached(h.accepted(s)); err != nil {
				return fmt.Errorf("after the load had ended: %w", err)
			}
		}
		return nil
	})
}
