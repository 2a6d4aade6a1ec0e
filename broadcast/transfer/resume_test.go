package transfer_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// interrupted returns a machine that has restarted with some chunks of f on its disk.
func interrupted(t *testing.T, f file, chunks ...int) *driver {
	d := startOnLAN(t, ann)
	d.tell(f.pull())
	for _, i := range chunks {
		d.tell(f.chunk(ann, i))
	}
	d.restart()
	d.connect(viewWithOld(), ann)
	return d
}

func TestAResumedPullAsksOnlyForTheMissingAndDamagedChunks(t *testing.T) {
	f, missing := newFile(40), []int{0, 7, 8, 35, 39}
	d := interrupted(t, f, slices.DeleteFunc(upTo(40), func(i int) bool { return slices.Contains(missing, i) })...)
	d.blobs[f.blob.Partial()][20*payload.ChunkBytes+5] ^= 1
	d.tell(f.pull(), f.holdsAll(ann))
	d.serveFor(time.Second, f, ann)
	d.wantPulled(step.Broadcast, f)
	if got := d.everWanted(f, ann); !slices.Equal(got, []int{0, 7, 8, 20, 35, 39}) {
		t.Errorf("it asked for the chunks %v", got)
	}
	if got := d.counts["chunk_bytes_resumed"]; got != 34*payload.ChunkBytes || len(d.blobs) != 1 {
		t.Errorf("it counted %d bytes as resumed, and has %d blobs", got, len(d.blobs))
	}
}

func TestAResumedPullFollowsFromItsFirstHole(t *testing.T) {
	f := newFile(8)
	d := interrupted(t, f, 0, 1, 5)
	d.tell(step.LinkUp{Peer: ann, Local: true}, f.pull(ann))
	d.wait(0)
	if first, end := d.asked(ann, f); first != 2 || end != 5 {
		t.Fatalf("it asks for [%d, %d)", first, end)
	}
}

func TestAPartialBlobThatLacksNothingNeedsNoNeighbor(t *testing.T) {
	d, f := start(t), newFile(4)
	d.blobs[f.blob.Partial()] = bytes.Clone(f.data)
	d.tell(f.pull())
	d.wait(0)
	d.wantPulled(step.Broadcast, f)
}

func TestAPartialBlobIsNeverServedAsWholeOrByItsOwnName(t *testing.T) {
	f := newFile(4)
	d, partial := interrupted(t, f, 1, 3), f
	partial.blob = f.blob.Partial()
	askForAll := func(f file) {
		d.tell(f.fetches(bob), f.want(bob, upTo(4)...), f.request(cat, 0, 4))
		d.acknowledgeFor(500*time.Millisecond, bob)
	}
	askForAll(f)
	askForAll(partial)
	if len(d.sent)+len(d.shown(bob, f)) > 0 {
		t.Fatalf("before the pull resumed, it sent %d frames and showed %v", len(d.sent), d.shown(bob, f))
	}
	d.tell(f.pull())
	d.wait(0)
	askForAll(f)
	askForAll(partial)
	d.wantReceived(bob, f, 1, 3)
	d.wantReceived(bob, partial)
	if got := d.shown(bob, f); !slices.Equal(got, []int{1, 3}) || d.lastHave(bob, partial) != nil || d.chunksSent(cat) > 0 {
		t.Errorf("it shows %v, told %v of the partial blob, and sent %d chunks by range", got, d.lastHave(bob, partial), d.chunksSent(cat))
	}
	if len(told[step.Pulled](d, step.Broadcast)) > 0 {
		t.Error("it took a blob with holes for a whole one")
	}
}
