package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble takes damage near the end of its write-ahead log for a write cut short
// by a crash, and drops the rest in silence. So the store now and then commits a
// rising number, and once that is durable notes it in a file apart. A database
// that is behind that file has lost what it had made durable.
const tallyFile = "tally"

// Checkpoint advances the tally, if anything has been synced since it last did.
// Only one call may run at a time.
func (s *Store) Checkpoint() error {
	if !s.untallied.Swap(false) {
		return nil
	}
	s.tally++
	if err := s.db.Set([]byte(keyTally), number(s.tally), pebble.Sync); err != nil {
		return s.explain(err)
	}
	file, err := s.fs.OpenReadWrite(s.fs.PathJoin(s.dir, tallyFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return s.explain(err)
	}
	_, err = file.WriteAt(number(s.tally), 0)
	return s.explain(errors.Join(err, file.Close()))
}

func (s *Store) loadTally() error {
	committed, _, err := s.get([]byte(keyTally))
	if len(committed) == 8 {
		s.tally = binary.BigEndian.Uint64(committed)
	}
	if file, missing := s.fs.Open(s.fs.PathJoin(s.dir, tallyFile)); missing == nil {
		var noted [8]byte
		if _, short := io.ReadFull(file, noted[:]); short == nil && binary.BigEndian.Uint64(noted[:]) > s.tally {
			s.loss = fmt.Errorf("the write-ahead log in %s is damaged, or was copied or cut off while in use: its last writes are lost, "+
				"and the member fetches what it can from its neighbors", s.fs.PathJoin(s.dir, "db"))
		}
		err = errors.Join(err, file.Close())
	}
	s.untallied.Store(true)
	return err
}

// Loss says what the store was found to have lost when it opened, or is nil.
func (s *Store) Loss() error { return s.loss }
