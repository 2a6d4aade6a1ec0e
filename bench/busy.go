package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/pause"
)

const (
	// probeStream carries the small ordered messages, and probeRest follows each.
	probeStream = 1
	probeRest   = 150 * time.Millisecond
)

func busyRows() (rows []row) {
	r := usualRace(file)
	r.bytes, r.probed = 16<<20, true
	s := r.stageOf("lan-busy", heat.busy)
	for _, part := range [][2]string{{"while 16 MiB spread", "busy/"}, {"idle", "idle/"}} {
		rows = append(rows, lines("lan-busy", part[0], s, [][2]string{
			{"ms to commit a small message, median", part[1] + "median"},
			{"ms to commit, 95th percentile", part[1] + "p95"},
			{"ms to commit, worst", part[1] + "worst"},
			{"messages committed", part[1] + "count"},
			{"view changes", part[1] + "views"},
			{"times that a member saw another down", part[1] + "downs"},
			{"times that a member lost a neighbor", part[1] + "losses"},
		})...)
	}
	return append(rows, lines("lan-busy", "the file", s, [][2]string{timeLine, machineLine})...)
}

// busy times small ordered messages on idle links, for as long as the file would
// ideally take, and then while the file spreads.
func (h heat) busy() (figures, error) {
	if _, err := h.probe(); err != nil { // it makes the sender's routes
		return nil, err
	}
	end := time.Now().Add(h.ideal())
	idle, err := h.probes(func() bool { return time.Now().After(end) })
	if err != nil {
		return nil, err
	}
	var busy figures
	probed := make(chan error, 1)
	go func() {
		err := h.awaitTraffic()
		if err == nil {
			busy, err = h.probes(func() bool { return h.finished() == nil })
		}
		probed <- err
	}()
	all, err := h.run()
	if err != nil {
		return nil, err // closing the crew ends the probes
	}
	if err := <-probed; err != nil {
		return nil, err
	}
	all.include("idle", idle)
	all.include("busy", busy)
	return all, nil
}

// awaitTraffic waits until the file has begun to leave. Its source first writes
// it to disk, and messages in that time would meet idle links.
func (h heat) awaitTraffic() error {
	var before, now State
	if err := h.call(h.sources[0].member, "State", true, &before); err != nil {
		return err
	}
	return h.until(func() error {
		err := h.call(h.sources[0].member, "State", true, &now)
		if err == nil && now.Sent-before.Sent < h.payload/64 {
			err = errors.New("the file has not left its source")
		}
		return err
	})
}

// probes sends messages one at a time, until it has sent enough.
func (h heat) probes(enough func() bool) (figures, error) {
	before, err := h.read()
	if err != nil {
		return nil, err
	}
	var times []float64
	for len(times) == 0 || !enough() {
		took, err := h.probe()
		if err = errors.Join(err, pause.For(h.ctx, probeRest)); err != nil {
			return nil, err
		}
		times = append(times, milliseconds(took))
	}
	after, err := h.read()
	if err != nil {
		return nil, err
	}
	return figures{
		"median": median(times), "p95": percentile(times, 95), "worst": slices.Max(times), "count": float64(len(times)),
		"views":  after.viewChanges(before),
		"downs":  after.total(before, func(s State) float64 { return float64(s.Downs) }),
		"losses": after.total(before, func(s State) float64 { return float64(s.Losses) }),
	}, nil
}

// probe times one message until its sender delivers it.
func (h heat) probe() (time.Duration, error) {
	sender := len(h.workers) - 2
	own := &h.boards[probeStream][sender]
	var began int64
	earlier := own.delivered.Load()
	if err := h.call(sender, "Offer", Offer{Stream: probeStream, Size: smallSize, Count: 1}, &began); err != nil {
		return 0, err
	}
	err := h.until(func() error {
		if own.delivered.Load() == earlier {
			return fmt.Errorf("ordered message %d did not commit", earlier)
		}
		return nil
	})
	return time.Duration(own.at.Load() - began), err
}
