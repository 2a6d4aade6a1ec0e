package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// countedFile counts the writes that are system calls.
type countedFile struct {
	vfs.File
	calls int
}

func (f *countedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.calls++
	return f.File.WriteAt(p, offset)
}

// mappedOver returns a log that has a window, in a file that was recycled from old.
func mappedOver(t *testing.T, old []byte) (path string, f *mappedFile, counted *countedFile) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "log")
	must(t, os.WriteFile(path, old, 0o600))
	file, err := vfs.Default.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	must(t, err)
	counted = &countedFile{File: file}
	f = &mappedFile{File: counted, size: int64(len(old)), full: func() bool { return false }}
	t.Cleanup(func() { must(t, f.Close()) })
	needPopulate(t)
	must(t, f.mapEnd())
	return path, f, counted
}

func needPopulate(t *testing.T) {
	t.Helper()
	page, err := unix.Mmap(-1, 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	must(t, err)
	defer func() { must(t, unix.Munmap(page)) }()
	if errors.Is(unix.Madvise(page, unix.MADV_POPULATE_WRITE), unix.EINVAL) {
		t.Skip("mapping the log needs Linux 5.14")
	}
}

func TestMappedWritesAreInTheFileAtOnce(t *testing.T) {
	const writes = 1000
	for _, recycled := range []int{0, 100_001, 2 << 20} {
		path, f, counted := mappedOver(t, bytes.Repeat([]byte{0xff}, recycled))
		source := rand.NewChaCha8([32]byte{})
		var want []byte
		for i := range writes {
			record := make([]byte, source.Uint64()%1024)
			if i%100 == 99 {
				record = make([]byte, smallWrite+i/100%2)
			}
			_, _ = source.Read(record)
			_, err := f.Write(record)
			must(t, err)
			want = append(want, record...)
		}
		got, err := os.ReadFile(path)
		if must(t, err); !bytes.HasPrefix(got, want) || counted.calls > writes/10 {
			t.Errorf("over %d old bytes: intact is %t, after %d system calls", recycled, bytes.HasPrefix(got, want), counted.calls)
		}
	}
}

func TestAFaultInTheWindowBecomesAnOrdinaryWrite(t *testing.T) {
	path, f, _ := mappedOver(t, nil)
	must(t, os.Truncate(path, 0))
	if copyUnlessFault(f.window, []byte("lost")) {
		t.Fatal("a copy past the file's end succeeded")
	}
	f.mapped = time.Now()
	_, err := f.Write([]byte("kept"))
	must(t, err)
	if got, _ := os.ReadFile(path); string(got) != "kept" {
		t.Errorf("the file holds %d bytes", len(got))
	}
}

func TestTheWindowIsNotUsedOnAFullDisk(t *testing.T) {
	_, f, counted := mappedOver(t, nil)
	f.mapped, f.full, counted.calls = time.Now(), func() bool { return true }, 0
	_, err := f.Write([]byte("must wait"))
	if must(t, err); counted.calls != 1 {
		t.Errorf("%d system calls", counted.calls)
	}
}

// A copy of an open store's files is what kill -9 would leave.
func TestAMappedLogOpensAfterAKill(t *testing.T) {
	needPopulate(t)
	openUnsynced := func(home string) *Store {
		unsynced := homeOptions(home)
		unsynced.Sync = false
		s, err := Open(home+"/data", unsynced)
		must(t, err)
		return s
	}
	dir := t.TempDir()
	s := openUnsynced(dir)
	defer func() { must(t, s.Close()) }()
	var seq uint64
	// The later rounds are shorter, and overwrite a part of a recycled log.
	for _, batches := range []int{60, 40, 20, 10} {
		must(t, s.db.Flush())
		for range batches {
			seq++
			deliver(t, s, seq)
			must(t, s.Sync())
		}
		left := t.TempDir()
		_, err := vfs.Clone(vfs.Default, vfs.Default, dir, left)
		must(t, err)
		after := openUnsynced(left)
		if last := verify(t, after, 1); last != seq || after.Loss() != nil {
			t.Errorf("%d of %d batches are left: %v", last, seq, after.Loss())
		}
		must(t, after.Close())
	}
	for try := 0; ; try++ { // a pause of a second leaves it unmapped for one write
		must(t, s.Sync())
		if maps, _ := os.ReadFile("/proc/self/maps"); strings.Contains(string(maps), dir) {
			break
		} else if try == 10 {
			t.Fatal("the log is not mapped")
		}
	}
}
