package main

import (
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// board is memory that a cluster's workers share, with a score for each. It lets
// the source pace itself and time deliveries with no traffic, and at no cost to
// the receivers.
type board []score

// score fills a cache line, so that workers do not slow each other.
type score struct {
	// size is that of the messages now being sent. The source sets it.
	size      atomic.Int64
	delivered atomic.Int64
	// at is the time of the last delivery, in Unix nanoseconds.
	at atomic.Int64
	_  [40]byte
}

// openBoard maps the file for the rest of the process's life.
func openBoard(path string, members int) (board, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	size := members * int(unsafe.Sizeof(score{}))
	if err := file.Truncate(int64(size)); err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return unsafe.Slice((*score)(unsafe.Pointer(&memory[0])), members), nil
}

// slowest returns the member that has delivered the fewest messages, and how many.
func (b board) slowest() (member, delivered int) {
	for i := range b {
		if count := int(b[i].delivered.Load()); i == 0 || count < delivered {
			member, delivered = i, count
		}
	}
	return member, delivered
}

// latest is the time of the last delivery anywhere.
func (b board) latest() (at int64) {
	for i := range b {
		at = max(at, b[i].at.Load())
	}
	return at
}
