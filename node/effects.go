package node

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// release carries out effects of the machine proto.
func (n *Node) release(proto step.Proto, effects *step.Effects) {
	for _, send := range effects.Sends {
		n.host.Send(proto, send)
	}
	for _, note := range effects.Notes {
		n.tell(proto, note)
	}
	for _, reply := range effects.Replies {
		n.calls.answer(reply)
	}
}

// tell passes on a note from the machine teller, or from the driver as Everyone.
func (n *Node) tell(teller step.Proto, note step.Note) {
	if err := note.Check(); err != nil {
		n.log.Error("a machine's note was dropped; please report this bug", zap.Stringer("machine", teller), zap.Error(err))
		return
	}
	if note.To != step.Everyone {
		if l := n.lanes[note.To]; l != nil {
			l.post(note.Event)
		}
		return
	}
	switch event := note.Event.(type) {
	case *step.View:
		n.host.SetView(event)
		n.view.set(event)
	case step.Neighbors:
		n.host.SetNeighbors(event.IDs)
		if old := n.neighbors.Swap(&event); event.Unready == "" && old.Unready != "" {
			n.log.Info("took its place in the overlay", zap.Int("neighbors", len(event.IDs)))
		}
	case step.Replicas:
		n.replicas.Store(&event)
	case step.Recovering:
		n.recovering.Store(bool(event))
	case step.Conflict:
		n.conflict.Store(&event)
	}
	for _, l := range n.lanes {
		if l != nil && l.proto != teller {
			l.post(note.Event)
		}
	}
}

// receiver hands what the host receives to the lanes.
type receiver struct{ node *Node }

func (r receiver) Frame(proto step.Proto, frame step.Frame) {
	if l := r.node.lanes[proto]; l != nil {
		l.postFrame(frame)
	}
}

func (r receiver) Event(event step.Event) { r.node.tell(step.Everyone, step.Note{Event: event}) }

func (n *Node) writeLog(proto step.Proto, line step.Log) {
	// slog's levels are four apart, and zap's one.
	entry := n.log.Check(zapcore.Level(min(line.Level, slog.LevelError)/4), line.Message)
	if entry == nil {
		return
	}
	fields := []zap.Field{zap.Stringer("machine", proto)}
	for pair := range slices.Chunk(line.Fields, 2) {
		value := pair[len(pair)-1]
		if id, ok := value.(member.ID); ok {
			value = n.nameOf(id)
		}
		fields = append(fields, zap.Any(fmt.Sprint(pair[0]), value))
	}
	entry.Write(fields...)
}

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

// watched is a value whose changes can be waited for.
type watched[T any] struct {
	mu      sync.Mutex
	value   T
	changed chan struct{}
}

func (w *watched[T]) get() (value T, changed <-chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.changed == nil {
		w.changed = make(chan struct{})
	}
	return w.value, w.changed
}

func (w *watched[T]) set(value T) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.changed != nil {
		close(w.changed)
	}
	w.value, w.changed = value, nil
}
