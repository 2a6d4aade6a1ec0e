package store

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// inspect looks for damage with the database open only for reading. Opened for
// writing, Pebble would delete all the files that a damaged MANIFEST fails to list.
func (s *Store) inspect() (err error) {
	names, err := s.fs.List(s.dbDir())
	if ignoreMissing(err) != nil {
		return err
	}
	if !slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, manifestMarker) }) {
		if slices.ContainsFunc(names, holdsData) {
			return s.missingMarker(manifestMarker)
		}
		return nil // it is new, or all gone
	}
	options := s.pebbleOptions()
	options.ReadOnly, options.DisableConsistencyCheck = true, true // checkSizes says more
	if s.db, err = pebble.Open(s.dbDir(), options); err != nil {
		return s.blame(err)
	}
	defer func() { err = errors.Join(err, s.db.Close()) }()
	if _, err := s.checkIdentity(); err != nil {
		return err
	}
	if err := s.checkSizes(); err != nil {
		return err
	}
	held, err := s.heldCommits()
	if err == nil && held.count != held.highest {
		return damageError{s.dbDir(), fmt.Sprintf("a write-ahead log or the MANIFEST is missing or cut short, "+
			"and %d commits with it", held.highest-held.count)}
	}
	return err
}

// The names of Pebble's empty marker files start so, and go on with what they mark.
const (
	manifestMarker = "marker.manifest."
	formatMarker   = "marker.format-version."
)

func (s *Store) missingMarker(marker string) error {
	return damageError{s.fs.PathJoin(s.dbDir(), marker+"*"), "it is missing"}
}

func holdsData(name string) bool {
	return strings.HasSuffix(name, tableSuffix) || strings.HasSuffix(name, bodiesSuffix) || strings.HasSuffix(name, ".log")
}

// blame says why Pebble could not open a database. Unless the system refused, or a
// newer Pebble wrote it, the fault is in the file that Pebble was reading.
func (s *Store) blame(err error) error {
	switch last := s.guard.lastRead.Load(); {
	case strings.Contains(err.Error(), "unknown format major version"):
		return s.newerFormat()
	case errors.Is(err, pebble.ErrDBNotPristine):
		return s.missingMarker(formatMarker)
	case last == nil || refusedBySystem(err):
		return err
	case errors.Is(err, fs.ErrNotExist):
		return damageError{*last, "it is missing"}
	default:
		return damageError{*last, firstLine(err)}
	}
}

// liveFiles returns the size of each table and file of bodies that is in use.
func (s *Store) liveFiles() (map[string]int64, error) {
	for {
		// An iterator keeps the version that is current from being taken apart.
		version := s.db.DebugCurrentVersion()
		iter, err := s.db.NewIter(nil)
		if err != nil {
			return nil, err
		}
		if version != s.db.DebugCurrentVersion() {
			_ = iter.Close() // it has read nothing
			continue
		}
		sizes := map[string]int64{}
		for _, level := range version.Levels {
			for table := range level.All() {
				sizes[s.fs.PathJoin(s.dbDir(), table.TableBacking.DiskFileNum.String()+tableSuffix)] = int64(table.TableBacking.Size)
			}
		}
		for bodies := range version.BlobFiles.All() {
			sizes[s.fs.PathJoin(s.dbDir(), bodies.Physical.FileNum.String()+bodiesSuffix)] = int64(bodies.Physical.Size)
		}
		return sizes, iter.Close()
	}
}

// checkSizes finds the files in use that are missing or cut short.
func (s *Store) checkSizes() error {
	sizes, err := s.liveFiles()
	for path, size := range sizes {
		var found error
		switch info, err := s.fs.Stat(path); {
		case errors.Is(err, fs.ErrNotExist):
			found = damageError{path, "it is missing"}
		case err != nil:
			return err
		case info.Size() != size:
			found = damageError{path, fmt.Sprintf("it has %d bytes, and should have %d", info.Size(), size)}
		}
		if found != nil && s.inUse(path) {
			return found
		}
	}
	return err
}

// inUse reports whether the database still needs a file, which a compaction may have replaced.
func (s *Store) inUse(path string) bool {
	sizes, _ := s.liveFiles()
	_, used := sizes[path]
	return used
}

// adoptManifest notes, for the scrubber, the size and checksum of the MANIFEST that Pebble
// has just read without fault. If Pebble has begun a new one, the guard has noted that instead.
func (s *Store) adoptManifest() error {
	described, err := pebble.Peek(s.dbDir(), s.fs)
	if s.guard.manifest.Load() != nil {
		return nil
	} else if err != nil {
		return err
	}
	content, err := readFile(s.fs, described.ManifestFilename)
	if !s.guard.manifest.CompareAndSwap(nil, &written{described.ManifestFilename, int64(len(content)), crc32.Checksum(content, castagnoli)}) {
		return nil
	}
	return err
}
