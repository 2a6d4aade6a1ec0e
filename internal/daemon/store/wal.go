package store

import "github.com/cockroachdb/pebble/v2/vfs"

const (
	// zeroAhead is how far a log file is filled with zeros at a time.
	zeroAhead = 128 << 10
	// A sync of more than smallWrite bytes writes no zeros, as they would cost more than they save.
	smallWrite = 8 << 10
)

// walFS changes how Pebble's write-ahead log reaches the disk.
type walFS struct {
	vfs.FS
	sync bool
	full func() bool
}

func (fs walFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := fs.FS.Create(name, category)
	return fs.wrap(category, file, err)
}

func (fs walFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := fs.FS.ReuseForWrite(old, name, category)
	return fs.wrap(category, file, err)
}

func (fs walFS) wrap(category vfs.DiskWriteCategory, file vfs.File, err error) (vfs.File, error) {
	if err != nil || category != "pebble-wal" {
		return file, err
	}
	info, err := file.Stat()
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	if !fs.sync {
		return unsyncedFile{mapped(file, info.Size(), fs.full)}, nil
	}
	return &zeroedFile{File: file, size: info.Size()}, nil
}

// unsyncedFile hands the log to the operating system without waiting for the
// disk. Pebble's own NoSync would keep it in this process's memory.
type unsyncedFile struct{ vfs.File }

func (unsyncedFile) Sync() error     { return nil }
func (unsyncedFile) SyncData() error { return nil }

// zeroedFile keeps zeros ahead of the log's end, where Pebble takes them for
// unused space. A sync that only overwrites spares the file system a commit of its
// journal, which is most of the wait.
type zeroedFile struct {
	vfs.File
	synced, written, size int64
}

var zeros [zeroAhead]byte

func (f *zeroedFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.written += int64(n)
	return n, err
}

func (f *zeroedFile) SyncData() error {
	if f.written > f.size && f.written-f.synced <= smallWrite {
		if _, err := f.WriteAt(zeros[:], f.written); err != nil {
			return err
		}
		f.size = f.written + zeroAhead
	}
	f.synced = f.written
	return f.File.SyncData()
}
