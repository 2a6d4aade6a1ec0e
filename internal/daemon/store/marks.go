package store

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/localpb"
)

// marks is the little that a member must still know when its data is gone. It
// has a directory of its own, outside the data.
type marks struct {
	// machines holds each machine's step.Output.Mark.
	machines [step.Protos]*record
	// tally holds how many commits the database has made durable.
	tally *record
	// history holds a localpb.History, and historyMu orders its changes.
	history   *record
	historyMu sync.Mutex

	all []*record
}

func openMarks(fsys vfs.FS, dir string) (*marks, error) {
	m := &marks{}
	records := map[string]**record{"tally": &m.tally, "history": &m.history}
	for proto := step.Everyone + 1; proto < step.Protos; proto++ {
		if records[proto.String()] != nil {
			return nil, fmt.Errorf("a machine may not be named %q: another mark has that name", proto)
		}
		records[proto.String()] = &m.machines[proto]
	}
	for name, place := range records {
		r, err := loadRecord(fsys, dir, name)
		if err != nil {
			return nil, err
		}
		*place, m.all = r, append(m.all, r)
	}
	if err := fsys.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return m, syncDir(fsys, fsys.PathDir(dir))
}

func (m *marks) sync() (err error) {
	for _, r := range m.all {
		err = errors.Join(err, r.sync())
	}
	return err
}

func (m *marks) close() error {
	err := m.sync()
	for _, r := range m.all {
		err = errors.Join(err, r.close())
	}
	return err
}

func (m *marks) readHistory() *localpb.History {
	history := &localpb.History{}
	wire.Decode(m.history.get(), history) // it has passed its checksum
	return history
}

// changeHistory returns once the change is durable.
func (m *marks) changeHistory(change func(*localpb.History)) error {
	m.historyMu.Lock()
	defer m.historyMu.Unlock()
	history := m.readHistory()
	change(history)
	if value := wire.Encode(history); !bytes.Equal(value, m.history.get()) {
		if err := m.history.set(value); err != nil {
			return err
		}
	}
	return m.history.sync()
}

func (s *Store) explainMarks(err error) error {
	if err == nil {
		return nil
	}
	return explainedError{fmt.Errorf("cannot use the marks in %s: %w", s.options.Marks, err)}
}

// Mark returns a machine's last mark, or nil.
func (s *Store) Mark(proto step.Proto) []byte { return bytes.Clone(s.marks.machines[proto].get()) }

// SetMark replaces a machine's mark. It does not wait for the disk: the mark
// outlives the process at once, and a power cut from the next SyncMarks on.
func (s *Store) SetMark(proto step.Proto, mark []byte) error {
	return s.explainMarks(s.marks.machines[proto].set(mark))
}

// ReadMark returns a machine's last mark, or nil, from a home's directory of marks.
// It opens no database and changes nothing, so the member may be running or not.
func ReadMark(dir string, proto step.Proto) ([]byte, error) {
	r, err := loadRecord(vfs.Default, dir, proto.String())
	if err != nil {
		return nil, fmt.Errorf("cannot read the marks in %s: %w", dir, err)
	}
	return r.get(), nil
}

// SyncMarks makes the marks durable, with the tally brought up to date.
func (s *Store) SyncMarks() error {
	return s.explainMarks(errors.Join(s.noteTally(s.tally.synced.Load()), s.marks.sync()))
}
