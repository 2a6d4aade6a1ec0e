package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A slot is a file that starts with this header, in front of a record's value:
//
//	checksum (4 bytes) | length (4) | version (1) | serial number (8)
//
// The checksum covers all that follows it, up to the value's end. Later versions
// must keep the first three fields, so that they are not taken for damage.
const (
	slotVersion = 1
	slotHeader  = 17
)

// slots is how many files a record has. A write must avoid three of them: the newest,
// in case the process is killed in the middle of it; the last that was synced, in
// case a power cut tears all the others; and the one that is being synced.
const (
	slots  = 4
	noSlot = -1
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errTornSlot  = errors.New("it is torn")
	errNewerSlot = errors.New("it is in a newer format than this program's: upgrade peerd")
)

func encodeSlot(serial uint64, value []byte) []byte {
	slot := make([]byte, 4, slotHeader+len(value))
	slot = append(binary.BigEndian.AppendUint32(slot, uint32(len(value))), slotVersion)
	slot = append(binary.BigEndian.AppendUint64(slot, serial), value...)
	binary.BigEndian.PutUint32(slot, crc32.Checksum(slot[4:], castagnoli))
	return slot
}

// decodeSlot ignores what follows the value, which is left from a longer one.
func decodeSlot(slot []byte) (serial uint64, value []byte, err error) {
	if len(slot) < slotHeader {
		return 0, nil, errTornSlot
	}
	end := slotHeader + uint64(binary.BigEndian.Uint32(slot[4:]))
	if end > uint64(len(slot)) || crc32.Checksum(slot[4:end], castagnoli) != binary.BigEndian.Uint32(slot) {
		return 0, nil, errTornSlot
	}
	if slot[8] != slotVersion {
		return 0, nil, errNewerSlot
	}
	return binary.BigEndian.Uint64(slot[9:]), slot[slotHeader:end], nil
}

// record is one value on disk, which a single write replaces without a rename or
// a sync. Of its slots, the whole one with the highest serial number counts.
type record struct {
	fs        vfs.FS
	dir, name string

	// syncMu lets one sync run at a time, without holding up writes.
	syncMu sync.Mutex
	// named says of each slot whether its name is durable in the directory.
	named [slots]bool

	mu                      sync.Mutex
	files                   [slots]vfs.File
	value                   []byte
	serial                  uint64
	newest, synced, syncing int
}

// loadRecord reads a record. It writes nothing, and leaves no file open.
func loadRecord(fsys vfs.FS, dir, name string) (*record, error) {
	r := &record{fs: fsys, dir: dir, name: name, newest: noSlot, synced: noSlot, syncing: noSlot}
	for slot := range slots {
		content, err := readFile(fsys, r.path(slot))
		if ignoreMissing(err) != nil {
			return nil, err
		}
		switch serial, value, err := decodeSlot(content); {
		case errors.Is(err, errNewerSlot):
			return nil, fmt.Errorf("%s: %w", r.path(slot), err)
		case err == nil && serial > r.serial:
			r.value, r.serial, r.newest = value, serial, slot
		}
	}
	return r, nil
}

// ignoreMissing returns err, or nil if err says that a file does not exist.
func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func readFile(fsys vfs.FS, path string) ([]byte, error) {
	file, err := fsys.Open(path)
	if err != nil {
		return nil, err
	}
	content, err := io.ReadAll(file)
	return content, errors.Join(err, file.Close())
}

func (r *record) path(slot int) string {
	return r.fs.PathJoin(r.dir, fmt.Sprintf("%s.%d", r.name, slot))
}

// file is called with r.mu held.
func (r *record) file(slot int) (vfs.File, error) {
	if r.files[slot] == nil {
		file, err := r.fs.OpenReadWrite(r.path(slot), vfs.WriteCategoryUnspecified)
		if err != nil {
			return nil, err
		}
		r.files[slot] = file
	}
	return r.files[slot], nil
}

// get returns the value, or nil if there has never been one.
func (r *record) get() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.value
}

// set replaces the value. That outlives the process at once, and a power cut after sync.
func (r *record) set(value []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	slot := 0
	for slot == r.newest || slot == r.synced || slot == r.syncing {
		slot++
	}
	file, err := r.file(slot)
	if err != nil {
		return err
	}
	if _, err := file.WriteAt(encodeSlot(r.serial+1, value), 0); err != nil {
		return err
	}
	r.value, r.serial, r.newest = value, r.serial+1, slot
	return nil
}

// sync makes the value durable, if it is not yet.
func (r *record) sync() error {
	r.syncMu.Lock()
	defer r.syncMu.Unlock()
	slot, file, err := r.beginSync()
	if file == nil {
		return err
	}
	if err = file.SyncData(); err == nil && !r.named[slot] {
		err = syncDir(r.fs, r.dir)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.syncing = noSlot; err == nil {
		r.synced, r.named[slot] = slot, true
	}
	return err
}

// beginSync keeps writes away from the newest slot. It returns no file if that is synced.
func (r *record) beginSync() (slot int, file vfs.File, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newest == r.synced {
		return noSlot, nil, nil
	}
	r.syncing = r.newest
	file, err = r.file(r.newest)
	return r.newest, file, err
}

func (r *record) close() (err error) {
	for _, file := range r.files {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

func syncDir(fsys vfs.FS, path string) error {
	dir, err := fsys.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
