package store

import (
	"bytes"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/step"
)

func TestAMarkOutlivesTheDataAndIsReadOffline(t *testing.T) {
	home := t.TempDir()
	s := openHome(t, home)
	must(t, s.SetMark(step.PBFT, bytes.Repeat([]byte("long"), 100_000)))
	for _, mark := range []string{"second", "third"} {
		must(t, s.SetMark(step.PBFT, []byte(mark)))
	}
	if mark, err := ReadMark(filepath.Join(home, "marks"), step.PBFT); string(mark) != "third" {
		t.Errorf("read %.20q, with error %v", mark, err)
	}
	must(t, s.Close())
	must(t, os.RemoveAll(filepath.Join(home, "data")))
	s = openHome(t, home)
	if string(s.Mark(step.PBFT)) != "third" || s.Mark(step.Broadcast) != nil {
		t.Errorf("the marks are %.20q and %q", s.Mark(step.PBFT), s.Mark(step.Broadcast))
	}
	must(t, s.Close())
}

func TestATornMarkFallsBackToTheOneBefore(t *testing.T) {
	dir := t.TempDir()
	r, err := loadRecord(vfs.Default, dir, "r")
	must(t, err)
	defer func() { must(t, r.close()) }()
	tear := func(slot int) { must(t, os.Truncate(r.path(slot), slotHeader+4)) }
	expect := func(want uint64) {
		t.Helper()
		loaded, err := loadRecord(vfs.Default, dir, "r")
		if must(t, err); numberIn(loaded.get()) != want {
			t.Fatalf("read %v, want %d", loaded.get(), want)
		}
	}
	must(t, errors.Join(r.set(number(1)), r.sync()))
	for n := range uint64(8) {
		must(t, r.set(number(n+2)))
	}
	expect(9)
	tear(r.newest)
	expect(8)
	// A power cut can tear all that has not been synced.
	for slot, file := range r.files {
		if file != nil && slot != r.synced {
			tear(slot)
		}
	}
	expect(1)
}

func TestAPowerCutKeepsTheMarkOfTheLastSync(t *testing.T) {
	rng, fs := rand.New(rand.NewPCG(2, 2)), vfs.NewCrashableMem()
	var set, kept uint64
	for range 30 {
		s := open(t, fs)
		if got := numberIn(s.Mark(step.PBFT)); got < kept || s.Losses() != 0 {
			t.Fatalf("the mark fell from %d to %d; loss: %v", kept, got, s.Loss())
		}
		for range rng.IntN(10) {
			set++
			if must(t, s.SetMark(step.PBFT, number(set))); rng.IntN(4) == 0 {
				must(t, s.SyncMarks())
				kept = set
			}
		}
		fs = fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * rng.IntN(2), RNG: rng})
		must(t, s.Close())
	}
}

func TestANewerMarkIsRefused(t *testing.T) {
	home := t.TempDir()
	must(t, openHome(t, home).Close())
	slot := encodeSlot(1, []byte("x"))
	slot[8]++
	copy(slot, number(uint64(crc32.Checksum(slot[4:], castagnoli)))[4:])
	must(t, os.WriteFile(filepath.Join(home, "marks", "pbft.0"), slot, 0o600))
	if _, err := Open(filepath.Join(home, "data"), homeOptions(home)); !mentions(err, "upgrade peerd") {
		t.Errorf("got %v", err)
	}
}

func FuzzMark(f *testing.F) {
	f.Add(encodeSlot(7, []byte("a promise")))
	f.Fuzz(func(t *testing.T, slot []byte) {
		if serial, value, err := decodeSlot(slot); err == nil && !bytes.HasPrefix(slot, encodeSlot(serial, value)) {
			t.Error("a slot is accepted that was never written so")
		}
		if _, value, err := decodeSlot(encodeSlot(1, slot)); err != nil || !bytes.Equal(value, slot) {
			t.Errorf("a value does not come back: %v", err)
		}
	})
}

// copyHome returns what kill -9 would leave of an open store's home.
func copyHome(t *testing.T, home string) string {
	t.Helper()
	for {
		left := t.TempDir()
		if err := os.CopyFS(left, os.DirFS(home)); !errors.Is(err, os.ErrNotExist) { // Pebble may be removing a file
			must(t, err)
			return left
		}
	}
}

func TestEachLossIsCountedOnce(t *testing.T) {
	home := t.TempDir()
	data := filepath.Join(home, "data")
	var backup string
	for i, stage := range []struct {
		whileDown func()
		lost      bool
		losses    uint64
	}{
		{func() {}, false, 0},
		{func() { backup = copyHome(t, data) }, false, 0},
		{func() { must(t, errors.Join(os.RemoveAll(data), os.CopyFS(data, os.DirFS(backup)))) }, true, 1},
		{func() {}, false, 1},
		{func() { must(t, os.RemoveAll(data)) }, true, 2},
		{func() { must(t, os.RemoveAll(filepath.Join(home, "marks"))) }, false, 2},
	} {
		stage.whileDown()
		s := openHome(t, home)
		if s.Losses() != stage.losses || (s.Loss() != nil) != stage.lost {
			t.Fatalf("start %d: %d losses, and this one's is %v", i, s.Losses(), s.Loss())
		}
		must(t, s.Close())
	}
}

func TestTheLossOfTheVeryLastSyncIsFound(t *testing.T) {
	home := t.TempDir()
	s := openHome(t, home)
	deliver(t, s, 1)
	must(t, s.Sync())
	before := copyHome(t, home)
	deliver(t, s, 2)
	must(t, s.Sync())
	killed := copyHome(t, home)
	must(t, s.Close())
	must(t, errors.Join(os.RemoveAll(before+"/marks"), os.CopyFS(before+"/marks", os.DirFS(killed+"/marks"))))
	for home, losses := range map[string]uint64{killed: 0, before: 1} {
		s := openHome(t, home)
		if last := verify(t, s, 1); s.Losses() != losses || last != 2-losses {
			t.Errorf("%d batches are left, and %d losses are counted", last, s.Losses())
		}
		must(t, s.Close())
	}
}

// A member may be killed just after a vote, lose its data, start again and then lose power.
func TestAStartMakesTheMarksDurable(t *testing.T) {
	fs := vfs.NewCrashableMem()
	killed := open(t, fs)
	must(t, killed.SetMark(step.PBFT, number(7)))
	must(t, killed.db.Close())
	s := open(t, fs)
	left := open(t, fs.CrashClone(vfs.CrashCloneCfg{}))
	if got := numberIn(left.Mark(step.PBFT)); got != 7 {
		t.Errorf("the mark is %d", got)
	}
	must(t, errors.Join(s.Close(), left.Close()))
}
