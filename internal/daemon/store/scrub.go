package store

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pace is told of the bytes that a scrubber reads, and may wait. An error ends the pass.
type Pace func(bytes int) error

// CheckFiles finds the database's files that are missing or cut short. It reads none.
func (s *Store) CheckFiles() error {
	err := s.checkMarkers()
	if err != nil { // a listing can miss a marker that is being moved
		err = s.checkMarkers()
	}
	if err == nil {
		err = s.checkSizes()
	}
	return s.explain(err)
}

func (s *Store) checkMarkers() error {
	names, err := s.fs.List(s.dbDir())
	if errors.Is(err, fs.ErrNotExist) {
		return damageError{s.dbDir(), "it is missing"}
	} else if err != nil {
		return err
	}
	for _, marker := range []string{manifestMarker, formatMarker} {
		if !slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, marker) }) {
			return s.missingMarker(marker)
		}
	}
	return nil
}

// ScrubDatabase verifies the MANIFEST, the tables and the files of bodies, past
// Pebble's caches. The write-ahead log is verified at the next start, unless a
// flush has made it needless by then.
func (s *Store) ScrubDatabase(pace Pace) error {
	manifest := s.guard.manifest.Load()
	if err := s.verifyManifest(manifest, pace); err != nil && s.guard.manifest.Load().path == manifest.path {
		return s.explain(err)
	}
	sizes, err := s.liveFiles()
	for path := range sizes { // in random order, so that a member that restarts often gets to all
		if err := s.verifyFile(path, pace); err != nil && s.inUse(path) {
			return s.explain(err)
		} else if err := pace(0); err != nil {
			return err
		}
	}
	return s.explain(err)
}

func (s *Store) verifyManifest(want *written, pace Pace) error {
	file, err := s.fs.Open(want.path)
	if errors.Is(err, fs.ErrNotExist) {
		return damageError{want.path, "it is missing"}
	} else if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	sum := crc32.New(castagnoli)
	n, err := io.Copy(sum, io.NewSectionReader(&pacedFile{File: file, pace: pace}, 0, want.size))
	if unreadable(err) || err == nil && (n != want.size || sum.Sum32() != want.checksum) {
		return damageError{want.path, "it differs from what was written"}
	}
	return err
}

func (s *Store) verifyFile(path string, pace Pace) error {
	// This guard reports to nobody: the file may be of no use any more.
	file, err := (&guardedFS{FS: s.fs, report: func(damageError) {}}).Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	paced := &pacedFile{File: file, pace: pace}
	if strings.HasSuffix(path, tableSuffix) {
		err = verifyTable(paced, s.tableOptions)
	} else if err = verifyBodies(paced); time.Since(info.ModTime()) > time.Minute {
		dropPages(file.Fd()) // as uncachingFS would
	}
	if err != nil && paced.failed == nil {
		return damageError{path, firstLine(err)}
	}
	return paced.failed
}

func verifyTable(file vfs.File, options sstable.ReaderOptions) error {
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return err
	}
	reader, err := sstable.NewReader(context.Background(), readable, options)
	if err != nil {
		return err
	}
	return errors.Join(reader.ValidateBlockChecksums(), reader.Close())
}

// verifyBodies reads every block, for guardedFile to check. The footer says where
// the index is, and the index's second column where each block starts.
func verifyBodies(file vfs.File) error {
	const trailer, indexHeader, offsetsColumn = 5, 4, 1
	info, err := file.Stat()
	if err != nil {
		return err
	}
	footer := make([]byte, bodiesFooter)
	if _, err := file.ReadAt(footer, info.Size()-bodiesFooter); err != nil {
		return err
	}
	index := make([]byte, binary.LittleEndian.Uint64(footer[12:])+trailer)
	if _, err := file.ReadAt(index, int64(binary.LittleEndian.Uint64(footer[4:]))); err != nil {
		return err
	}
	var decoder colblk.BlockDecoder
	decoder.Init(index[:len(index)-trailer], indexHeader)
	offsets := colblk.DecodeColumn(&decoder, offsetsColumn, decoder.Rows()+1, colblk.DataTypeUint, colblk.DecodeUnsafeUints)
	var block []byte
	for i := range decoder.Rows() {
		length := int(offsets.At(i+1) - offsets.At(i))
		block = slices.Grow(block[:0], length)[:length]
		if _, err := file.ReadAt(block, int64(offsets.At(i))); err != nil {
			return err
		}
	}
	return nil
}

func readerOptions(options *pebble.Options) sstable.ReaderOptions {
	options = options.Clone()
	options.EnsureDefaults()
	return options.MakeReaderOptions()
}

// pacedFile reads at a scrubber's pace.
type pacedFile struct {
	vfs.File
	pace Pace
	// failed is the error of the last read. It tells a read that failed from contents that are wrong.
	failed error
}

func (f *pacedFile) ReadAt(p []byte, offset int64) (n int, err error) {
	if f.failed = f.pace(len(p)); f.failed == nil {
		n, f.failed = f.File.ReadAt(p, offset)
	}
	return n, f.failed
}

// Close leaves the file to whoever opened it.
func (*pacedFile) Close() error { return nil }
