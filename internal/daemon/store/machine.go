package store

import (
	"bytes"
	"errors"
	"io"

	"github.com/peerd/peerd/internal/core/step"
)

// For returns one machine's view of the store.
func (s *Store) For(proto step.Proto) step.Store { return machineStore{s, proto} }

type machineStore struct {
	store *Store
	proto step.Proto
}

func machineKey(proto step.Proto, key []byte) []byte { return append([]byte{byte(proto)}, key...) }

// check stops the member on a failed read. The machine is told "not there", so
// nothing that it does from here on may take effect: Apply sees to that.
func (m machineStore) check(err error) {
	if err != nil {
		err = m.store.explain(err)
		m.store.failed.CompareAndSwap(nil, &err)
		m.store.options.Fail(err)
	}
}

// Failed reports whether the store has met an error after which it applies nothing.
func (s *Store) Failed() bool { return s.failed.Load() != nil }

func (m machineStore) Get(key []byte) ([]byte, bool) {
	value, ok, err := m.store.get(machineKey(m.proto, key))
	m.check(err)
	return value, ok
}

func (m machineStore) Scan(from, to []byte, visit func(key, value []byte) bool) {
	end := machineKey(m.proto+1, nil)
	if to != nil {
		if bytes.Compare(from, to) >= 0 {
			return
		}
		end = machineKey(m.proto, to)
	}
	m.check(m.store.scan(machineKey(m.proto, from), end, func(key, value []byte) bool {
		return visit(bytes.Clone(key[1:]), bytes.Clone(value))
	}))
}

func (m machineStore) Delivered(stream step.Stream, seq uint64) (step.Delivery, bool) {
	entry, ok, err := m.store.Find(stream, seq)
	m.check(err)
	return entry.Delivery, ok
}

func (m machineStore) ReadBlob(blob step.Blob, offset int64, n int) []byte {
	file, err := m.store.fs.Open(m.store.blobPath(blob))
	if err != nil {
		m.check(ignoreMissing(err))
		return nil
	}
	defer func() { _ = file.Close() }()
	data := make([]byte, n)
	// A chunk that cannot be read is one that this member lacks. The scrubber finds it.
	if n, err = file.ReadAt(data, offset); !errors.Is(err, io.EOF) && !unreadable(err) {
		m.check(err)
	}
	return data[:n]
}
