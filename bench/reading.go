package main

import (
	"os"
	"runtime"
	"time"
)

// reading is the members' counters and the machine's, at one time.
type reading struct {
	at     time.Time
	states []State
	// idle is the time that all cores together have had nothing to do.
	idle time.Duration
}

func (c *crew) read() (r reading, err error) {
	if r.states, err = c.states(); err != nil {
		return r, err
	}
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return r, err
	}
	r.at = time.Now()
	// The fields are in hundredths of a second.
	const idle, waitingForDisk = 3, 4
	for _, field := range []int{idle, waitingForDisk} {
		ticks, err := parseAfter(string(stat), "cpu ", field)
		if err != nil {
			return r, err
		}
		r.idle += time.Duration(ticks) * 10 * time.Millisecond
	}
	return r, nil
}

// load is the percentage of the cores in use since an earlier reading. The machine's
// includes all the kernel's work on packets, but also any other program.
func (r reading) load(earlier reading) (machine, members float64) {
	var used time.Duration
	for i, s := range r.states {
		used += s.CPU - earlier.states[i].CPU
	}
	available := r.at.Sub(earlier.at).Seconds() * float64(runtime.NumCPU())
	return max(100-100*(r.idle-earlier.idle).Seconds()/available, 0), 100 * used.Seconds() / available
}

// total is the rise of a counter at all members together, since an earlier reading.
func (r reading) total(earlier reading, counter func(State) float64) (rise float64) {
	for i, s := range r.states {
		rise += counter(s) - counter(earlier.states[i])
	}
	return rise
}

// viewChanges is the most that any member has taken part in, since an earlier reading.
func (r reading) viewChanges(earlier reading) float64 {
	return r.most(earlier, func(s State) float64 { return float64(s.ViewChanges) })
}

// most is the greatest rise of a counter at any member, since an earlier reading.
func (r reading) most(earlier reading, counter func(State) float64) (rise float64) {
	for i, s := range r.states {
		rise = max(rise, counter(s)-counter(earlier.states[i]))
	}
	return rise
}
