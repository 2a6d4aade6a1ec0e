package daemon

import (
	"sync"
	"sync/atomic"
)

// counters holds the member's counts since it started. Their names come from the
// code, never from a peer.
type counters struct{ byName sync.Map }

func (c *counters) add(name string, delta uint64) {
	counter, ok := c.byName.Load(name)
	if !ok {
		counter, _ = c.byName.LoadOrStore(name, new(atomic.Uint64))
	}
	counter.(*atomic.Uint64).Add(delta)
}

func (c *counters) snapshot() map[string]uint64 {
	all := map[string]uint64{
		"broadcast_frames_sent": 0, "repair_frames_sent": 0, "bi_walks_ended": 0, "md_walks_ended": 0,
		"vote_bytes_sent": 0, "coded_packets_recoded": 0,
		"bytes_sent": 0, "frames_dropped": 0, "frames_rejected": 0, "connections_refused": 0,
	}
	for name, counter := range c.byName.Range {
		all[name.(string)] = counter.(*atomic.Uint64).Load()
	}
	return all
}
