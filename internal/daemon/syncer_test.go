package daemon

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bare returns a Daemon that has a store, and no network or machines.
func bare(t *testing.T, fs vfs.FS) *Daemon {
	t.Helper()
	d := newDaemon(t.Context(), zap.NewNop())
	var err error
	d.store, err = store.Open("/data", store.Options{Marks: "/marks", Sync: true, Logger: d.Logger, Fail: d.fail, FS: fs})
	must(t, err)
	t.Cleanup(func() {
		d.stop(client.ErrStopped)
		d.workers.Wait()
		must(t, d.store.Close())
	})
	return d
}

func TestTheSyncComesBeforeTheMarkAndTheMarkBeforeTheEffects(t *testing.T) {
	var watching atomic.Bool
	var listener *loop
	var told []step.Event
	heard := func() bool {
		listener.mu.Lock()
		defer listener.mu.Unlock()
		told = append(told, listener.inbox.Take(nil)...)
		return len(told) > 0
	}
	happened := make(chan string, 100)
	d := bare(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		what := ""
		switch {
		case !watching.Load():
		case op.Kind == errorfs.OpFileSyncData && strings.HasSuffix(op.Path, ".log"):
			what = "sync"
		case op.Kind == errorfs.OpFileWriteAt && strings.HasPrefix(op.Path, "/marks/"):
			what, _, _ = strings.Cut(strings.TrimPrefix(op.Path, "/marks/"), ".")
		}
		if what != "" && heard() {
			what += " after the effects"
		}
		if what != "" {
			happened <- what
		}
		return nil
	})))
	l := newLoop(d.Machines, step.PBFT, nil)
	listener = newLoop(d.Machines, step.Votes, nil)
	d.Machines.loops[step.Votes] = listener
	watching.Store(true)
	for _, mark := range [][]byte{[]byte("first"), []byte("last"), nil} {
		out := &step.Output{Mark: mark}
		out.Put([]byte("vote"), mark)
		out.Tell(step.Votes, step.Cast{})
		must(t, d.store.Apply(step.PBFT, out))
		l.syncer.hold(out)
	}
	l.syncer.handOver()
	d.workers.Go(l.syncer.run)
	select {
	case <-listener.wake:
	case <-time.After(time.Minute):
		t.Fatal("the effects never left")
	}
	watching.Store(false)
	var order []string
	for len(happened) > 0 {
		order = append(order, <-happened)
	}
	if !slices.Equal(order, []string{"sync", "tally", "pbft"}) || string(d.store.Mark(step.PBFT)) != "last" {
		t.Errorf("before the effects left: %q, and the mark is %q", order, d.store.Mark(step.PBFT))
	}
}

func TestReadersPassEntriesThatHoldOnlyAProof(t *testing.T) {
	d := bare(t, vfs.NewMem())
	proof := step.Delivery{Proof: []byte("p")}
	message := step.Delivery{Count: 1, Body: payload.Append(nil, payload.Message{Data: []byte("m")})}
	var out step.Output
	for i, delivery := range []step.Delivery{proof, message, proof, message, proof, proof} {
		delivery.Seq = uint64(i + 1)
		out.Deliver(delivery)
	}
	must(t, errors.Join(d.store.Apply(step.PBFT, &out), d.store.Sync()))
	expect := func(after uint64, cursors []uint64, gaps int) {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var got []uint64
		for m, err := range d.Log.Read(ctx, client.LogQuery{After: after, Follow: true, CaughtUp: cancel}) {
			if err == nil {
				got = append(got, m.Cursor)
			}
			if m.Gap != nil {
				gaps--
			}
		}
		if !slices.Equal(got, cursors) || gaps != 0 || !errors.Is(ctx.Err(), context.Canceled) {
			t.Errorf("after %d: read %v, with %d gaps too few; %v", after, got, gaps, ctx.Err())
		}
	}
	expect(0, []uint64{2, 4}, 0)
	must(t, d.store.Trim(time.Hour, 0))
	expect(4, nil, 0)
	expect(3, []uint64{4}, 1)
}
