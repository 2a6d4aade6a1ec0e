package daemon

import (
	"context"
	"sync"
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
