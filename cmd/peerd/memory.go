package main

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// The daemon is at rest if it allocates less than restBytes in restCheck.
	restCheck = 5 * time.Second
	restBytes = 256 << 10
	// burstBytes is the least garbage that is worth a collection.
	burstBytes = 4 << 20
)

// shrinkAtRest gives back the memory of a burst of work once that is over. The
// runtime would keep twice the live heap for good.
func shrinkAtRest(ctx context.Context) {
	ticker := time.NewTicker(restCheck)
	defer ticker.Stop()
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var checked, shrunk uint64
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		metrics.Read(sample)
		allocated := sample[0].Value.Uint64()
		if allocated-checked < restBytes && allocated-shrunk > burstBytes {
			debug.FreeOSMemory()
			shrunk = allocated
		}
		checked = allocated
	}
}
