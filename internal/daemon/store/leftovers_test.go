package store

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/step"
)

func partialBlob(n int) (blob step.Blob) {
	blob[len(blob)-1] = byte(n)
	return blob.Partial()
}

func changeBlobs(t *testing.T, s *Store, changes ...step.BlobChange) {
	t.Helper()
	must(t, s.Apply(step.Transfer, &step.Output{Blobs: changes}))
}

// writePartial writes a blob that begins with a hole.
func writePartial(n int) step.BlobChange {
	return step.BlobChange{Op: step.BlobWrite, Blob: partialBlob(n), Offset: 2, Data: []byte("data")}
}

func wantPartials(t *testing.T, s *Store, when string, want ...int) {
	t.Helper()
	var got []int
	for n := range 2 * maxLeftovers {
		if string(s.For(step.Transfer).ReadBlob(partialBlob(n), 0, 16)) == "\x00\x00data" {
			got = append(got, n)
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s the partial blobs are %v, want %v", when, got, want)
	}
}

func TestTheNewestPartialBlobsOutliveARestart(t *testing.T) {
	home := t.TempDir()
	s := openHome(t, home)
	var newest []int
	for n := range 2 * maxLeftovers {
		changeBlobs(t, s, writePartial(n))
		// Every other one is old, so that the order of the names does not help.
		written := time.Now().Add(-time.Duration(n%2) * time.Hour)
		if must(t, os.Chtimes(s.blobPath(partialBlob(n)), written, written)); n%2 == 0 {
			newest = append(newest, n)
		}
	}
	must(t, s.Close())
	s = openHome(t, home)
	defer func() { must(t, s.Close()) }()
	wantPartials(t, s, "after a restart", newest...)
}

func TestTrimDropsTheLeftoversThatNobodyHasClaimedInTime(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs)
	changeBlobs(t, s, writePartial(0), writePartial(1))
	must(t, s.Close())
	s = openUntilTheEnd(t, fs)
	changeBlobs(t, s, step.BlobChange{Op: step.BlobWrite, Blob: partialBlob(1)}, writePartial(2))

	s.opened = time.Now().Add(time.Minute - leftoverLife)
	must(t, s.Trim(time.Hour, 1<<30))
	wantPartials(t, s, "a minute before their end", 0, 1, 2)
	s.opened = s.opened.Add(-2 * time.Minute)
	must(t, s.Trim(time.Hour, 1<<30))
	wantPartials(t, s, "a minute after it", 1, 2)
}

func TestRenamingAPartialBlobThatWasDeletedDoesNotFailTheStep(t *testing.T) {
	changeBlobs(t, openUntilTheEnd(t, vfs.NewMem()), step.BlobChange{Op: step.BlobRename, Blob: partialBlob(0), To: step.Blob{1}})
}
