// Package timer holds the deadlines and the back-off that every machine needs. Times are
// a machine's own, counted from the member's start. Nothing here reads a clock.
package timer

import (
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// Alarm is the earliest of the times at which a machine has work. The zero Alarm is off.
//
// A machine returns At from its Deadline. On a Tick it asks Rings, and then does what is
// due. Work that is not due yet sets the alarm again, so nothing has to cancel a timer.
type Alarm struct{ beforeNever time.Duration }

// At is when the alarm rings, or step.Never.
func (a *Alarm) At() time.Duration { return step.Never - a.beforeNever }

// Set makes the alarm ring at the given time, unless it is set for an earlier one.
func (a *Alarm) Set(at time.Duration) { a.beforeNever = max(a.beforeNever, step.Never-max(at, 0)) }

// Rings reports whether the alarm's time has come, and if so turns it off.
func (a *Alarm) Rings(now time.Duration) bool {
	if now < a.At() {
		return false
	}
	*a = Alarm{}
	return true
}

// Reached reports whether a time has come, and otherwise sets the alarm for it.
func (a *Alarm) Reached(now, at time.Duration) bool {
	if now < at {
		a.Set(at)
	}
	return now >= at
}

// Backoff is a rule for waiting between tries: First, then twice as long each time, up to Max.
type Backoff struct {
	First, Max time.Duration
	// Gentle makes a Retry's waits grow by half, where they would double.
	Gentle bool
}

// Wait is the wait after so many earlier ones.
func (b Backoff) Wait(earlier int) time.Duration {
	if b.First > b.Max>>earlier {
		return b.Max
	}
	return b.First << earlier
}

// Retry schedules something that is repeated until it works. The zero Retry is due at once.
type Retry struct {
	// At is the time of the next try, and Waits counts those scheduled so far.
	At    time.Duration
	Waits int
	// Last is the latest wait.
	Last time.Duration
}

// Schedule books the next try, after the next wait of b.
func (r *Retry) Schedule(now time.Duration, b Backoff) {
	wait := b.Wait(r.Waits)
	if b.Gentle {
		wait = min(max(r.Last+r.Last/2, b.First), b.Max)
	}
	r.After(now, wait)
}

// After books the next try after a wait of the caller's choice.
func (r *Retry) After(now, wait time.Duration) {
	*r = Retry{At: now + wait, Waits: r.Waits + 1, Last: wait}
}

// Due reports whether it is time for a try, and if so schedules the next.
func (r *Retry) Due(now time.Duration, b Backoff) bool {
	due := now >= r.At
	if due {
		r.Schedule(now, b)
	}
	return due
}
