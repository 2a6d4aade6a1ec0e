package daemon

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/store"
	"github.com/peerd/peerd/p2p"
)

// base is what all the parts of a Daemon share: who the member is, its store and its
// network, and whether it still runs. The exported fields do not change after Start.
type base struct {
	Config   config.Config
	Home     home.Home
	Identity *member.Identity
	Logger   *zap.Logger
	Host     *p2p.Host

	store *store.Store
	// inUse is read-locked around each use of the store by a goroutine that is not a worker.
	inUse    sync.RWMutex
	counters counters

	started time.Time
	// ctx ends when the member stops. Close waits for the workers before it closes the store.
	ctx     context.Context
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
}

func (b *base) now() time.Duration { return time.Since(b.started) }

// fail stops the member, if err is not nil.
func (b *base) fail(err error) {
	if err != nil {
		b.stop(err)
	}
}

// withStore runs use unless the member has stopped, and keeps the store open meanwhile.
func (b *base) withStore(use func() error) error {
	b.inUse.RLock()
	defer b.inUse.RUnlock()
	if err := b.Err(); err != nil {
		return err
	}
	return use()
}

// Done is closed when the member stops, by Close or by itself. Close it either way.
func (b *base) Done() <-chan struct{} { return b.ctx.Done() }

// Err is nil while the member runs. Then it is ErrStopped, or the failure that
// stopped it.
func (b *base) Err() error { return context.Cause(b.ctx) }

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
