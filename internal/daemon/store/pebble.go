package store

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"
)

// freeToResume is how much room a full disk must regain before writes go on.
const freeToResume = 16 << 20

func (s *Store) pebbleOptions() *pebble.Options {
	o := &pebble.Options{
		FS: s.guard, Logger: pebbleLogger{s}, Merger: commitsMerger,
		// Named, so that a newer Pebble does not change the files unasked. This
		// version tells a damaged write-ahead log from one cut short by a crash.
		FormatMajorVersion: pebble.FormatValueSeparation,
		CacheSize:          4 << 20, MemTableSize: 4 << 20, MemTableStopWritesThreshold: 3,
		L0CompactionThreshold: 16, L0StopWritesThreshold: 64, MaxOpenFiles: 256,
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) {
				if err = s.explain(err); !s.Failed() {
					s.options.Logger.Warn("a background write failed", zap.Error(err))
				}
			},
			BlobFileRewriteBegin: func(info pebble.BlobFileRewriteInfo) {
				s.guard.rewriting.Store(new(s.fs.PathJoin(s.dbDir(), info.Input.DiskFileNum.String()+bodiesSuffix)))
			},
			BlobFileRewriteEnd: func(pebble.BlobFileRewriteInfo) { s.guard.rewriting.Store(nil) },
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				_ = s.stopOnDamage(damageError{info.Path, firstLine(info.Details)})
			},
		},
	}
	for level := range o.Levels {
		o.Levels[level].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
		// The size counts the bodies that a table only points to. A small one means
		// many tiny files, and creating them costs more than writing the bodies.
		o.TargetFileSizes[level] = 32 << 20
	}
	// The default scheduler wakes ten times a second to see whether more compactions
	// may run at once. Here that is always one, and each starts the next as it ends.
	o.Experimental.CompactionScheduler = pebble.NewConcurrencyLimitSchedulerWithNoPeriodicGrantingForTest()
	// Bodies go to files of their own, which compactions then never rewrite.
	o.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled: true, MinimumSize: 1024, MaxBlobReferenceDepth: 1000,
			RewriteMinimumAge: 10 * time.Minute, TargetGarbageRatio: 0.5,
		}
	}
	return o
}

func (s *Store) fileSystem() vfs.FS {
	base := s.options.FS
	if base == nil {
		base = vfs.Default
	}
	return walFS{&uncachingFS{FS: vfs.OnDiskFull(base, func() { s.awaitRoom(base) })}, s.options.Sync, s.Full}
}

// awaitRoom blocks all writes while the disk is full. Nothing unsaved can be
// acknowledged meanwhile, and the write that failed is then tried again.
func (s *Store) awaitRoom(fs vfs.FS) {
	s.full.Store(true)
	defer s.full.Store(false)
	s.options.Logger.Error("the disk is full; this member accepts and delivers nothing until space is freed", zap.String("directory", s.dir))
	for !s.closing.Load() {
		time.Sleep(250 * time.Millisecond)
		if usage, err := fs.GetDiskUsage(s.dir); err != nil || usage.AvailBytes >= freeToResume {
			s.options.Logger.Info("the disk has room again")
			return
		}
	}
}

// Full reports whether writes are waiting for room on the disk.
func (s *Store) Full() bool { return s.full.Load() }

// Interrupt ends any wait for room on the disk, ahead of Close.
func (s *Store) Interrupt() { s.closing.Store(true) }

// explainedError marks an error that already says what to do.
type explainedError struct{ error }

func (e explainedError) Unwrap() error { return e.error }

// explain adds to an error what to do about it. Every error passes through here on its way
// out of the store, so this is also where damage stops the database, whoever came across it.
func (s *Store) explain(err error) error {
	if _, done := errors.AsType[explainedError](err); err == nil || done {
		return err
	}
	if damage, ok := s.asDamage(err); ok {
		return s.stopOnDamage(damage)
	}
	if errors.Is(err, syscall.ENOSPC) {
		return explainedError{fmt.Errorf("the disk that holds %s is full: free some space and start peerd again: %w", s.dir, err)}
	}
	return explainedError{fmt.Errorf("cannot use the data in %s: %w", s.dir, err)}
}

type pebbleLogger struct{ store *Store }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.store.options.Logger.Sugar().Debugf(format, args...)
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.store.options.Logger.Sugar().Errorf(format, args...)
}

// Fatalf must not return: Pebble calls it when it cannot say what is on disk.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.store.options.Logger.Fatal("stopping, because a write to the disk failed",
		zap.String("directory", l.store.dir), zap.String("error", fmt.Sprintf(format, args...)))
}
