// Package node runs one member of a cluster. It is all of peerd but the flags and
// the HTTP API, and what a Go program embeds.
//
// Found a cluster with Init, or put a token in the configuration; then Start.
// A Node's methods are safe for concurrent use.
package node

import (
	"context"
	cryptorand "crypto/rand"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/localpb"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/stack"
	"github.com/peerd/peerd/internal/daemon/store"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/fixed"
	"github.com/peerd/peerd/p2p"
)

// Node is a running member.
type Node struct {
	config   config.Config
	home     home.Home
	identity *member.Identity
	log      *zap.Logger
	started  time.Time

	store    *store.Store
	host     *p2p.Host
	lanes    [step.Protos]*lane
	calls    calls
	counters counters
	mending  mending
	intake   [step.Ordered + 1]intake

	// The last notes that the machines told everyone.
	view       watched[*step.View]
	neighbors  atomic.Pointer[step.Neighbors]
	replicas   atomic.Pointer[step.Replicas]
	conflict   atomic.Pointer[step.Conflict]
	recovering atomic.Bool
	peerIDs    sync.Map // member.ID → string
	inspected  sync.Map // step.Proto → that machine's last status

	// What can change while the member runs.
	reconfiguring sync.Mutex
	retention     atomic.Pointer[config.Storage]
	tags          atomic.Pointer[localpb.Tags]
	runners       atomic.Pointer[map[string]*runner]

	ctx     context.Context
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	// inUse is read-locked around each use of the store from outside the lanes.
	inUse  sync.RWMutex
	unlock func()
	close  func() error
}

// Option changes how a Node starts.
type Option func(*Node)

// WithLogger sends the node's log to logger. Without it, nothing is logged.
func WithLogger(logger *zap.Logger) Option { return func(n *Node) { n.log = logger } }

// Start runs a member in c.Home until Close. It returns once the member listens,
// which is before it has joined: see WaitReady.
//
// If the member's data is damaged, and it has ever known another member, Start sets
// the data aside, and the member catches up from its neighbors.
func Start(c config.Config, options ...Option) (*Node, error) {
	n, err := start(c, options)
	if errors.Is(err, ErrDamaged) { // a machine's first reads came across it
		return start(c, options)
	}
	return n, err
}

func start(c config.Config, options []Option) (*Node, error) {
	n := &Node{home: home.Home(c.Home), log: zap.NewNop(), started: time.Now()}
	n.mending.bad, n.mending.wake = map[step.Blob]*store.BadPayloadError{}, make(chan struct{}, 1)
	for _, option := range options {
		option(n)
	}
	n.ctx, n.stop = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	if err := n.open(c); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) open(c config.Config) error {
	// Checking first leaves no trace in a home that cannot start.
	if err := Check(c); err != nil {
		return err
	}
	var err error
	if n.unlock, err = n.home.Lock(); err != nil {
		return err
	}
	setup, err := prepare(c)
	if err != nil {
		return err
	}
	n.config, n.identity = setup.config, setup.membership.Identity
	if err := n.openHostAndStore(setup); err != nil {
		return err
	}
	if c.Misbehave != "" {
		n.log.Warn("THIS MEMBER MISBEHAVES ON PURPOSE; use it only to test a cluster", zap.String("misbehave", c.Misbehave))
	}
	n.retention.Store(&c.Storage)
	if err := n.loadTags(); err != nil {
		return err
	}
	return n.run(setup.topology)
}

// openHostAndStore opens the store first, since it may have addresses to join through.
// A new member gets one only once it can listen, so a failed start leaves no trace.
func (n *Node) openHostAndStore(setup *setup) (err error) {
	if n.home.Has(home.MemberFile) {
		if err := n.openStore(); err != nil {
			return err
		}
	}
	c := &n.config
	if n.host, err = p2p.Listen(p2p.Config{
		Identity: n.identity, Listen: c.Listen, Announce: c.Announce, Join: n.joinAddresses(),
		PreferQUIC: c.Transport == "quic", MDNS: c.MDNS, Logger: n.log, Count: n.counters.add,
	}); err != nil {
		return err
	}
	if setup.changed {
		if err := n.home.SaveMembership(setup.membership); err != nil {
			return err
		}
	}
	if n.store == nil {
		return n.openStore()
	}
	return nil
}

func (n *Node) buildLanes(topology *fixed.Config) {
	defer n.excusePanic()
	for proto, machine := range stack.Build(n.config, topology, n.env) {
		n.lanes[proto] = newLane(n, proto, machine)
	}
}

func (n *Node) run(topology *fixed.Config) error {
	n.neighbors.Store(&step.Neighbors{Unready: "it is starting"})
	n.replicas.Store(&step.Replicas{Sets: [][]member.ID{n.identity.Cluster.Replicas}})
	for g := range n.intake {
		n.intake[g] = newIntake()
	}
	if n.buildLanes(topology); n.Err() != nil {
		return n.Err()
	}
	n.tell(step.Everyone, step.Note{Event: step.Start{}})
	// A new handler takes its place in the log before anything can be delivered.
	if err := n.setHandlers(n.config.Handlers); err != nil {
		return err
	}
	screen := directory.NewScreen(n.identity.Cluster)
	if err := n.host.Start(receiver{n}, func(data []byte) bool { return screen.Passes(n.now(), data) }); err != nil {
		return err
	}
	for _, l := range n.lanes {
		if l != nil {
			n.workers.Go(l.run)
			n.workers.Go(l.syncs)
		}
	}
	n.workers.Go(n.retain)
	n.workers.Go(n.answerQueries)
	n.workers.Go(n.rememberOthers)
	n.workers.Go(n.followMends)
	n.startScrubbers()
	// Every method may count on a view that includes this member.
	return n.awaitFirstView(n.ctx)
}

func (n *Node) awaitFirstView(ctx context.Context) error {
	for view, changed := n.view.get(); view == nil; view, changed = n.view.get() {
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (n *Node) env(proto step.Proto) step.Env {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // documented never to fail
	return step.Env{
		Self: n.identity.ID(), Identity: n.identity, Store: n.store.For(proto),
		Rand: rand.New(rand.NewChaCha8(seed)), Boot: n.store.Boot(), Addrs: n.host.Addrs,
		Mark: n.store.Mark(proto), Losses: n.store.Losses(),
	}
}

func (n *Node) now() time.Duration { return time.Since(n.started) }

// retain looks after the store every second, and applies the retention limits.
func (n *Node) retain() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			n.fail(n.store.SyncMarks())
			limits := n.retention.Load()
			n.fail(n.store.Trim(time.Duration(limits.RetainAge), uint64(limits.RetainSize)))
		case <-n.ctx.Done():
			return
		}
	}
}

// fail stops the member, if err is not nil.
func (n *Node) fail(err error) {
	if err != nil {
		n.stop(err)
	}
}

// withStore runs use unless the node has stopped, and keeps the store open meanwhile.
func (n *Node) withStore(use func() error) error {
	n.inUse.RLock()
	defer n.inUse.RUnlock()
	if err := n.Err(); err != nil {
		return err
	}
	return use()
}

// Done is closed when the node stops, by Close or by itself. Close it either way.
func (n *Node) Done() <-chan struct{} { return n.ctx.Done() }

// Err is nil while the node runs. Then it is ErrStopped, or the failure that
// stopped it.
func (n *Node) Err() error { return context.Cause(n.ctx) }

// Close stops the node and releases its home. It may be called more than once.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutDown() (err error) {
	n.stop(ErrStopped)
	if n.store != nil {
		n.store.Interrupt()
	}
	n.reconfiguring.Lock()
	_ = n.setHandlers(nil) // only starting one can fail
	n.reconfiguring.Unlock()
	n.workers.Wait()
	if n.host != nil {
		n.host.Close()
	}
	if n.store != nil {
		n.inUse.Lock()
		err = n.store.Close()
		n.inUse.Unlock()
	}
	if n.unlock != nil {
		n.unlock()
	}
	return err
}
