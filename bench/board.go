package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// board is memory that a cluster's workers share, with a score for each. It lets
// the source pace itself and time deliveries with no traffic, and at no cost to
// the receivers. Each stream has one.
type board []score

// score fills a cache line, so that workers do not slow each other.
type score struct {
	// size is that of the messages now being sent. The source sets it. If it is
	// zero, every delivery is one message.
	size      atomic.Int64
	delivered atomic.Int64
	// at is the time of the last delivery, in Unix nanoseconds.
	at atomic.Int64
	// accepted counts the messages that the system has taken from this member.
	accepted atomic.Int64
	// excused says that nobody waits for this member.
	excused atomic.Bool
	_       [28]byte
}

// openBoards maps a cluster's boards for the rest of the process's life.
func openBoards(dir string, members int) ([]board, error) {
	file, err := os.OpenFile(filepath.Join(dir, "boards"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	size := streams * members * int(unsafe.Sizeof(score{}))
	if err := file.Truncate(int64(size)); err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	all := board(unsafe.Slice((*score)(unsafe.Pointer(&memory[0])), streams*members))
	return slices.Collect(slices.Chunk(all, members)), nil
}

// slowest returns the member that has delivered the fewest messages, and how many.
func (b board) slowest() (member, delivered int) {
	delivered = math.MaxInt
	for i := range b {
		if count := int(b[i].delivered.Load()); !b[i].excused.Load() && count < delivered {
			member, delivered = i, count
		}
	}
	return member, delivered
}

// reached fails unless every member has delivered so many messages.
func (b board) reached(needed int) error {
	if member, delivered := b.slowest(); delivered < needed {
		return fmt.Errorf("member %d delivered only %d of %d messages", member, delivered, needed)
	}
	return nil
}

// latest is the time of the last delivery anywhere.
func (b board) latest() (at int64) {
	for i := range b {
		if !b[i].excused.Load() {
			at = max(at, b[i].at.Load())
		}
	}
	return at
}
