// Package home manages the directory that holds a member's keys, data and socket.
package home

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/peerd/peerd/internal/core/socket"
)

// Home is the path of a member's directory.
type Home string

func (h Home) path(name string) string { return filepath.Join(string(h), name) }

// Data is the directory of the store.
func (h Home) Data() string { return h.path("data") }

// Marks is the directory of what the member must still know if it loses Data.
func (h Home) Marks() string { return h.path("marks") }

// Socket is the path of the API's Unix socket.
func (h Home) Socket() string { return socket.Path(string(h)) }

func (h Home) lock() *flock.Flock { return flock.New(h.path("peerd.lock")) }

// Lock takes the home for this process, creating it if need be, and writes
// peerd.pid. The lock also ends if the process dies.
func (h Home) Lock() (unlock func(), err error) {
	if err := os.MkdirAll(string(h), 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the home: %w", err)
	}
	// Wait a little: a call of Running holds the lock for an instant, and so may a process just killed.
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	lock := h.lock()
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); errors.Is(err, context.DeadlineExceeded) {
		pid, _ := h.Running()
		return nil, fmt.Errorf("the home %s is in use by another peerd (pid %d): stop it, or choose another with --home", h, pid)
	} else if err != nil {
		return nil, fmt.Errorf("cannot lock the home %s: %w", h, err)
	}
	unlock = func() {
		_ = os.Remove(h.path("peerd.pid"))
		_ = lock.Unlock()
	}
	if err := os.WriteFile(h.path("peerd.pid"), fmt.Appendln(nil, os.Getpid()), 0o644); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

// Running reports whether a process holds the home, and its id, or 0 if it has
// not written that yet. A pid file that a dead process left counts for nothing.
func (h Home) Running() (pid int, running bool) {
	lock := h.lock()
	if free, err := lock.TryRLock(); free || err != nil {
		_ = lock.Unlock()
		return 0, false
	}
	text, _ := os.ReadFile(h.path("peerd.pid"))
	pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
	return max(pid, 0), true
}

// Write replaces a file in the home, readable by its owner only. After a crash
// the file is whole, in its old or its new state.
func (h Home) Write(name string, data []byte) error {
	if err := os.MkdirAll(string(h), 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(string(h), "."+name+"-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), h.path(name)); err != nil {
		return err
	}
	dir, err := os.Open(string(h))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Has reports whether the home holds a file. If that cannot be found out, it reports true.
func (h Home) Has(name string) bool {
	_, err := os.Stat(h.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}
