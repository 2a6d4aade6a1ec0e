package main

import (
	"log"
	"slices"
	"time"
)

// Offer is what a member sends on one stream, while the harness watches the board.
type Offer struct {
	Stream, Size, Count int
	// Period is for Pace.
	Period time.Duration
}

// Offer starts to send as fast as the system accepts, and returns the time at
// which it started, in Unix nanoseconds. The messages are written before that.
func (w *Worker) Offer(offer Offer, began *int64) error { //nolint:unparam // net/rpc needs the result
	messages := slices.Collect(slices.Chunk(make([]byte, offer.Size*offer.Count), offer.Size))
	for _, message := range messages {
		w.authors[offer.Stream].write(message)
	}
	*began = time.Now().UnixNano()
	go func() {
		for _, message := range messages {
			w.submit(offer.Stream, message)
		}
	}()
	return nil
}

// Pace starts to send the messages evenly over the period. If the system holds it
// up, it catches up when it can, and drops what is left at the end.
func (w *Worker) Pace(offer Offer, _ *bool) error { //nolint:unparam // net/rpc needs the result
	go func() {
		for sent, began := 0, time.Now(); sent < offer.Count && time.Since(began) < offer.Period; {
			if float64(sent) > float64(offer.Count)*time.Since(began).Seconds()/offer.Period.Seconds() {
				time.Sleep(5 * time.Millisecond)
				continue
			}
			message := make([]byte, offer.Size)
			w.authors[offer.Stream].write(message)
			w.submit(offer.Stream, message)
			sent++
		}
	}()
	return nil
}

// submit ends the worker if it fails, and so the run.
func (w *Worker) submit(stream int, message []byte) {
	if err := w.system.send(message); err != nil {
		log.Fatal(err)
	}
	w.boards[stream][w.spec.Self].accepted.Add(1)
}
