package daemon

import (
	cryptorand "crypto/rand"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/stack"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/fixed"
)

// Machines runs this member's state machines, each on an event loop, and carries out what
// they ask for. It keeps the promises that package step lists for a driver.
type Machines struct {
	*base
	cluster *Cluster
	// loops is nil for a machine that this member does not run. It is fixed before any runs.
	loops     [step.Protos]*loop
	calls     calls
	inspected sync.Map // step.Proto → that machine's last status
}

// build makes the machines, which read their state from the store.
func (ms *Machines) build(topology *fixed.Config) {
	defer ms.excusePanic()
	for proto, machine := range stack.Build(ms.Config, topology, ms.env) {
		ms.loops[proto] = newLoop(ms, proto, machine)
	}
}

// start lets frames in, and runs the loops.
func (ms *Machines) start() error {
	screen := directory.NewScreen(ms.Identity.Cluster)
	if err := ms.Host.Start(ms, func(data []byte) bool { return screen.Passes(ms.now(), data) }); err != nil {
		return err
	}
	for _, l := range ms.loops {
		if l != nil {
			ms.workers.Go(l.run)
			ms.workers.Go(l.syncer.run)
		}
	}
	return nil
}

// Runs reports whether this member runs a machine. The ring and the ledger depend on the overlay.
func (ms *Machines) Runs(proto step.Proto) bool { return ms.loops[proto] != nil }

// release carries out effects of the machine proto.
func (ms *Machines) release(proto step.Proto, effects *step.Effects) {
	for _, send := range effects.Sends {
		ms.Host.Send(proto, send)
	}
	for _, note := range effects.Notes {
		ms.tell(proto, note)
	}
	for _, reply := range effects.Replies {
		ms.calls.answer(reply)
	}
}

// tell passes on a note from the machine teller, or from the driver as Everyone.
func (ms *Machines) tell(teller step.Proto, note step.Note) {
	if err := note.Check(); err != nil {
		ms.Logger.Error("a machine's note was dropped; please report this bug", zap.Stringer("machine", teller), zap.Error(err))
		return
	}
	if note.To != step.Everyone {
		if l := ms.loops[note.To]; l != nil {
			l.enqueue(note.Event)
		}
		return
	}
	switch event := note.Event.(type) {
	case *step.View:
		ms.Host.SetView(event)
		ms.cluster.view.set(event)
	case step.Neighbors:
		ms.Host.SetNeighbors(event.IDs)
		if old := ms.cluster.neighbors.Swap(&event); event.Unready == "" && old.Unready != "" {
			ms.Logger.Info("took its place in the overlay", zap.Int("neighbors", len(event.IDs)))
		}
	case step.Replicas:
		ms.cluster.replicas.Store(&event)
	case step.Recovering:
		ms.cluster.recovering.Store(bool(event))
	case step.Conflict:
		ms.cluster.conflict.Store(&event)
	}
	for _, l := range ms.loops {
		if l != nil && l.proto != teller {
			l.enqueue(note.Event)
		}
	}
}

// Frame takes a frame that the host has received.
func (ms *Machines) Frame(proto step.Proto, frame step.Frame) {
	if l := ms.loops[proto]; l != nil {
		l.enqueueFrame(frame)
	}
}

// Event takes news from the host, such as a link that has gone down.
func (ms *Machines) Event(event step.Event) { ms.tell(step.Everyone, step.Note{Event: event}) }

func (ms *Machines) writeLog(proto step.Proto, line step.Log) {
	// slog's levels are four apart, and zap's one.
	entry := ms.Logger.Check(zapcore.Level(min(line.Level, slog.LevelError)/4), line.Message)
	if entry == nil {
		return
	}
	fields := []zap.Field{zap.Stringer("machine", proto)}
	for pair := range slices.Chunk(line.Fields, 2) {
		value := pair[len(pair)-1]
		if id, ok := value.(member.ID); ok {
			value = ms.cluster.NameOf(id)
		}
		fields = append(fields, zap.Any(fmt.Sprint(pair[0]), value))
	}
	entry.Write(fields...)
}

func (ms *Machines) env(proto step.Proto) step.Env {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // documented never to fail
	return step.Env{
		Self: ms.Identity.ID(), Identity: ms.Identity, Store: ms.store.For(proto),
		Rand: rand.New(rand.NewChaCha8(seed)), Boot: ms.store.Boot(), Addrs: ms.Host.Addrs,
		Mark: ms.store.Mark(proto), Losses: ms.store.Losses(),
	}
}

// excusePanic is deferred around a machine's code. When the store cannot read a key, it
// tells the machine that the key is absent, and the machine may panic on that. The member
// has already stopped by then, with the real reason. Any other panic is a bug, and goes on.
func (ms *Machines) excusePanic() {
	if ms.store.Failed() {
		_ = recover()
	}
}
