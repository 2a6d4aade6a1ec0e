package store

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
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
	f = &mappedFile{File: counted, size: int64(len(old))}
	t.Cleanup(func() { must(t, f.Close()) })
	if err := f.mapEnd(); err != nil {
		t.Skipf("this system cannot map the log: %v", err)
	}
	return path, f, counted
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
