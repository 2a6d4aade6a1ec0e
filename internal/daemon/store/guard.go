package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/bits"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble keeps keys and small values in tables, and larger values in files of bodies.
const (
	tableSuffix  = ".sst"
	bodiesSuffix = ".blob"
	// bodiesFooter is the length of the footer that ends a file of bodies.
	bodiesFooter = 38
)

// guardedFS finds damage before Pebble does, wherever Pebble would end the process:
// Pebble panics on a file of bodies that is missing or damaged, and on a write-ahead
// log or a MANIFEST that it cannot create.
type guardedFS struct {
	vfs.FS
	report func(damageError)
	// lastRead is the file to blame if Pebble fails to open and names none.
	lastRead atomic.Pointer[string]
	// manifest describes what has been written to the newest MANIFEST.
	manifest atomic.Pointer[written]
	// rewriting is the file of bodies that Pebble is ridding of garbage, or nil.
	rewriting atomic.Pointer[string]
}

// written describes the start of a file that only grows.
type written struct {
	path     string
	size     int64
	checksum uint32
}

func (g *guardedFS) damaged(path, how string) error {
	damage := damageError{path, how}
	g.report(damage)
	return damage
}

func (g *guardedFS) Open(path string, options ...vfs.OpenOption) (vfs.File, error) {
	file, err := g.FS.Open(path, options...)
	if !strings.HasSuffix(path, tableSuffix) && !strings.HasSuffix(path, bodiesSuffix) {
		g.lastRead.Store(&path)
		return file, err
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, g.damaged(path, "it is missing")
	} else if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil && info.Size() < bodiesFooter {
		err = g.damaged(path, "it is cut short")
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return &guardedFile{file, g, path, info}, nil
}

// checkRewrite verifies the input of a rewrite when Pebble creates the output. That
// is the last point at which a rewrite can fail without a panic.
func (g *guardedFS) checkRewrite(output string, category vfs.DiskWriteCategory) error {
	input := g.rewriting.Load()
	if input == nil || !strings.HasSuffix(output, bodiesSuffix) || category == "pebble-memtable-flush" {
		return nil
	}
	file, err := g.Open(*input)
	if err != nil {
		return err
	}
	return errors.Join(verifyBodies(file), file.Close())
}

// Create makes a deleted directory anew, which lets Pebble run until it is closed.
func (g *guardedFS) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := g.checkRewrite(path, category); err != nil {
		return nil, err
	}
	file, err := g.FS.Create(path, category)
	for try := 0; try < 10 && errors.Is(err, fs.ErrNotExist); try++ { // the deletion may still be going on
		g.report(damageError{g.PathDir(path), "it is missing"})
		if err = g.MkdirAll(g.PathDir(path), 0o700); err == nil {
			file, err = g.FS.Create(path, category)
		}
	}
	if err == nil && strings.HasPrefix(g.PathBase(path), "MANIFEST-") {
		file = &manifestFile{file, g, written{path: path}}
	}
	return file, err
}

// ReuseForWrite creates a new write-ahead log if the old one to reuse has been deleted.
func (g *guardedFS) ReuseForWrite(old, path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := g.FS.ReuseForWrite(old, path, category)
	if errors.Is(err, fs.ErrNotExist) {
		return g.Create(path, category)
	}
	return file, err
}

// guardedFile is a table or a file of bodies, open for reading.
type guardedFile struct {
	vfs.File
	guard *guardedFS
	path  string
	info  vfs.FileInfo
}

// Stat returns the size that the file had when it was opened. ReadAt uses the same size to
// recognize a read of the footer.
func (f *guardedFile) Stat() (vfs.FileInfo, error) { return f.info, nil }

func (f *guardedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	switch {
	case n < len(p) && errors.Is(err, io.EOF):
		return 0, f.guard.damaged(f.path, "it is cut short")
	case unreadable(err):
		return 0, f.guard.damaged(f.path, err.Error())
	case err == nil && strings.HasSuffix(f.path, bodiesSuffix) && !f.intact(p, offset):
		return 0, f.guard.damaged(f.path, fmt.Sprintf("the checksum of the block at byte %d does not match", offset))
	}
	return n, err
}

// unreadable reports whether a read failed for a bad sector, or a checksum of the file system's.
func unreadable(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

// intact checks one read from a file of bodies. Pebble reads either the footer, which
// starts with its checksum, or one whole block, which ends with it.
func (f *guardedFile) intact(p []byte, offset int64) bool {
	if len(p) < 4 {
		return false
	}
	sum, covered := p[len(p)-4:], p[:len(p)-4]
	if offset == f.info.Size()-bodiesFooter && len(p) == bodiesFooter {
		sum, covered = p[:4], p[4:]
	}
	// Pebble masks its checksums as LevelDB does.
	return binary.LittleEndian.Uint32(sum) == bits.RotateLeft32(crc32.Checksum(covered, castagnoli), -15)+0xa282ead8
}

// manifestFile keeps the size and checksum of what is written to it, for the scrubber to compare.
type manifestFile struct {
	vfs.File
	guard *guardedFS
	sofar written
}

func (f *manifestFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.sofar.size, f.sofar.checksum = f.sofar.size+int64(n), crc32.Update(f.sofar.checksum, castagnoli, p[:n])
	f.guard.manifest.Store(new(f.sofar))
	return n, err
}
