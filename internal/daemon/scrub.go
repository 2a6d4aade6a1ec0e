package daemon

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
func (b *base) startScrubbers(m *mender) {
	for _, pass := range []func(store.Pace) error{
		func(store.Pace) error { return b.store.CheckFiles() },
		b.store.ScrubDatabase,
		func(pace store.Pace) error {
			return b.store.ScrubPayloads(pace, func(bad *store.BadPayloadError) { _, _ = m.mend(bad) })
		},
	} {
		b.workers.Go(func() { b.scrub(pass) })
	}
}

// scrub repeats a pass until the member stops. The store itself stops the member if it
// is damaged. Any other error, such as a lack of file descriptors, may be temporary.
func (b *base) scrub(pass func(store.Pace) error) {
	owed := 0
	pace := func(bytes int) error {
		if owed += bytes; owed < scrubRate {
			return b.Err()
		}
		wait := time.Duration(owed) * time.Second / scrubRate
		owed = 0
		return pause.For(b.ctx, wait)
	}
	for {
		began := time.Now()
		if err := pass(pace); err != nil && b.Err() == nil {
			b.Logger.Warn("cannot check the data for damage; trying again later", zap.Error(err))
		}
		if owed = 0; pause.For(b.ctx, scrubEvery-time.Since(began)) != nil {
			return
		}
	}
}
