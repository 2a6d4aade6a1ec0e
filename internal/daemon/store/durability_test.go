package store

import (
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/peerd/peerd/internal/core/step"
)

func openUntilTheEnd(t *testing.T, fs vfs.FS) *Store {
	t.Helper()
	s := open(t, fs)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// afterPowerCut opens a copy of fs that has lost all that was not synced.
func afterPowerCut(t *testing.T, fs *vfs.MemFS) *Store {
	t.Helper()
	return openUntilTheEnd(t, fs.CrashClone(vfs.CrashCloneCfg{}))
}

func TestSyncMakesAStepDurable(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := openUntilTheEnd(t, fs)
	deliver(t, s, 1)
	must(t, s.Sync())
	if verify(t, afterPowerCut(t, fs), 1) != 1 {
		t.Error("a power cut took a synced entry")
	}
}

// verify fails if the machine's key and the log disagree on the second step.
func TestAPowerCutTakesAllOfAStepOrNothing(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := openUntilTheEnd(t, fs)
	deliver(t, s, 1)
	must(t, s.Sync())
	deliver(t, s, 2)
	verify(t, afterPowerCut(t, fs), 1)
}

func TestReadersSeeAnEntryOnlyOnceItIsDurable(t *testing.T) {
	s := openUntilTheEnd(t, vfs.NewMem())
	deliver(t, s, 1)
	for want := range 2 { // before a sync, and after
		entries, err := s.Read(0, 1<<20)
		if must(t, err); len(entries) != want {
			t.Errorf("a reader sees %d entries, want %d", len(entries), want)
		}
		must(t, s.Sync())
	}
}

func TestABlobIsDurableWithTheStepThatKeepsOrDeliversIt(t *testing.T) {
	blob := step.Blob{1}
	for name, out := range map[string]*step.Output{
		"kept":      {Blobs: []step.BlobChange{{Op: step.BlobKeep, Blob: blob}}},
		"delivered": {Deliveries: []step.Delivery{{Stream: stream, Seq: 1, Count: 1, Blob: blob}}},
	} {
		fs := vfs.NewCrashableMem()
		s := openUntilTheEnd(t, fs)
		must(t, s.Apply(step.Transfer, &step.Output{Blobs: []step.BlobChange{{Op: step.BlobWrite, Blob: blob, Data: []byte("data")}}}))
		must(t, s.Apply(step.PBFT, out))
		must(t, s.Sync())
		if got := afterPowerCut(t, fs).For(step.PBFT).ReadBlob(blob, 0, 16); string(got) != "data" {
			t.Errorf("after a power cut, a %s blob holds %q", name, got)
		}
	}
}

// The machine takes a failed read for "not there", and may have acted on that.
func TestNoStepIsAppliedAfterAFailedRead(t *testing.T) {
	blob := step.Blob{1}
	s := openUntilTheEnd(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if strings.HasSuffix(op.Path, blob.String()) {
			return syscall.EIO
		}
		return nil
	})))
	s.For(step.PBFT).ReadBlob(blob, 0, 1)
	var out step.Output
	out.Put([]byte("key"), nil)
	if s.Apply(step.PBFT, &out) == nil {
		t.Error("the step was applied")
	}
}
