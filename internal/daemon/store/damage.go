package store

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"

	"github.com/peerd/peerd/internal/core/wire/localpb"
)

// asideSuffix is added to the name of the data's directory when damaged data is set aside.
const asideSuffix = ".damaged"

// ErrDamaged marks a failure that is cured by opening the store again.
var ErrDamaged = errors.New("the member heals at its next start")

// damageError says that a file of the database is not as it was written. It wraps
// nothing, so that Pebble does not know it for one of its own errors.
type damageError struct{ path, how string }

func (e damageError) Error() string { return e.path + " is damaged: " + e.how }

// asDamage tells damage from other failures, such as a full disk or a lack of rights.
func (s *Store) asDamage(err error) (damageError, bool) {
	if damage, ok := errors.AsType[damageError](err); ok {
		return damage, true
	}
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil {
		return damageError{info.Path, firstLine(info.Details)}, true
	}
	return damageError{s.dbDir(), firstLine(err)}, pebble.IsCorruptionError(err) || errors.Is(err, errBadEntry)
}

// refusedBySystem reports whether err comes from the operating system, as a lack of rights
// does, and so is no evidence of damage. A missing file does not count.
func refusedBySystem(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && errno != syscall.ENOENT
}

// stopOnDamage stops all use of a damaged database, and returns the error that says what
// happens next. While the store is opening, Open acts on that.
func (s *Store) stopOnDamage(damage damageError) error {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	if s.damage != "" {
		return *s.failed.Load()
	}
	s.damage = damage.Error()
	err := s.damageAdvice()
	if s.running && errors.Is(err, ErrDamaged) {
		if noteErr := s.marks.changeHistory(func(h *localpb.History) { h.Damage = s.damage }); noteErr != nil {
			err = errors.Join(errors.New(s.damage), s.explainMarks(noteErr))
		}
	}
	if s.failed.Store(&err); s.running {
		s.options.Fail(err)
	}
	return err
}

// damageAdvice says what follows from the damage: the member heals only if it knows of others.
func (s *Store) damageAdvice() error {
	if s.marks.readHistory().Accompanied {
		return explainedError{fmt.Errorf("%s; %w", s.damage, ErrDamaged)}
	}
	return explainedError{fmt.Errorf("%s; this member knows of no other to catch up from, so nothing has been moved: "+
		"restore %s from a backup, or move it away to start with no data", s.damage, s.dir)}
}

// Remember durably notes that the member knows of others, so its data is not the
// only copy, and may be set aside if it is damaged. The addresses are where others can be dialled.
func (s *Store) Remember(addresses []string) error {
	return s.explainMarks(s.marks.changeHistory(func(h *localpb.History) {
		if h.Accompanied = true; len(addresses) > 0 {
			h.Addresses = addresses
		}
	}))
}

// Remembered returns the addresses that Remember was last given.
func (s *Store) Remembered() []string { return s.marks.readHistory().Addresses }

// setAside moves damaged data out of the way. The marks say so first, so after a
// crash the next start finishes the job.
func (s *Store) setAside(damage string) error {
	if err := s.marks.changeHistory(func(h *localpb.History) { h.Damage, h.Losses = damage, h.Losses+1 }); err != nil {
		return s.explainMarks(err)
	}
	aside, err := s.moveData()
	if err != nil {
		return fmt.Errorf("%s; and the data cannot be set aside: %w", damage, err)
	}
	s.loss = fmt.Errorf("%s; the data has been set aside as %s, and the member catches up from its neighbors", damage, aside)
	return s.explainMarks(s.marks.changeHistory(func(h *localpb.History) { h.Damage = "" }))
}

// moveData renames the data's directory. If that is a mount point or a link, or
// cannot be renamed for another reason, it moves the contents one level down.
func (s *Store) moveData() (aside string, err error) {
	if err := s.fs.MkdirAll(s.dir, 0o700); err != nil {
		return "", err
	}
	if aside = s.dir + asideSuffix; !isLink(s.dir) && s.fs.RemoveAll(aside) == nil && s.fs.Rename(s.dir, aside) == nil {
		return aside, syncDir(s.fs, s.fs.PathDir(s.dir))
	}
	aside = s.fs.PathJoin(s.dir, s.fs.PathBase(aside))
	if err := errors.Join(s.fs.RemoveAll(aside), s.fs.MkdirAll(aside, 0o700)); err != nil {
		return "", err
	}
	for _, name := range []string{blobDir, oldTallyFile, dbDir} {
		if err := s.fs.Rename(s.fs.PathJoin(s.dir, name), s.fs.PathJoin(aside, name)); ignoreMissing(err) != nil {
			return "", err
		}
	}
	return aside, syncDir(s.fs, s.dir)
}

func isLink(path string) bool {
	_, err := os.Readlink(path)
	return err == nil
}

func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return strings.ToValidUTF8(line, "?") // it may quote damaged bytes
}
