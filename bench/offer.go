package main

import (
	"log"
	"slices"
	"time"
)

// Offer is what a member sends on one stream, while the harness watches the board.
type Offer struct{ Stream, Size, Count int }

// Offer starts to send as fast as the system accepts, and returns the time at
// which it started, in Unix nanoseconds. The messages are written before that.
func (w *Worker) Offer(offer Offer, began *int64) error {
	messages := slices.Collect(slices.Chunk(make([]byte, offer.Size*offer.Count), offer.Size))
	for _, message := range messages {
		w.authors[offer.Stream].write(message)
	}
	*began = time.Now().UnixNano()
	go func() {
		for _, message := range messages {
			if err := w.system.send(message); err != nil {
				log.Fatal(err)
			}
		}
	}()
	return nil
}
