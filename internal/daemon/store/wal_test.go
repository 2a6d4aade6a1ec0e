package store

import (
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/step"
)

// logSizes returns the length of each file of the write-ahead log, oldest first.
func logSizes(t *testing.T, fs vfs.FS) (sizes []int64) {
	t.Helper()
	names, err := fs.List("/data/db")
	must(t, err)
	for _, name := range slices.Sorted(slices.Values(names)) {
		if strings.HasSuffix(name, ".log") {
			info, err := fs.Stat("/data/db/" + name)
			must(t, err)
			sizes = append(sizes, info.Size())
		}
	}
	return sizes
}

func TestSmallSyncsRarelyGrowTheLogAndSurviveAPowerCut(t *testing.T) {
	const writes = 600
	fs := vfs.NewCrashableMem()
	s := open(t, fs)
	defer func() { must(t, s.Close()) }()
	grown := 0
	for i := range uint64(writes) {
		before := logSizes(t, fs)
		var out step.Output
		out.Put(number(i), make([]byte, 1<<10))
		must(t, s.Apply(step.Broadcast, &out))
		if must(t, s.Sync()); !slices.Equal(before, logSizes(t, fs)) {
			grown++
		}
	}
	// Pebble is stricter about how an earlier file ends than about the last.
	if files := len(logSizes(t, fs)); grown > writes/50 || files < 2 {
		t.Errorf("%d of %d syncs changed the size of the log, which has %d files", grown, writes, files)
	}
	after := open(t, fs.CrashClone(vfs.CrashCloneCfg{}))
	left := 0
	after.For(step.Broadcast).Scan(nil, nil, func(_, _ []byte) bool { left++; return true })
	if must(t, after.Close()); left != writes || after.Loss() != nil {
		t.Errorf("%d of %d writes are left: %v", left, writes, after.Loss())
	}
}
