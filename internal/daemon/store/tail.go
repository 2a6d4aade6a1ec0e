package store

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
)

// tailBytes is how much of the log's end stays in memory.
const tailBytes = 1 << 20

// tail spares a reader that keeps up from opening an iterator for every batch.
type tail struct {
	mu      sync.Mutex
	entries []Entry
	bytes   int
}

// cost counts the whole array behind a body, since the tail keeps that alive.
func cost(e *Entry) int { return entryOverhead + cap(e.Body) + len(e.Proof) }

func (t *tail) add(entries []Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries = append(t.entries, entries...)
	for i := range entries {
		t.bytes += cost(&entries[i])
	}
	for t.bytes > tailBytes {
		t.bytes -= cost(&t.entries[0])
		t.entries[0], t.entries = Entry{}, t.entries[1:]
	}
}

// read returns copies of the entries that end in (after, until], or nil if the
// tail does not reach back so far.
func (t *tail) read(after, until uint64, maxBytes int) (entries []Entry) {
	t.mu.Lock()
	if len(t.entries) > 0 && t.entries[0].First() <= after+1 {
		i, _ := slices.BinarySearchFunc(t.entries, after+1, func(e Entry, cursor uint64) int { return cmp.Compare(e.Last(), cursor) })
		for ; i < len(t.entries) && t.entries[i].Last() <= until && maxBytes > 0; i++ {
			entries = append(entries, t.entries[i])
			maxBytes -= entryOverhead + len(t.entries[i].Body)
		}
	}
	t.mu.Unlock()
	for i := range entries {
		entries[i].Body = bytes.Clone(entries[i].Body)
	}
	return entries
}
