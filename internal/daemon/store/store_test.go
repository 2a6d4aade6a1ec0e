package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

var stream = step.Stream{1}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mentions(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func options(fs vfs.FS) Options {
	return Options{Owner: []byte("me"), Marks: "/marks", Sync: true, Logger: zap.NewNop(), FS: fs, Fail: func(error) {}}
}

func open(t testing.TB, fs vfs.FS) *Store {
	t.Helper()
	s, err := Open("/data", options(fs))
	must(t, err)
	return s
}

// deliver appends batch seq and records it under "head" in the same step. Every
// fifth is large, and every third has its body taken over from a key.
func deliver(t testing.TB, s *Store, seq uint64) {
	t.Helper()
	d := step.Delivery{Stream: stream, Seq: seq, Count: 1, Body: payload.Append(nil, payload.Message{Data: content(seq)})}
	if seq%5 == 0 {
		var manifest payload.Manifest
		blob, err := s.Upload(bytes.NewReader(content(seq)), &manifest)
		must(t, err)
		d.Body, d.Blob = manifest.Body(), blob
	}
	var out step.Output
	if seq%3 == 0 {
		d.BodyKey = bodyKey(seq)
		out.Put(d.BodyKey, d.Body)
	}
	out.Deliver(d)
	out.Put([]byte("head"), number(seq))
	must(t, s.Apply(step.Broadcast, &out))
}

func bodyKey(seq uint64) []byte { return fmt.Append(nil, "body ", seq) }

func content(seq uint64) []byte {
	if seq%5 == 0 {
		return bytes.Repeat(number(seq), payload.ChunkBytes/4)
	}
	return fmt.Append(nil, "message ", seq)
}

// verify demands that the log holds the batches from first on, whole, and as many
// as the machine's own key says. It returns the last.
func verify(t *testing.T, s *Store, first uint64) uint64 {
	t.Helper()
	entries, err := s.Read(0, 1<<30)
	must(t, err)
	for i, e := range entries {
		var data bytes.Buffer
		_, manifest, err := payload.Visit(e.Body, func(_ int, m payload.Message) { data.Write(m.Data) })
		if must(t, err); manifest != nil {
			must(t, s.Copy(&data, e.Blob, manifest))
		}
		if seq := first + uint64(i); e.Seq != seq || e.First() != seq || !bytes.Equal(data.Bytes(), content(seq)) {
			t.Fatalf("entry %d is batch %d at cursor %d, with %d bytes", seq, e.Seq, e.First(), data.Len())
		}
	}
	last := first + uint64(len(entries)) - 1
	if head, _ := s.For(step.Broadcast).Get([]byte("head")); last > 0 && !bytes.Equal(head, number(last)) {
		t.Fatalf("the log ends at %d, and the machine's key says %v", last, head)
	}
	return last
}

func TestAPowerCutLosesNothingThatWasSynced(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	fs := vfs.NewCrashableMem()
	var synced, written, boot uint64
	lostSome := false
	for range 60 {
		s := open(t, fs)
		last := verify(t, s, 1)
		if last < synced || s.Boot() <= boot {
			t.Fatalf("%d batches were synced, and %d are left; boot %d after %d", synced, last, s.Boot(), boot)
		}
		if s.Losses() != 0 {
			t.Fatalf("a power cut is taken for a loss: %v", s.Loss())
		}
		lostSome, written, synced, boot = lostSome || last < written, last, last, s.Boot()
		for range rng.IntN(8) {
			written++
			if deliver(t, s, written); rng.IntN(3) == 0 {
				must(t, s.Sync())
				synced = written
			}
		}
		if cursor, _ := s.Durable(); cursor != synced {
			t.Fatalf("readers see up to %d, and %d is synced", cursor, synced)
		}
		fs = fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * rng.IntN(2), RNG: rng})
		must(t, s.Close())
	}
	if !lostSome {
		t.Error("no power cut discarded anything")
	}
}

func blobs(t *testing.T, fs vfs.FS) int {
	t.Helper()
	names, err := fs.List("/data/" + blobDir)
	must(t, err)
	return len(names)
}

func TestRetention(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs)
	for seq := range uint64(22) {
		deliver(t, s, seq+1)
	}
	must(t, s.Sync())
	must(t, s.Trim(time.Hour, 1<<30))
	verify(t, s, 1)

	must(t, s.Trim(time.Hour, 3*payload.ChunkBytes)) // room for one large payload
	d, found := s.For(step.Broadcast).Delivered(stream, 1)
	if verify(t, s, 16); !found || d.Seq != 16 || blobs(t, fs) != 1 || s.Usage().Trimmed != 15 {
		t.Errorf("the first batch left is %d, with %d blobs; %+v", d.Seq, blobs(t, fs), s.Usage())
	}

	for seq, want := range map[uint64]bool{15: false, 18: true} {
		if _, held := s.For(step.Broadcast).Get(bodyKey(seq)); held != want {
			t.Errorf("the body of batch %d is held: %v", seq, held)
		}
	}

	s.uptimeAtOpen += 2 * time.Hour
	deliver(t, s, 23)
	must(t, s.Sync())
	must(t, s.Trim(time.Hour, 1<<30))
	verify(t, s, 23)

	s.uptimeAtOpen += 2 * time.Hour
	must(t, s.Trim(time.Hour, 1<<30))
	must(t, s.Close())
	s = open(t, fs)
	deliver(t, s, 24)
	must(t, s.Sync())
	if verify(t, s, 24); s.uptime() < 4*time.Hour {
		t.Errorf("the running time restarted at %v", s.uptime())
	}
	must(t, s.Close())
}

func TestABodyThatWasTakenOverIsFoundOrMissed(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs)
	deliver(t, s, 3)
	must(t, s.Close())
	s = open(t, fs)
	if e, found, err := s.Find(stream, 3); !found || !bytes.HasSuffix(e.Body, content(3)) {
		t.Errorf("found the body %q, with error %v", e.Body, err)
	}
	must(t, s.db.Delete(machineKey(step.Broadcast, bodyKey(3)), nil))
	_, _, findErr := s.Find(stream, 3)
	_, readErr := s.Read(0, 1<<20)
	if !mentions(findErr, "its body is missing") || !mentions(readErr, "its body is missing") {
		t.Errorf("without the body, Find says %v, and Read %v", findErr, readErr)
	}
	must(t, s.Close())
}

func TestOnlyOwnedBlobsSurviveARestart(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs)
	deliver(t, s, 5)
	logged, _ := s.For(step.Broadcast).Delivered(stream, 5)
	kept, dropped, unfinished := step.Blob{1}, step.Blob{2}, step.Blob{3}
	for _, change := range []step.BlobChange{
		{Op: step.BlobWrite, Blob: kept, Data: []byte("k")}, {Op: step.BlobKeep, Blob: kept},
		{Op: step.BlobWrite, Blob: dropped, Data: []byte("d")}, {Op: step.BlobKeep, Blob: dropped}, {Op: step.BlobDrop, Blob: dropped},
		{Op: step.BlobWrite, Blob: unfinished, Data: []byte("u")}, {Op: step.BlobDrop, Blob: logged.Blob},
	} {
		must(t, s.Apply(step.PBFT, &step.Output{Blobs: []step.BlobChange{change}}))
	}
	must(t, s.Close())
	s = open(t, fs)
	if view := s.For(step.PBFT); blobs(t, fs) != 2 || string(view.ReadBlob(kept, 0, 9)) != "k" || len(view.ReadBlob(logged.Blob, 0, 9)) != 9 {
		t.Errorf("%d blobs, want the kept and the delivered one", blobs(t, fs))
	}
	must(t, s.Close())
}

func TestABrokenUploadLeavesNothing(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs)
	cut := io.MultiReader(bytes.NewReader(make([]byte, 100_000)), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := s.Upload(cut, &payload.Manifest{}); !errors.Is(err, io.ErrUnexpectedEOF) || blobs(t, fs) != 0 {
		t.Errorf("error %v, %d blobs", err, blobs(t, fs))
	}
	must(t, s.Close())
}

func TestAnotherMembersOrANewerStoreIsRefused(t *testing.T) {
	fs := vfs.NewMem()
	must(t, open(t, fs).Close())
	other := options(fs)
	other.Owner = []byte("another")
	if _, err := Open("/data", other); err == nil || !strings.Contains(err.Error(), "another member") {
		t.Errorf("got %v", err)
	}
	s := open(t, fs)
	must(t, s.db.Set([]byte(keyFormat), number(formatVersion+1), nil))
	must(t, s.Close())
	if _, err := Open("/data", options(fs)); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("got %v", err)
	}
}

// roomFS reports no free space while full is set.
type roomFS struct {
	vfs.FS
	full *atomic.Bool
}

func (r roomFS) GetDiskUsage(string) (usage vfs.DiskUsage, _ error) {
	if !r.full.Load() {
		usage.AvailBytes = 1 << 30
	}
	return usage, nil
}

func TestAFullDiskHoldsWritesBackUntilItIsFreed(t *testing.T) {
	var full atomic.Bool
	s := open(t, roomFS{errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if full.Load() && op.Kind == errorfs.OpFileWrite {
			return syscall.ENOSPC
		}
		return nil
	})), &full})
	full.Store(true)
	deliver(t, s, 1)
	synced := make(chan error, 1)
	go func() { synced <- s.Sync() }()
	for !s.Full() {
		select {
		case err := <-synced:
			t.Fatalf("Sync returned %v on a full disk", err)
		case <-time.After(time.Millisecond):
		}
	}
	if s.Usage().Last != 0 {
		t.Error("readers see what is not on the disk")
	}
	full.Store(false)
	if must(t, <-synced); verify(t, s, 1) != 1 {
		t.Error("the write was lost")
	}
	must(t, s.Close())
}

func FuzzEntry(f *testing.F) {
	s := open(f, vfs.NewMem())
	deliver(f, s, 1)
	value, _, err := s.get(logKey(1))
	must(f, errors.Join(err, s.Close()))
	f.Add(value)
	f.Fuzz(func(t *testing.T, value []byte) {
		if e, err := decodeEntry(value); err == nil && !bytes.HasSuffix(value, e.Body) {
			t.Error("the body is not the end of the value")
		}
	})
}

func TestChunksReachTheFileThatHasTheNameNow(t *testing.T) {
	s := open(t, vfs.NewMem())
	defer func() { must(t, s.Close()) }()
	a, b, c := step.Blob{1}, step.Blob{2}, step.Blob{3}
	write := func(blob step.Blob, offset int64, text string) step.BlobChange {
		return step.BlobChange{Op: step.BlobWrite, Blob: blob, Offset: offset, Data: []byte(text)}
	}
	for _, change := range []step.BlobChange{
		write(a, 0, "dropped"), {Op: step.BlobDrop, Blob: a}, write(a, 0, "a"),
		write(b, 0, "c"), write(a, 1, "a"), write(b, 1, "c"), {Op: step.BlobRename, Blob: b, To: c}, write(b, 0, "bb"),
	} {
		var out step.Output
		out.ChangeBlob(change)
		must(t, s.Apply(step.Transfer, &out))
	}
	for blob, want := range map[step.Blob]string{a: "aa", b: "bb", c: "cc"} {
		if got := s.For(step.Transfer).ReadBlob(blob, 0, 16); string(got) != want {
			t.Errorf("blob %d holds %q, not %q", blob[0], got, want)
		}
	}
}
