package store

import (
	"os"
	"runtime/debug"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

const (
	// windowBytes is how much is mapped, after the page in which the log ends. The
	// zeros cover both, as a page has at most 64 KiB.
	windowBytes = zeroAhead / 2
	// windowLife is how long a window is used. Once the kernel has written a page
	// back, the next store to it may wait for the disk, unseen by Go's scheduler.
	windowLife = time.Second
)

// mappedFile writes small, frequent records through a shared mapping. They are in
// the page cache at once, as after a write, and so outlive the process. But the
// system call would wake the runtime's monitor thread, which on a busy machine
// adds a quarter to the cost of a lone message.
type mappedFile struct {
	vfs.File
	written, size int64
	wrote         time.Time

	// window maps the file from the offset start.
	window []byte
	start  int64
	mapped time.Time
	// refused says that the kernel or the file system cannot do this.
	refused bool
	// While the disk is full, writes must wait like all others.
	full func() bool
}

func mapped(file vfs.File, size int64, full func() bool) vfs.File {
	return &mappedFile{File: file, size: size, full: full}
}

func (f *mappedFile) Write(p []byte) (n int, err error) {
	now := time.Now()
	if len(p) <= smallWrite && !f.full() && f.prepare(now, len(p)) && copyUnlessFault(f.window[f.written-f.start:], p) {
		n = len(p)
	} else {
		n, err = f.WriteAt(p, f.written)
	}
	f.written, f.wrote = f.written+int64(n), now
	f.size = max(f.size, f.written)
	return n, err
}

// prepare reports whether the window has room for n bytes, moving it if that pays.
func (f *mappedFile) prepare(now time.Time, n int) bool {
	if f.written+int64(n) <= f.start+int64(len(f.window)) && now.Sub(f.mapped) < windowLife {
		return true
	}
	if f.unmap(); f.refused || now.Sub(f.wrote) >= windowLife {
		return false
	}
	f.mapped, f.refused = now, f.mapEnd() != nil
	return !f.refused
}

// mapEnd does in system calls all that could wait for the disk, or find it full.
func (f *mappedFile) mapEnd() (err error) {
	page := int64(os.Getpagesize())
	f.start = f.written - f.written%page
	if end := f.start + page + windowBytes; end > f.size {
		if _, err := f.WriteAt(zeros[:end-f.size], f.size); err != nil {
			return err
		}
		f.size = end
	}
	f.window, err = unix.Mmap(int(f.Fd()), f.start, int(page+windowBytes), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		err = unix.Madvise(f.window, unix.MADV_POPULATE_WRITE)
	}
	if err != nil {
		f.unmap()
	}
	return err
}

// copyUnlessFault survives a page that the disk cannot back. An ordinary write
// then says why.
func copyUnlessFault(to, from []byte) (copied bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { copied = recover() == nil }()
	copy(to, from)
	return true
}

func (f *mappedFile) unmap() {
	if f.window != nil {
		_ = unix.Munmap(f.window) // fails only for what is not a mapping
		f.window = nil
	}
}

func (f *mappedFile) Close() error {
	f.unmap()
	return f.File.Close()
}
