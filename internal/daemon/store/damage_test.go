package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/peerd/peerd/internal/core/step"
)

var harms = map[string]func(path string, rng *rand.Rand) error{
	"delete": func(path string, _ *rand.Rand) error { return os.RemoveAll(path) },
	"empty":  func(path string, _ *rand.Rand) error { return os.Truncate(path, 0) },
	"truncate": func(path string, rng *rand.Rand) error {
		return os.Truncate(path, int64(rng.IntN(len(used(path))+1)))
	},
	"flip": func(path string, rng *rand.Rand) error { return flip(path, rng.IntN(len(used(path))+1), rng) },
	"flip at the end": func(path string, rng *rand.Rand) error {
		return flip(path, len(used(path))-1-rng.IntN(30), rng)
	},
}

// used returns a file without the zeros that a write-ahead log has ahead of it.
func used(path string) []byte {
	content, _ := os.ReadFile(path)
	return bytes.TrimRight(content, "\x00")
}

func flip(path string, at int, rng *rand.Rand) error {
	content, err := os.ReadFile(path)
	if at < 0 || at >= len(content) {
		return err
	}
	content[at] ^= 1 << rng.IntN(8)
	return os.WriteFile(path, content, 0o600)
}

func unpaced(int) error { return nil }

func bigValue(seq uint64) []byte { return bytes.Repeat(number(seq), 400) }

const filled = 12

// fill leaves data in tables, in files of bodies and in the write-ahead log.
func fill(t *testing.T, s *Store) {
	t.Helper()
	for seq := uint64(1); seq <= filled; seq++ {
		deliver(t, s, seq)
		must(t, s.Apply(step.PBFT, &step.Output{Writes: []step.Write{{Key: number(seq), Value: bigValue(seq)}}}))
		if must(t, s.Sync()); seq == 4 || seq == 8 {
			must(t, s.db.Flush())
		}
	}
}

func filledHome(t *testing.T, accompanied bool) string {
	t.Helper()
	home := t.TempDir()
	s := openHome(t, home)
	if fill(t, s); accompanied {
		must(t, s.Remember([]string{"127.0.0.1:1"}))
	}
	must(t, s.Close())
	return home
}

func glob(t *testing.T, home, pattern string) []string {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(home, "data", pattern))
	if len(paths) == 0 {
		t.Fatalf("no file is %s", pattern)
	}
	return paths
}

// readAll reads all that fill wrote, and reports whether it is all there. A wrong
// value fails the test.
func readAll(t *testing.T, s *Store) (whole bool) {
	t.Helper()
	entries, err := s.Read(0, 1<<30)
	whole = err == nil && len(entries) == filled
	for seq := uint64(1); seq <= filled; seq++ {
		value, ok := s.For(step.PBFT).Get(number(seq))
		if whole = whole && ok; ok && !bytes.Equal(value, bigValue(seq)) {
			t.Fatalf("value %d is wrong", seq)
		}
	}
	return whole
}

// expectHealed opens a store whose last run has found damage in a file.
func expectHealed(t *testing.T, home, path string) {
	t.Helper()
	s := openHome(t, home)
	defer func() { must(t, s.Close()) }()
	if _, err := os.Stat(filepath.Join(home, "data.damaged")); err != nil || s.Losses() != 1 || !mentions(s.Loss(), path) {
		t.Errorf("%d losses: %v; set aside: %v", s.Losses(), s.Loss(), err)
	}
	if deliver(t, s, 1); s.Sync() != nil || verify(t, s, 1) != 1 || len(s.Remembered()) != 1 {
		t.Error("the store does not go on from nothing")
	}
}

func TestDamageToAStoppedStoreIsHarmlessOrNamed(t *testing.T) {
	sound := filledHome(t, true)
	for i, file := range glob(t, sound, "db/*") {
		for j, harm := range slices.Sorted(maps.Keys(harms)) {
			t.Run(filepath.Base(file)+"/"+harm, func(t *testing.T) {
				home := copyHome(t, sound)
				path := strings.Replace(file, sound, home, 1)
				must(t, harms[harm](path, rand.New(rand.NewPCG(uint64(i), uint64(j)))))
				s := openHome(t, home)
				whole, loss := readAll(t, s), s.Loss()
				_ = errors.Join(s.CheckFiles(), s.ScrubDatabase(unpaced))
				must(t, s.Close())
				switch {
				case s.Failed():
					expectHealed(t, home, path)
				case loss == nil && !whole:
					t.Error("data is missing, and nothing says so")
				case loss != nil && (s.Losses() != 1 || !mentions(loss, filepath.Dir(path))):
					t.Errorf("%d losses: %v", s.Losses(), loss)
				}
			})
		}
	}
}

// openWatched also returns what the store has told Options.Fail.
func openWatched(t *testing.T, home string) (*Store, func() error) {
	t.Helper()
	ctx, stop := context.WithCancelCause(t.Context())
	o := homeOptions(home)
	o.Fail = stop
	s, err := Open(filepath.Join(home, "data"), o)
	must(t, err)
	return s, func() error { return context.Cause(ctx) }
}

func TestDamageToARunningStoreIsFound(t *testing.T) {
	sound := filledHome(t, true)
	finders := map[string]func(*testing.T, *Store){
		"scrubber": func(*testing.T, *Store) {},
		"reader":   func(t *testing.T, s *Store) { readAll(t, s) },
		"compaction": func(t *testing.T, s *Store) {
			_ = s.db.Compact(t.Context(), []byte{0}, []byte{0xff, 0xff}, false)
		},
	}
	for finder, use := range finders {
		for _, pattern := range []string{"db/*.sst", "db/*.blob"} {
			for harm, spoil := range harms {
				t.Run(finder+"/"+pattern+"/"+harm, func(t *testing.T) {
					home := copyHome(t, sound)
					s, failure := openWatched(t, home)
					path := glob(t, home, pattern)[0]
					must(t, spoil(path, rand.New(rand.NewPCG(3, 3))))
					use(t, s)
					_ = errors.Join(s.CheckFiles(), s.ScrubDatabase(unpaced))
					compacted := failure() == nil && !s.inUse(path) && readAll(t, s)
					if must(t, s.Close()); compacted {
						return
					}
					if !errors.Is(failure(), ErrDamaged) || !errors.Is(s.Apply(step.PBFT, &step.Output{}), ErrDamaged) {
						t.Fatalf("the store failed with %v", failure())
					}
					expectHealed(t, home, path)
				})
			}
		}
	}
}

func TestTheScrubberChecksTheManifestAndTheMarkers(t *testing.T) {
	sound := filledHome(t, true)
	for _, c := range [][2]string{
		{"db/MANIFEST-*", "flip at the end"}, {"db/MANIFEST-*", "empty"}, {"db/MANIFEST-*", "delete"},
		{"db/marker.manifest*", "delete"}, {"db/marker.format*", "delete"}, {"db", "delete"}, {"", "delete"},
	} {
		home := copyHome(t, sound)
		s, failure := openWatched(t, home)
		must(t, errors.Join(s.CheckFiles(), s.ScrubDatabase(unpaced)))
		must(t, harms[c[1]](slices.Max(glob(t, home, c[0])), rand.New(rand.NewPCG(4, 4))))
		_ = errors.Join(s.CheckFiles(), s.ScrubDatabase(unpaced))
		if must(t, s.Close()); !errors.Is(failure(), ErrDamaged) {
			t.Fatalf("%v: the store failed with %v", c, failure())
		}
		expectHealed(t, home, filepath.Join(home, "data", strings.TrimSuffix(c[0], "*")))
	}
}

func TestPebbleOutlivesTheDeletionOfItsFiles(t *testing.T) {
	home := filledHome(t, true)
	s, failure := openWatched(t, home)
	for range 3 { // the later flushes would reuse an old write-ahead log
		must(t, errors.Join(s.SetLocal("a", nil), s.db.Flush()))
		for _, path := range glob(t, home, "db/*.log") {
			must(t, os.Remove(path))
		}
	}
	must(t, failure())
	must(t, os.RemoveAll(filepath.Join(home, "data")))
	must(t, errors.Join(s.SetLocal("a", nil), s.db.Flush(), s.Close()))
	expectHealed(t, home, filepath.Join(home, "data", "db"))
}

// Pebble rewrites a file of bodies that is mostly garbage, in the background.
func TestARewriteOfBodiesPassesTheGuardOrStopsAtIt(t *testing.T) {
	for _, damaged := range []bool{false, true} {
		home := t.TempDir()
		s, failure := openWatched(t, home)
		must(t, s.db.Close())
		options := s.pebbleOptions()
		policy := options.Experimental.ValueSeparationPolicy()
		policy.RewriteMinimumAge = time.Nanosecond
		options.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy { return policy }
		var err error
		s.db, err = pebble.Open(s.dbDir(), options)
		must(t, err)
		for seq := range uint64(100) {
			must(t, s.db.Set(number(seq), bigValue(seq), pebble.NoSync))
		}
		must(t, errors.Join(s.db.Flush(), s.db.DeleteRange(number(10), number(100), pebble.NoSync)))
		if damaged {
			must(t, flip(glob(t, home, "db/*.blob")[0], 100, rand.New(rand.NewPCG(5, 5))))
		}
		for began := time.Now(); failure() == nil && s.db.Metrics().Compact.BlobFileRewriteCount == 0; time.Sleep(50 * time.Millisecond) {
			_ = errors.Join(s.db.Set(number(50), nil, pebble.NoSync), s.db.Compact(t.Context(), number(0), number(100), false))
			if time.Since(began) > time.Minute {
				t.Fatal("nothing was rewritten")
			}
		}
		if err := errors.Join(failure(), s.ScrubDatabase(unpaced)); (err != nil) != damaged {
			t.Errorf("damaged: %v; error: %v", damaged, err)
		}
		must(t, s.Close())
	}
}

func TestAGapBetweenWriteAheadLogsIsFound(t *testing.T) {
	for _, harm := range []string{"delete", "empty"} {
		home, flushing := t.TempDir(), make(chan struct{})
		o := homeOptions(home)
		o.FS = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, tableSuffix) {
				<-flushing
			}
			return nil
		}))
		s, err := Open(filepath.Join(home, "data"), o)
		must(t, err)
		must(t, s.Remember([]string{"127.0.0.1:1"}))
		for seq := range uint64(3) { // each in a log of its own
			deliver(t, s, seq+1)
			_, err = s.db.AsyncFlush()
			must(t, errors.Join(err, s.Sync()))
		}
		killed := copyHome(t, home)
		close(flushing)
		must(t, s.Close())
		must(t, harms[harm](glob(t, killed, "db/*.log")[1], nil))
		expectHealed(t, killed, "a write-ahead log or the MANIFEST is missing")
	}
}

func TestAMemberThatKnowsNoOtherMovesNothing(t *testing.T) {
	for _, pattern := range []string{"db/*.sst", "db/*.blob", "db/MANIFEST-*", "db/marker.manifest*"} {
		home := filledHome(t, false)
		must(t, os.Remove(slices.Max(glob(t, home, pattern))))
		before := glob(t, home, "*/*")
		_, err := Open(filepath.Join(home, "data"), homeOptions(home))
		if errors.Is(err, ErrDamaged) || !mentions(err, strings.Trim(pattern[3:], "*")) || !mentions(err, "from a backup") {
			t.Errorf("%s: got %v", pattern, err)
		}
		if after := glob(t, home, "*/*"); !slices.Equal(before, after) {
			t.Errorf("%s: the files were %q, and are %q", pattern, before, after)
		}
	}
}

func TestWhatIsNotDamageMovesNothing(t *testing.T) {
	home := filledHome(t, true)
	data := filepath.Join(home, "data")
	for _, errno := range []syscall.Errno{syscall.EACCES, syscall.EMFILE, syscall.ENOSPC} {
		for _, file := range []string{"MANIFEST", "OPTIONS", ".log", tableSuffix} {
			o := homeOptions(home)
			o.FS = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == errorfs.OpOpen && strings.Contains(op.Path, file) {
					return errno
				}
				return nil
			}))
			if _, err := Open(data, o); !errors.Is(err, errno) {
				t.Errorf("%v on %s: got %v", errno, file, err)
			}
		}
	}
	other := homeOptions(home)
	other.Owner = []byte("another")
	if _, err := Open(data, other); !mentions(err, "another member") {
		t.Errorf("got %v", err)
	}
	newer := filepath.Join(data, "db", formatMarker+"000099.999")
	must(t, os.WriteFile(newer, nil, 0o600))
	if _, err := Open(data, homeOptions(home)); !mentions(err, "upgrade") {
		t.Errorf("got %v", err)
	}
	must(t, os.Remove(newer))
	s := openHome(t, home)
	if !readAll(t, s) || s.Losses() != 0 {
		t.Errorf("data was lost: %v", s.Loss())
	}
	must(t, s.Close())
}

func TestDataThatCannotBeRenamedIsSetAsideWithin(t *testing.T) {
	home := filledHome(t, true)
	data, o := filepath.Join(home, "data"), homeOptions(home)
	o.FS = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpRename && op.Path == data {
			return syscall.EBUSY // as for a mount point
		}
		return nil
	}))
	for losses := uint64(1); losses <= 2; losses++ {
		must(t, os.Remove(slices.Max(glob(t, home, "db/MANIFEST-*"))))
		s, err := Open(data, o)
		if must(t, err); s.Losses() != losses || !mentions(s.Loss(), filepath.Join(data, "data.damaged")) || verify(t, s, 1) != 0 {
			t.Errorf("%d losses: %v", s.Losses(), s.Loss())
		}
		must(t, s.Close())
		glob(t, home, "data.damaged/db/*.log")
	}
}

func TestTheScrubberSeesNoDamageInABusyStore(t *testing.T) {
	s, failure := openWatched(t, t.TempDir())
	var done atomic.Bool
	scrubbed := make(chan error)
	go func() {
		var err error
		for err == nil && !done.Load() {
			err = errors.Join(s.CheckFiles(), s.ScrubDatabase(unpaced), s.ScrubPayloads(unpaced, func(bad *BadPayloadError) {
				if held, _ := s.Holds(bad.Blob); held {
					t.Error(bad)
				}
			}))
		}
		scrubbed <- err
	}()
	for seq := uint64(1); seq <= 60; seq++ {
		deliver(t, s, seq)
		must(t, errors.Join(s.SetLocal(fmt.Sprint(seq%7), bigValue(seq)), s.Sync(), s.db.Flush(), s.Trim(time.Hour, 300<<10)))
	}
	done.Store(true)
	must(t, errors.Join(<-scrubbed, failure(), s.Close()))
}

func TestABadPayloadIsFoundAndCanBeWrittenAgain(t *testing.T) {
	for harm, spoil := range harms {
		home := t.TempDir()
		s, failure := openWatched(t, home)
		fill(t, s)
		e, _, err := s.Find(stream, 5)
		must(t, err)
		rewrite := &step.Output{Blobs: []step.BlobChange{{Op: step.BlobWrite, Blob: e.Blob, Data: content(5)}}}
		must(t, s.Apply(step.Transfer, rewrite)) // leaves the file open
		must(t, spoil(s.blobPath(e.Blob), rand.New(rand.NewPCG(6, 6))))
		var found []*BadPayloadError
		must(t, s.ScrubPayloads(unpaced, func(bad *BadPayloadError) { found = append(found, bad) }))
		if len(found) != 1 || !mentions(s.Copy(io.Discard, e.Blob, found[0].Manifest), s.blobPath(e.Blob)) {
			t.Fatalf("%s: found %v", harm, found)
		}
		if harm == "delete" {
			must(t, os.RemoveAll(filepath.Join(home, "data", blobDir)))
		}
		must(t, errors.Join(s.Apply(step.Transfer, rewrite), s.Recheck(found[0]), failure(), s.Close()))
	}
}

func TestAnUploadThatWasDeletedIsNotBroadcast(t *testing.T) {
	s := open(t, vfs.NewMem())
	out := &step.Output{Blobs: []step.BlobChange{{Op: step.BlobRename, Blob: step.Blob{1}, To: step.Blob{2}}}}
	if err := s.Apply(step.Broadcast, out); !errors.Is(err, ErrDamaged) || s.marks.readHistory().Damage != "" {
		t.Errorf("got %v", err)
	}
	must(t, s.Close())
}

// Pebble makes a database in many steps.
func TestAPowerCutDuringAStartIsNoDamage(t *testing.T) {
	rng, fs := rand.New(rand.NewPCG(7, 7)), vfs.NewCrashableMem()
	var mu sync.Mutex
	var cuts []vfs.FS
	cutting := errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			cuts = append(cuts, fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100 * rng.IntN(2), RNG: rng}))
		}
		return nil
	}))
	must(t, open(t, cutting).Close())
	must(t, open(t, cutting).Close())
	for i, cut := range cuts {
		s := open(t, cut)
		if must(t, s.Close()); s.Losses() != 0 {
			t.Errorf("after cut %d of %d: %v", i, len(cuts), s.Loss())
		}
	}
}
