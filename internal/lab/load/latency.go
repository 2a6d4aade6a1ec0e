package load

import (
	"slices"
	"time"
)

// Latency describes a set of times, in milliseconds. They are zero without samples.
type Latency struct {
	Samples int     `json:"samples"`
	P50     float64 `json:"p50_ms"`
	P90     float64 `json:"p90_ms"`
	P99     float64 `json:"p99_ms"`
	Max     float64 `json:"max_ms"`
}

// summarize sorts times. A percentile is the least time that so many do not exceed.
func summarize(times []time.Duration) Latency {
	if len(times) == 0 {
		return Latency{}
	}
	slices.Sort(times)
	at := func(percent int) float64 { return float64(times[(len(times)*percent-1)/100].Microseconds()) / 1e3 }
	return Latency{len(times), at(50), at(90), at(99), at(100)}
}
