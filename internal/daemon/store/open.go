package store

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/peerd/peerd/internal/core/wire/localpb"
)

const dbDir = "db"

// Open opens or creates the store in dir. If the database is damaged, and the member
// has ever known another, it sets the data aside and starts with none: see Loss.
func Open(dir string, options Options) (*Store, error) {
	s := &Store{options: options, dir: dir, opened: time.Now(), grown: make(chan struct{})}
	s.fs = s.fileSystem()
	var err error
	if s.marks, err = openMarks(s.fs, options.Marks); err != nil {
		return nil, s.explainMarks(err)
	}
	s.tally.noted = numberIn(s.marks.tally.get())
	if err := s.openOrHeal(); err != nil {
		return nil, errors.Join(err, s.marks.close())
	}
	return s, nil
}

func (s *Store) openOrHeal() error {
	history := s.marks.readHistory()
	if history.Owner != nil && !bytes.Equal(history.Owner, s.options.Owner) {
		return s.wrongOwner()
	}
	if s.damage = history.Damage; s.damage == "" {
		if err := s.openData(); !errors.Is(err, ErrDamaged) {
			return err
		}
	}
	if err := s.setAside(s.damage); err != nil {
		return err
	}
	s.damage = ""
	s.failed.Store(nil)
	return s.openData()
}

func (s *Store) dbDir() string { return s.fs.PathJoin(s.dir, dbDir) }

func (s *Store) wrongOwner() error {
	return explainedError{fmt.Errorf("the data in %s or the marks in %s belong to another member or cluster: "+
		"move both away, or restore their member.key", s.dir, s.options.Marks)}
}

func (s *Store) openData() error {
	s.guard = &guardedFS{FS: s.fs, report: func(damage damageError) { _ = s.stopOnDamage(damage) }}
	options := s.pebbleOptions()
	s.tableOptions = readerOptions(options)
	err := s.inspect()
	if err == nil {
		err = s.fs.MkdirAll(s.fs.PathJoin(s.dir, blobDir), 0o700)
	}
	if err == nil {
		s.db, err = pebble.Open(s.dbDir(), options)
	}
	if err != nil {
		return s.explain(err)
	}
	if err = s.explain(errors.Join(s.adoptManifest(), s.recover())); err == nil {
		err = s.startRunning()
	}
	if err != nil {
		return errors.Join(err, s.db.Close())
	}
	return nil
}

// startRunning fails if Pebble's background work has found damage already.
func (s *Store) startRunning() error {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	if err := s.failed.Load(); err != nil {
		return *err
	}
	s.running = true
	return nil
}

// checkIdentity refuses data that this program or this member must not touch. It
// returns the data's format, which is 0 for a database that has just been made.
func (s *Store) checkIdentity() (format uint64, err error) {
	stored, exists, err := s.get([]byte(keyFormat))
	if err != nil || !exists {
		return 0, err
	}
	if format = numberIn(stored); format < 1 || format > formatVersion {
		return 0, s.newerFormat()
	}
	owner, _, err := s.get([]byte(keyOwner))
	if err == nil && !bytes.Equal(owner, s.options.Owner) {
		err = s.wrongOwner()
	}
	return format, err
}

func (s *Store) newerFormat() error {
	return explainedError{fmt.Errorf("the data in %s is in a newer format than this program's %d: upgrade peerd", s.dir, formatVersion)}
}

func (s *Store) recover() error {
	format, err := s.checkIdentity()
	if err != nil {
		return err
	}
	lost, err := s.findLoss(format == 0)
	if err != nil {
		return err
	}
	if err := errors.Join(s.loadCounts(), s.loadBounds()); err != nil {
		return err
	}
	batch := s.db.NewBatch()
	defer func() { _ = batch.Close() }()
	if format < 3 {
		if err := s.listOldPayloads(batch); err != nil {
			return err
		}
	}
	_ = batch.Set([]byte(keyFormat), number(formatVersion), nil)
	_ = batch.Set([]byte(keyOwner), s.options.Owner, nil)
	_ = batch.Set([]byte(keyBoot), number(s.boot), nil)
	_ = batch.Set([]byte(keyLosses), number(s.Losses()), nil)
	// The directories come first: the marks must not count on data that a power cut can take.
	return errors.Join(s.removeOrphans(), s.removeOldTally(), syncDir(s.fs, s.dir), syncDir(s.fs, s.fs.PathDir(s.dir)),
		s.commitSkipping(batch, lost), s.syncCommits(), s.SyncMarks())
}

// loadCounts sets the two counts that must never fall. The data and the marks
// both keep them, so either may be lost.
func (s *Store) loadCounts() error {
	boot, _, bootErr := s.get([]byte(keyBoot))
	losses, _, lossesErr := s.get([]byte(keyLosses))
	if err := errors.Join(bootErr, lossesErr); err != nil {
		return err
	}
	return s.explainMarks(s.marks.changeHistory(func(h *localpb.History) {
		s.boot = max(uint64(max(time.Now().UnixMilli(), 0)), numberIn(boot)+1, h.Boot+1)
		h.Owner, h.Boot, h.Losses = s.options.Owner, s.boot, max(h.Losses, numberIn(losses))
	}))
}
