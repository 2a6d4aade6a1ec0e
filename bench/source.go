package main

import (
	"context"
	"slices"
	"time"
)

// Load is what the source sends.
type Load struct {
	Size int
	// Batch is how many messages the application joins into one.
	Batch int
	// Window is how many batches may be short of the slowest member. With 1, each is timed.
	Window int
	// The source sends for Period, and at least Least batches.
	Period time.Duration
	Least  int
}

// Outcome describes a load that every member has delivered.
type Outcome struct {
	Messages int
	Elapsed  time.Duration
	// AtSource and AtLast are the milliseconds until delivery there.
	AtSource, AtLast []float64
}

// Send makes this member the source. A cluster has only one in its life.
func (w *Worker) Send(load Load, outcome *Outcome) error {
	for i := range w.board {
		w.board[i].size.Store(int64(load.Size))
	}
	first, began := w.author.written, time.Now()
	for sent, everywhere := 0, first; sent < load.Least || time.Since(began) < load.Period; sent++ {
		var err error
		if needed := w.author.written - (load.Window-1)*load.Batch; everywhere < needed {
			if everywhere, err = w.await(needed); err != nil {
				return err
			}
		}
		data := make([]byte, load.Batch*load.Size)
		for message := range slices.Chunk(data, load.Size) {
			w.author.write(message)
		}
		if load.Window == 1 {
			err = w.sendAlone(data, outcome)
		} else {
			err = w.system.send(data)
		}
		if err != nil {
			return err
		}
	}
	_, err := w.await(w.author.written)
	outcome.Messages, outcome.Elapsed = w.author.written-first, time.Unix(0, w.board.latest()).Sub(began)
	return err
}

func (w *Worker) sendAlone(data []byte, outcome *Outcome) error {
	sent := time.Now().UnixNano()
	if err := w.system.send(data); err != nil {
		return err
	}
	if _, err := w.await(w.author.written); err != nil {
		return err
	}
	own, last := time.Duration(w.board[w.spec.Self].at.Load()-sent), time.Duration(w.board.latest()-sent)
	outcome.AtSource, outcome.AtLast = append(outcome.AtSource, milliseconds(own)), append(outcome.AtLast, milliseconds(last))
	// Spare copies, and CometBFT's empty block after each full one, must not delay the next.
	time.Sleep(min(max(2*last, 5*time.Millisecond), time.Second))
	return nil
}

// await waits until every member has delivered so many messages, and returns how
// many all have. The receivers note the time, so polling adds nothing to it.
func (w *Worker) await(needed int) (everywhere int, err error) {
	err = eventually(context.Background(), 2*time.Millisecond, func() error { return w.board.reached(needed) })
	_, everywhere = w.board.slowest()
	return everywhere, err
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }
