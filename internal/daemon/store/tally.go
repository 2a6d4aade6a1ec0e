package store

import (
	"encoding/binary"
	"io"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// tally finds the writes that Pebble loses in silence. Pebble takes damage near
// the end of its write-ahead log or its MANIFEST for a write cut short by a crash,
// and does not miss a log file that has been deleted.
//
// So every commit carries a number, one higher than the last, and the database
// keeps both the highest number and a count of the commits that it holds. Once a
// commit is durable, its number is noted in the marks. With 9 noted there:
//
//	holds commits   highest  count
//	1-9, or 1-11    9, 11    9, 11   nothing durable is lost
//	1-6             6        6       the end is lost; the rest is an earlier state
//	1-3 and 7-9     9        6       the middle is lost; the rest makes no sense
type tally struct {
	// commitMu makes commits reach the write-ahead log in the order of their numbers.
	commitMu sync.Mutex
	// last is the number of the last commit, and synced that of one that is durable.
	last, synced atomic.Uint64

	noteMu sync.Mutex
	noted  uint64
}

// commit applies a batch under the next number. It does not wait for the disk.
func (s *Store) commit(batch *pebble.Batch) error {
	if batch.Empty() {
		return nil
	}
	return s.commitSkipping(batch, 0)
}

// commitSkipping is commit, but first skips the numbers of lost commits and counts them as
// held. So a loss that has been reported is not found again at the next start.
func (s *Store) commitSkipping(batch *pebble.Batch, lost uint64) error {
	t := &s.tally
	t.commitMu.Lock()
	defer t.commitMu.Unlock()
	this := commits{highest: t.last.Load() + lost + 1, count: lost + 1}
	_ = batch.Merge([]byte(keyCommits), this.encode(), nil)
	if err := batch.Commit(pebble.NoSync); err != nil {
		return err
	}
	t.last.Store(this.highest)
	return nil
}

// syncCommits makes all commits so far durable. With Options.Sync it notes that at
// once. Without, it leaves that to SyncMarks, and so makes no system call.
func (s *Store) syncCommits() error {
	last := s.tally.last.Load()
	if err := s.db.LogData(nil, pebble.Sync); err != nil {
		return err
	}
	for old := s.tally.synced.Load(); old < last && !s.tally.synced.CompareAndSwap(old, last); {
		old = s.tally.synced.Load()
	}
	if !s.options.Sync {
		return nil
	}
	return s.explainMarks(s.noteTally(last))
}

func (s *Store) noteTally(durable uint64) error {
	t := &s.tally
	t.noteMu.Lock()
	defer t.noteMu.Unlock()
	if durable <= t.noted {
		return nil
	}
	if err := s.marks.tally.set(number(durable)); err != nil {
		return err
	}
	t.noted = durable
	return nil
}

// commits is the value of keyCommits, and the pebble.ValueMerger that sums it up.
type commits struct{ highest, count uint64 }

// commitsMerger has the name of Pebble's default, which files from before format 3
// carry. That one joins values end to end, which add reads just as well.
var commitsMerger = &pebble.Merger{
	Name: pebble.DefaultMerger.Name,
	Merge: func(_, value []byte) (pebble.ValueMerger, error) {
		c := &commits{}
		c.add(value)
		return c, nil
	},
}

func (c *commits) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, 16), c.highest), c.count)
}

func (c *commits) add(value []byte) {
	for ; len(value) >= 16; value = value[16:] {
		c.highest = max(c.highest, binary.BigEndian.Uint64(value))
		c.count += binary.BigEndian.Uint64(value[8:])
	}
}

func (c *commits) MergeNewer(value []byte) error { c.add(value); return nil }

func (c *commits) MergeOlder(value []byte) error { c.add(value); return nil }

func (c *commits) Finish(bool) ([]byte, io.Closer, error) { return c.encode(), nil, nil }
