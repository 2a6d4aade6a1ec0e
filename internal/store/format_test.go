package store

import (
	"bytes"
	"os"
	"testing"
)

// testdata/format1 was written by a release with format 1: two calls of deliver, a
// flush to a table, and two more.
func TestFormat1OpensWholeAndGoesOn(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/format1")))
	for _, held := range []uint64{4, 6} {
		s, err := Open(dir, options(nil))
		must(t, err)
		if last := verify(t, s, 1); last != held || s.loss != nil {
			t.Fatalf("the log ends at %d, not %d; loss: %v", last, held, s.loss)
		}
		if format, _, _ := s.get([]byte(keyFormat)); !bytes.Equal(format, number(formatVersion)) {
			t.Errorf("the format is marked %v, so an older program would misread the data", format)
		}
		deliver(t, s, held+1)
		deliver(t, s, held+2)
		must(t, s.Close())
	}
}
