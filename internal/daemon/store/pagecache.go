package store

import (
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// cachedBodyFiles is how many of Pebble's newest files of bodies stay in the page
// cache, for readers and neighbors that trail. Each holds up to a memtable.
const cachedBodyFiles = 8

// uncachingFS gives back the page cache of older bodies. Few are read again, so
// they would only crowd out other programs' files. The next writes reuse the pages,
// which on a virtual machine is several times cheaper than touching fresh ones.
type uncachingFS struct {
	vfs.FS
	mu     sync.Mutex
	newest [cachedBodyFiles]string
	next   int
}

func (fs *uncachingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if strings.HasSuffix(name, bodiesSuffix) {
		if old := fs.replaceOldest(name); old != "" {
			fs.uncache(old)
		}
	}
	return fs.FS.Create(name, category)
}

func (fs *uncachingFS) replaceOldest(name string) (oldest string) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	oldest, fs.newest[fs.next] = fs.newest[fs.next], name
	fs.next = (fs.next + 1) % len(fs.newest)
	return oldest
}

// uncache is only advice, and retention may have removed the file.
func (fs *uncachingFS) uncache(name string) {
	if file, err := fs.Open(name); err == nil {
		dropPages(file.Fd())
		_ = file.Close()
	}
}
