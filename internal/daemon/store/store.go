// Package store is a member's disk: its machines' keys and its delivery log in
// Pebble, and large payloads in files beside it.
//
// Apply makes a step's changes visible at once and atomically. Sync makes all
// that has been applied durable. Readers of the log see only what is durable, so
// a cursor never comes to mean another message, unless data is lost.
//
// The marks lie outside the data, and outlive it. Damage to the database stops the
// store, and Open then starts afresh if other members have the data too. Damage to
// a payload concerns only that file. docs/storage.md has the details.
package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/step"
)

// formatVersion is the layout of the keys below and of their values. Version 2 lets
// a body stand under a key of its own. Version 3 adds joined entries, entries with
// no message, the tally and keyLarge, which is filled in when earlier data is opened.
const formatVersion = 3

// The store's own keys start with a zero byte; a machine's start with its Proto.
const (
	keyFormat   = "\x00v"
	keyOwner    = "\x00o"
	keyBoot     = "\x00t"
	keyLosses   = "\x00l"
	keyCommits  = "\x00w"
	keyOldTally = "\x00c"
	keyBounds   = "\x00s"
	keyBlob     = "\x00b" // + name → blobKept or blobLogged
	keyIndex    = "\x00i" // + stream + seq → cursor
	keyLarge    = "\x00p" // + the cursor of an entry with a blob → nothing
	keyLocal    = "\x00n" // + name → what the daemon keeps for itself
	keyLog      = "\xff"  // + the entry's last cursor → entry. Last, so that it only appends.
)

// Options describes a store.
type Options struct {
	// Owner names the cluster and member. A store opens only for its first owner.
	Owner []byte
	// Marks is the directory for what must outlive the data. It is not inside the data's directory.
	Marks string
	// Sync, if false, leaves writing back to the operating system. Then a killed
	// process loses nothing, but a power cut may.
	Sync   bool
	Logger *zap.Logger
	// Fail is told of a read or write error, after which the member must stop.
	Fail func(error)
	// FS is the real file system if nil.
	FS vfs.FS
}

// Store is safe for concurrent use.
type Store struct {
	options Options
	fs      vfs.FS
	dir     string
	db      *pebble.DB
	boot    uint64
	opened  time.Time

	full, closing atomic.Bool
	// failed is the error after which nothing more is applied.
	failed atomic.Pointer[error]

	guard        *guardedFS
	tableOptions sstable.ReaderOptions

	// damage describes the first damage that was found, and running says that Open has finished.
	damageMu sync.Mutex
	damage   string
	running  bool

	marks *marks
	tally tally
	loss  error

	// mu orders appends to the log, and changes to who owns a blob.
	mu           sync.Mutex
	end, trimmed logOffset
	uptimeAtOpen time.Duration
	// Usage reads these without mu, which a full disk can hold for long.
	trimmedCursor, heldBytes atomic.Uint64
	// lastRemoved is the cursor of the last message or gap that retention has removed.
	lastRemoved atomic.Uint64
	// oldestStays says that Trim has seen the oldest entry, and it is not Joined.
	oldestStays bool

	tail      tail
	writing   openBlob
	leftovers leftovers

	durableMu sync.Mutex
	durable   uint64
	grown     chan struct{}
}

// Boot is this start's step.Env.Boot.
func (s *Store) Boot() uint64 { return s.boot }

// Close makes everything durable and releases the store.
func (s *Store) Close() error {
	s.Interrupt()
	err := errors.Join(s.writing.closed(func() error { return nil }), s.db.Close())
	return errors.Join(s.explain(err), s.SyncMarks(), s.explainMarks(s.marks.close()))
}

// Apply carries out what one step of a machine asked for.
func (s *Store) Apply(proto step.Proto, out *step.Output) error {
	if err := s.failed.Load(); err != nil { // the machine may have acted on a read that failed
		return *err
	}
	for _, change := range out.Blobs {
		if err := s.changeFile(change); err != nil {
			return s.explain(err)
		}
	}
	if !out.Persists() {
		return nil
	}
	if err := s.flushKept(out); err != nil {
		return s.explain(err)
	}
	batch := s.db.NewBatch()
	defer func() { _ = batch.Close() }()
	for _, w := range out.Writes {
		// A batch without an index cannot fail to take a write.
		switch key := machineKey(proto, w.Key); {
		case w.End != nil && bytes.Compare(w.Key, w.End) < 0:
			_ = batch.DeleteRange(key, machineKey(proto, w.End), nil)
		case w.End != nil:
		case w.Value == nil:
			_ = batch.Delete(key, nil)
		default:
			_ = batch.Set(key, w.Value, nil)
		}
	}
	if len(out.Deliveries)+len(out.Blobs) == 0 {
		return s.explain(s.commit(batch))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	dropped, err := s.changeOwners(batch, out)
	if err != nil {
		return s.explain(err)
	}
	end, entries := s.end, make([]Entry, len(out.Deliveries))
	for i := range entries {
		entries[i] = s.appendEntry(batch, end, proto, &out.Deliveries[i])
		end = entries[i].end
	}
	if err := s.commitAndRemove(batch, dropped); err != nil {
		return s.explain(err)
	}
	s.tail.add(entries)
	s.setBounds(s.trimmed, end)
	return nil
}

// Sync returns once everything applied before the call is durable. Concurrent
// calls share a write to the disk.
func (s *Store) Sync() error {
	s.mu.Lock()
	cursor := s.end.cursor
	s.mu.Unlock()
	if err := s.syncCommits(); err != nil {
		return s.explain(err)
	}
	s.durableMu.Lock()
	defer s.durableMu.Unlock()
	if cursor > s.durable {
		close(s.grown)
		s.durable, s.grown = cursor, make(chan struct{})
	}
	return nil
}

// Local returns a value that the daemon stored with SetLocal, or nil.
func (s *Store) Local(name string) ([]byte, error) {
	value, _, err := s.get([]byte(keyLocal + name))
	return value, s.explain(err)
}

// SetLocal durably stores a value outside any machine's keys.
func (s *Store) SetLocal(name string, value []byte) error {
	batch := s.db.NewBatch()
	_ = batch.Set([]byte(keyLocal+name), value, nil)
	return s.explain(errors.Join(s.commit(batch), batch.Close(), s.syncCommits()))
}

func (s *Store) get(key []byte) ([]byte, bool, error) {
	value, closer, err := s.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, nil
	} else if err != nil {
		return nil, false, err
	}
	value = bytes.Clone(value)
	if err := closer.Close(); err != nil { // only now does Pebble say that it could not fetch the value
		return nil, false, err
	}
	return value, true, nil
}

// scan visits the keys in [from, to). What visit is given lasts only for the call.
func (s *Store) scan(from, to []byte, visit func(key, value []byte) bool) error {
	iter, err := s.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return err
	}
	for iter.First(); iter.Valid(); iter.Next() {
		value, err := iter.ValueAndErr()
		if err != nil {
			return errors.Join(err, iter.Close())
		}
		if !visit(iter.Key(), value) {
			break
		}
	}
	return iter.Close()
}

// first returns the value of the first key in [from, to).
func (s *Store) first(from, to []byte) (value []byte, ok bool, err error) {
	err = s.scan(from, to, func(_, found []byte) bool {
		value, ok = bytes.Clone(found), true
		return false
	})
	return value, ok, err
}

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// numberIn is the inverse of number. It takes anything else for 0.
func numberIn(value []byte) uint64 {
	if len(value) != 8 {
		return 0
	}
	return binary.BigEndian.Uint64(value)
}
