package node

import (
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/daemon/store"
)

// A scrubber reads scrubRate bytes a second, and starts a pass at most every scrubEvery.
const (
	scrubRate  = 256 << 10
	scrubEvery = 10 * time.Second
)

// startScrubbers looks for damage that no read has come across. The three run
// apart, so that a long pass over one kind of file does not hold up the others.
func (n *Node) startScrubbers() {
	for _, pass := range []func(store.Pace) error{
		func(store.Pace) error { return n.store.CheckFiles() },
		n.store.ScrubDatabase,
		func(pace store.Pace) error {
			return n.store.ScrubPayloads(pace, func(bad *store.BadPayloadError) { _, _ = n.mend(bad) })
		},
	} {
		n.workers.Go(func() { n.scrub(pass) })
	}
}

// scrub repeats a pass until the node stops. The store itself stops the node if it
// is damaged. Any other error, such as a lack of file descriptors, may pass.
func (n *Node) scrub(pass func(store.Pace) error) {
	owed := 0
	pace := func(bytes int) error {
		if owed += bytes; owed < scrubRate {
			return n.Err()
		}
		wait := time.Duration(owed) * time.Second / scrubRate
		owed = 0
		return pause.For(n.ctx, wait)
	}
	for {
		began := time.Now()
		if err := pass(pace); err != nil && n.Err() == nil {
			n.log.Warn("cannot check the data for damage; trying again later", zap.Error(err))
		}
		if owed = 0; pause.For(n.ctx, scrubEvery-time.Since(began)) != nil {
			return
		}
	}
}
