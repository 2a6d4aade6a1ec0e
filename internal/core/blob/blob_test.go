package blob

import (
	"reflect"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

func TestAPayloadIsHereOnceItHasArrived(t *testing.T) {
	p, out := &Pending{Name: step.Blob{1}, Manifest: &payload.Manifest{}}, &step.Output{}
	p.Abandon(&out.Effects) // nothing was begun, so there is nothing to tell
	p.Pull(step.Pull{Source: member.ID{2}, Notify: step.PBFT}, &out.Effects)
	if p.Here() {
		t.Error("it is here while it is being pulled")
	}
	p.Abandon(&out.Effects)
	want := []step.Note{
		{To: step.Transfer, Event: step.Pull{Blob: p.Name, Manifest: p.Manifest, Source: member.ID{2}, Notify: step.PBFT}},
		{To: step.Transfer, Event: step.Abandon{Blob: p.Name}},
	}
	if !reflect.DeepEqual(out.Notes, want) {
		t.Errorf("told %v, want %v", out.Notes, want)
	}
	if p.Arrived(); !p.Here() {
		t.Error("it is not here after it arrived")
	}
}

func TestAKeptUploadStaysKept(t *testing.T) {
	p, out := &Pending{Name: step.Blob{1}}, &step.Output{}
	if p.Adopt(step.Blob{9}, out); !p.Here() || out.Persists() {
		t.Error("an upload must be here at once, without a wait for the disk")
	}
	p.Keep(out)
	p.Arrived() // from an earlier pull
	want := []step.BlobChange{{Op: step.BlobRename, Blob: step.Blob{9}, To: p.Name}, {Op: step.BlobKeep, Blob: p.Name}}
	if p.Stage != Kept || !reflect.DeepEqual(out.Blobs, want) {
		t.Errorf("stage %d, after %v", p.Stage, out.Blobs)
	}
}

// file is a store whose every blob has so many bytes.
type file struct {
	step.Store
	size int64
}

func (f file) ReadBlob(_ step.Blob, offset int64, n int) []byte {
	return make([]byte, max(min(int64(n), f.size-offset), 0))
}

func TestABlobThatLacksItsLastByteIsNotOnDisk(t *testing.T) {
	for size, want := range map[int64]bool{0: false, 99: false, 100: true} {
		if got := OnDisk(file{size: size}, step.Blob{}, &payload.Manifest{Size: 100}); got != want {
			t.Errorf("%d bytes of 100: %v", size, got)
		}
	}
}
