// Package daemon drives one member's state machines on a real network and disk. Package
// node is its façade, and internal/lab/sim is the other driver of the same machines.
//
// A Daemon is made of parts, each in a file of its name:
//   - Machines runs each machine on an event loop, whose syncer holds its effects back until
//     its writes are durable. It keeps the promises that package step lists for a driver.
//   - Cluster keeps the notes to Everyone that the driver takes: the View, Neighbors, Replicas,
//     Recovering and Conflict. Health puts them into words.
//   - Sender admits this member's broadcasts, and Log reads what has been delivered.
//   - handlers runs the configured programs, Tags keeps the tags, and mender has damaged
//     payloads fetched again.
//
// The driver tells the machines Start, Tick, Frame, Call, Cancel, Mend and the host's events.
// It assumes that it is alone in the member's home, and locks the home to be sure.
package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/store"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/fixed"
	"github.com/peerd/peerd/p2p"
)

// Daemon is a running member. Its methods, and those of its parts, are safe for concurrent use.
type Daemon struct {
	*base
	Machines *Machines
	Cluster  *Cluster
	Health   *Health
	Sender   *Sender
	Log      *Log
	Tags     *Tags
	handlers *handlers
	mender   *mender

	// reconfiguring is held while the tags, the handlers or the retention limits change.
	reconfiguring sync.Mutex
	retention     atomic.Pointer[config.Storage]

	unlock func()
	close  func() error
}

// newDaemon connects the parts. The result has no store, network or machines yet.
func newDaemon(ctx context.Context, logger *zap.Logger) *Daemon {
	b := &base{Logger: logger, started: time.Now()}
	b.ctx, b.stop = context.WithCancelCause(ctx)
	d := &Daemon{base: b, Cluster: &Cluster{}}
	d.Machines = &Machines{base: b, cluster: d.Cluster, calls: calls{open: map[step.CallID]*call{}}}
	d.Health = &Health{base: b, cluster: d.Cluster, machines: d.Machines}
	d.Sender = &Sender{base: b, machines: d.Machines, health: d.Health}
	for g := range d.Sender.intake {
		d.Sender.intake[g] = semaphore.NewWeighted(flow.IntakeBytes)
	}
	d.mender = &mender{base: b, machines: d.Machines, bad: map[step.Blob]*store.BadPayloadError{}, wake: make(chan struct{}, 1)}
	d.Log = &Log{base: b, cluster: d.Cluster, mender: d.mender}
	d.Tags = &Tags{base: b, machines: d.Machines}
	d.handlers = &handlers{base: b, cluster: d.Cluster, machines: d.Machines, log: d.Log, health: d.Health}
	d.handlers.runners.Store(&map[string]*runner{})
	d.close = sync.OnceValue(d.shutDown)
	return d
}

// Start runs a member in c.Home until Close. It returns once the member listens. If it fails
// with store.ErrDamaged, the next Start sets the data aside.
func Start(c config.Config, logger *zap.Logger) (*Daemon, error) {
	d := newDaemon(context.Background(), logger)
	if err := d.open(c); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Daemon) open(c config.Config) error {
	// Checking first leaves no trace in a home that cannot start.
	if err := Check(c); err != nil {
		return err
	}
	var err error
	d.Home = home.Home(c.Home)
	if d.unlock, err = d.Home.Lock(); err != nil {
		return err
	}
	setup, err := prepare(c)
	if err != nil {
		return err
	}
	d.Config, d.Identity = setup.config, setup.membership.Identity
	if err := d.openHostAndStore(setup); err != nil {
		return err
	}
	if c.Misbehave != "" {
		d.Logger.Warn("THIS MEMBER MISBEHAVES ON PURPOSE; use it only to test a cluster", zap.String("misbehave", c.Misbehave))
	}
	d.retention.Store(&c.Storage)
	if err := d.Tags.load(); err != nil {
		return err
	}
	return d.run(setup.topology)
}

// openHostAndStore opens the store first, since it may have addresses to join through.
// A new member gets one only once it can listen, so a failed start leaves no trace.
func (d *Daemon) openHostAndStore(setup *setup) (err error) {
	if d.Home.Has(home.MemberFile) {
		if err := d.openStore(); err != nil {
			return err
		}
	}
	c := &d.Config
	if d.Host, err = p2p.Listen(p2p.Config{
		Identity: d.Identity, Listen: c.Listen, Announce: c.Announce, Join: d.joinAddresses(),
		PreferQUIC: c.Transport == "quic", MDNS: c.MDNS, Logger: d.Logger, Count: d.counters.add,
	}); err != nil {
		return err
	}
	if setup.changed {
		if err := d.Home.SaveMembership(setup.membership); err != nil {
			return err
		}
	}
	if d.store == nil {
		return d.openStore()
	}
	return nil
}

func (d *Daemon) run(topology *fixed.Config) error {
	d.Cluster.neighbors.Store(&step.Neighbors{Unready: "it is starting"})
	d.Cluster.replicas.Store(&step.Replicas{Sets: [][]member.ID{d.Identity.Cluster.Replicas}})
	if d.Machines.build(topology); d.Err() != nil {
		return d.Err()
	}
	d.Machines.Event(step.Start{})
	// A new handler takes its place in the log before anything can be delivered.
	if err := d.handlers.set(d.Config.Handlers); err != nil {
		return err
	}
	if err := d.Machines.start(); err != nil {
		return err
	}
	d.workers.Go(d.retain)
	d.workers.Go(d.handlers.answerQueries)
	d.workers.Go(d.rememberOthers)
	d.workers.Go(d.mender.run)
	d.startScrubbers(d.mender)
	// Every method may count on a view that includes this member.
	return d.Cluster.awaitFirstView(d.ctx)
}

// retain looks after the store every second, and applies the retention limits.
func (d *Daemon) retain() {
	for tick := time.Tick(time.Second); receive(d.ctx, tick); {
		d.fail(d.store.SyncMarks())
		limits := d.retention.Load()
		d.fail(d.store.Trim(time.Duration(limits.RetainAge), uint64(limits.RetainSize)))
	}
}

// Leave tells the cluster that this member is going on purpose, and stops it.
func (d *Daemon) Leave(ctx context.Context) error {
	const farewell = time.Second // for the last frames to go out
	if err := ctx.Err(); err != nil {
		return err
	}
	// Once the others may have heard, there is no going back.
	defer d.stop(client.ErrStopped)
	if _, err := Ask[any](ctx, d.Machines, step.Directory, directory.Leave{}); err != nil {
		return err
	}
	d.Logger.Info("leaving the cluster")
	_ = pause.For(d.ctx, farewell) // stopping sooner is leaving too
	return nil
}

// Close stops the member and releases its home. It may be called more than once.
func (d *Daemon) Close() error { return d.close() }

func (d *Daemon) shutDown() (err error) {
	d.stop(client.ErrStopped)
	if d.store != nil {
		d.store.Interrupt()
	}
	d.reconfiguring.Lock()
	_ = d.handlers.set(nil) // only starting one can fail
	d.reconfiguring.Unlock()
	d.workers.Wait()
	if d.Host != nil {
		d.Host.Close()
	}
	if d.store != nil {
		d.inUse.Lock()
		err = d.store.Close()
		d.inUse.Unlock()
	}
	if d.unlock != nil {
		d.unlock()
	}
	return err
}
