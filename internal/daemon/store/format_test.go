package store

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

// Each fixture was written by a release with that format: four calls of deliver,
// with a flush to a table in between.
func TestEarlierFormatsOpenWholeAndGoOn(t *testing.T) {
	for _, fixture := range []string{"format1", "format2"} {
		t.Run(fixture, func(t *testing.T) {
			home := copyFixture(t, fixture)
			for _, held := range []uint64{4, 6} {
				s := openHome(t, home)
				if last := verify(t, s, 1); last != held || s.Losses() != 0 {
					t.Fatalf("the log ends at %d, not %d; loss: %v", last, held, s.Loss())
				}
				if format, _, _ := s.get([]byte(keyFormat)); !bytes.Equal(format, number(formatVersion)) {
					t.Errorf("the format is marked %v, so an older program would misread the data", format)
				}
				deliver(t, s, held+1)
				deliver(t, s, held+2)
				must(t, s.Close())
			}
		})
	}
}

func TestTheTallyOfAnEarlierFormatCountsOnce(t *testing.T) {
	home := copyFixture(t, "format2")
	must(t, os.WriteFile(filepath.Join(home, "data", oldTallyFile), number(99), 0o600))
	for _, named := range []bool{true, false} {
		s := openHome(t, home)
		if s.Losses() != 1 || (s.Loss() != nil) != named {
			t.Errorf("%d losses; this start's is %v", s.Losses(), s.Loss())
		}
		must(t, s.Close())
	}
}

func TestThePayloadsOfAnEarlierFormatAreScrubbed(t *testing.T) {
	home := t.TempDir()
	s := openHome(t, home)
	deliver(t, s, 5)
	must(t, s.db.Delete(largeKey(1), nil))
	must(t, s.db.Set([]byte(keyFormat), number(2), nil))
	must(t, s.Close())
	must(t, os.RemoveAll(filepath.Join(home, "data", blobDir)))
	s, found := openHome(t, home), 0
	if must(t, s.ScrubPayloads(unpaced, func(*BadPayloadError) { found++ })); found != 1 {
		t.Errorf("%d payloads are missed", found)
	}
	must(t, s.Close())
}

func copyFixture(t *testing.T, name string) (home string) {
	t.Helper()
	home = t.TempDir()
	must(t, os.CopyFS(filepath.Join(home, "data"), os.DirFS(filepath.Join("testdata", name))))
	return home
}

// homeOptions is for a store on the real file system.
func homeOptions(home string) Options {
	o := options(nil)
	o.Marks = filepath.Join(home, "marks")
	return o
}

func openHome(t testing.TB, home string) *Store {
	t.Helper()
	s, err := Open(filepath.Join(home, "data"), homeOptions(home))
	must(t, err)
	return s
}
