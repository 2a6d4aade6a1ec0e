package daemon

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
	"github.com/peerd/peerd/p2p"
)

// puppet is a machine whose commands are functions that fill in its output.
type puppet struct{}

func (puppet) Deadline() time.Duration { return step.Never }

func (puppet) Step(_ time.Duration, event step.Event, out *step.Output) {
	event.(step.Call).Command.(func(*step.Output))(out)
}

// syncRig is one loop on a disk in memory. The test calls step and syncer.run in turn, in
// place of the loop's two goroutines, so nothing depends on timing.
type syncRig struct {
	*loop
	t    *testing.T
	disk *vfs.MemFS
	// onBlobSync runs when the file of rigBlob is about to be synced, and may fail that.
	onBlobSync func() error
	// answered lists the steps whose replies have left, in order.
	answered []string
}

var (
	rigKey  = []byte("promise")
	rigBlob = step.Blob{1}
)

func writeKey(out *step.Output) { out.Put(rigKey, []byte("kept")) }

func writeNothing(*step.Output) {}

func writeBlob(out *step.Output) {
	out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: rigBlob, Data: []byte("data")})
	out.ChangeBlob(step.BlobChange{Op: step.BlobFlush, Blob: rigBlob})
}

func newSyncRig(t *testing.T) *syncRig {
	limited, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	ms := newDaemon(limited, zap.NewNop()).Machines
	r := &syncRig{loop: newLoop(ms, step.PBFT, puppet{}), t: t, disk: vfs.NewCrashableMem()}
	ms.store = r.openStore(errorfs.Wrap(r.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSync && strings.HasSuffix(op.Path, rigBlob.String()) {
			return r.onBlobSync()
		}
		return nil
	})))
	return r
}

func (r *syncRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *syncRig) openStore(fs vfs.FS) *store.Store {
	s, err := store.Open("/data", store.Options{Sync: true, Logger: zap.NewNop(), Fail: r.machines.fail, FS: fs})
	r.must(err)
	r.t.Cleanup(func() { r.must(s.Close()) })
	return s
}

// keyIsDurable reports whether rigKey would outlive a power cut at this instant.
func (r *syncRig) keyIsDurable() bool {
	_, ok := r.openStore(r.disk.CrashClone(vfs.CrashCloneCfg{})).For(step.PBFT).Get(rigKey)
	return ok
}

// play runs a step that does work and replies. As the reply leaves, it calls then.
func (r *syncRig) play(name string, work func(*step.Output), then func()) {
	c := r.machines.calls.add(r.loop, func() {
		r.answered = append(r.answered, name)
		then()
	})
	r.step(step.Call{Command: func(out *step.Output) {
		work(out)
		out.Reply(c.id, nil)
	}})
}

// finish makes syncer.run return.
func (r *syncRig) finish() { r.machines.stop(client.ErrStopped) }

func (r *syncRig) wantAnswered(names ...string) {
	r.t.Helper()
	if !slices.Equal(r.answered, names) {
		r.t.Fatalf("the steps %q are answered, want %q", r.answered, names)
	}
}

// watchSends gives the member a host without peers, and returns a frame for it. The
// frame is too large, so the host counts it as dropped, and calls sent, within Send.
func (r *syncRig) watchSends(sent func()) step.Send {
	key := member.NewKey()
	cluster, err := member.Found(member.Genesis{
		Authority: key.ID(), Founder: key.ID(), Overlay: member.Expander, Replicas: []member.ID{key.ID()},
	})
	r.must(err)
	r.machines.Host, err = p2p.Listen(p2p.Config{
		Identity: member.Certify(cluster, key, key), Listen: []string{"127.0.0.1:0"}, Logger: zap.NewNop(),
		Count: func(name string, _ uint64) {
			if name == "frames_dropped" {
				sent()
			}
		},
	})
	r.must(err)
	r.t.Cleanup(r.machines.Host.Close)
	r.must(r.machines.Host.Start(r.machines, func([]byte) bool { return true }))
	return step.Send{To: member.NewKey().ID(), Data: make([]byte, step.MaxFrameBytes+1)}
}

func TestAFrameLeavesOnlyOnceItsStepIsDurable(t *testing.T) {
	r := newSyncRig(t)
	var durable []bool
	frame := r.watchSends(func() { durable = append(durable, r.keyIsDurable()) })
	r.play("write", func(out *step.Output) {
		writeKey(out)
		out.Send(frame.To, frame.Data)
	}, r.finish)
	r.syncer.handOver()
	if r.syncer.run(); !slices.Equal(durable, []bool{true}) {
		t.Errorf("at each send, the write was durable: %v, want [true]", durable)
	}
}

// A step that writes nothing may still act on what an earlier one wrote.
func TestEffectsWaitForTheWritesOfEarlierSteps(t *testing.T) {
	r := newSyncRig(t)
	wantDurable := func() {
		if !r.keyIsDurable() {
			t.Errorf("the steps %q were answered before the write was durable", r.answered)
		}
	}
	r.play("write", writeKey, wantDurable)
	r.play("before the hand-over", writeNothing, wantDurable)
	r.syncer.handOver()
	r.play("after the hand-over", writeNothing, r.finish)
	r.wantAnswered()
	r.syncer.handOver()
	r.syncer.run()
	r.wantAnswered("write", "before the hand-over", "after the hand-over")
}

func TestEffectsWaitForABlobThatIsBeingFlushed(t *testing.T) {
	r := newSyncRig(t)
	r.onBlobSync = func() error {
		r.play("during the flush", writeNothing, r.finish)
		r.syncer.handOver()
		return nil
	}
	r.play("flush", writeBlob, func() {
		if r.syncer.waiting.empty() {
			r.finish() // nothing is left to wait for
		}
	})
	r.syncer.handOver()
	r.syncer.run()
	r.wantAnswered("flush", "during the flush")
}

func TestNothingLeavesAfterAFailedSync(t *testing.T) {
	r := newSyncRig(t)
	r.onBlobSync = func() error { return syscall.EIO }
	r.play("flush", writeBlob, r.finish)
	r.syncer.handOver()
	r.syncer.run()
	if r.wantAnswered(); !errors.Is(r.machines.Err(), syscall.EIO) {
		t.Errorf("the node stopped with %v", r.machines.Err())
	}
}
