package store

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/peerd/peerd/internal/core/wire/localpb"
)

// oldTallyFile is where formats 1 and 2 noted the value of keyOldTally.
const oldTallyFile = "tally"

// Loss says what the store was found to have lost when it opened, or is nil.
func (s *Store) Loss() error { return s.loss }

// Losses is this start's step.Env.Losses.
func (s *Store) Losses() uint64 { return s.marks.readHistory().Losses }

// countLoss durably raises the count of losses, once in a start.
func (s *Store) countLoss(loss error) error {
	if s.loss != nil {
		return nil
	}
	s.loss = loss
	return s.explainMarks(s.marks.changeHistory(func(h *localpb.History) { h.Losses++ }))
}

// findLoss compares the database with the marks, and returns how many durable
// commits it lacks at its end. An empty database is one that has just been made.
func (s *Store) findLoss(empty bool) (lost uint64, err error) {
	held, err := s.heldCommits()
	if err != nil {
		return 0, err
	}
	oldLoss, err := s.behindOldTally()
	if err != nil {
		return 0, err
	}
	s.tally.last.Store(held.highest)
	lost = max(s.tally.noted, held.highest) - held.highest
	const remedy = "the member fetches what other members still retain"
	switch {
	case lost == 0 && !oldLoss:
	case empty:
		err = s.countLoss(fmt.Errorf("the data in %s is lost, as it was removed or moved away: %s", s.dbDir(), remedy))
	default:
		err = s.countLoss(fmt.Errorf("the data in %s was replaced by an older copy, or its write-ahead log or MANIFEST is damaged: "+
			"its last writes are lost, and %s", s.dbDir(), remedy))
	}
	return lost, err
}

func (s *Store) heldCommits() (held commits, err error) {
	value, _, err := s.get([]byte(keyCommits))
	held.add(value)
	return held, err
}

func (s *Store) behindOldTally() (bool, error) {
	noted, err := readFile(s.fs, s.fs.PathJoin(s.dir, oldTallyFile))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	committed, _, getErr := s.get([]byte(keyOldTally))
	return numberIn(noted) > numberIn(committed), errors.Join(err, getErr)
}

func (s *Store) removeOldTally() error {
	return ignoreMissing(s.fs.Remove(s.fs.PathJoin(s.dir, oldTallyFile)))
}
