package main

import (
	"slices"
	"time"
)

// A member heals itself at most maxHeals times in healWindow. Beyond that, the
// disk is failing, and somebody must look at it.
const (
	maxHeals   = 10
	healWindow = time.Hour
)

// heals holds the times of the recent restarts for damage.
type heals []time.Time

// allow counts one more restart, unless there have been too many.
func (h *heals) allow(now time.Time) bool {
	*h = slices.DeleteFunc(*h, func(at time.Time) bool { return now.Sub(at) >= healWindow })
	if len(*h) >= maxHeals {
		return false
	}
	*h = append(*h, now)
	return true
}
