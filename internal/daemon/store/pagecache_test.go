package store

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestOnlyOlderFilesOfBodiesAreUncached(t *testing.T) {
	var opened []string
	fs := &uncachingFS{FS: errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpOpen {
			opened = append(opened, op.Path)
		}
		return nil
	}))}
	for i := range cachedBodyFiles + 2 {
		for _, kind := range []string{"blob", "sst"} {
			file, err := fs.Create(fmt.Sprint(i, ".", kind), vfs.WriteCategoryUnspecified)
			must(t, err)
			must(t, file.Close())
		}
		if i == 0 { // as retention may
			must(t, fs.Remove("0.blob"))
		}
	}
	if want := []string{"0.blob", "1.blob"}; !slices.Equal(opened, want) {
		t.Errorf("%q were uncached, not %q", opened, want)
	}
}
