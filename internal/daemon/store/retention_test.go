package store

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/step"
)

// appendProofs appends batches from..to, which hold only a proof, in one step.
func appendProofs(t *testing.T, s *Store, from, to uint64, joined func(seq uint64) bool) {
	t.Helper()
	var out step.Output
	for seq := from; seq <= to; seq++ {
		out.Deliver(step.Delivery{Stream: stream, Seq: seq, Proof: []byte("p"), Joined: joined(seq)})
	}
	must(t, s.Apply(step.PBFT, &out))
	must(t, s.Sync())
}

func TestAJoinedEntryIsNeverTheOldest(t *testing.T) {
	const size, last = entryOverhead + 1, entriesPerTrim + 10
	s := open(t, vfs.NewMem())
	defer func() { must(t, s.Close()) }()
	appendProofs(t, s, 1, last, func(seq uint64) bool { return seq > entriesPerTrim-2 && seq <= entriesPerTrim+2 || seq == last-2 })
	expect := func(oldest uint64) {
		t.Helper()
		if d, _ := s.For(step.PBFT).Delivered(stream, 0); d.Seq != oldest || oldest > 0 && string(d.Proof) != "p" {
			t.Fatalf("the oldest batch is %+v, not %d", d, oldest)
		}
	}
	_, err := s.trimSome(time.Hour, 0) // one commit's worth, which would end among joined entries
	must(t, err)
	expect(entriesPerTrim + 3)
	must(t, s.Trim(time.Hour, 3*size))
	expect(last - 1)
	must(t, s.Trim(time.Hour, 0))
	appendProofs(t, s, last+1, last+2, func(seq uint64) bool { return seq == last+1 })
	must(t, s.Trim(time.Hour, 1<<30))
	expect(last + 2)
}

func TestRemovedProofsAreNoLossToAReader(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs)
	deliver(t, s, 1)
	appendProofs(t, s, 2, 3, func(uint64) bool { return false })
	must(t, s.Trim(time.Hour, 0))
	must(t, s.Close())
	if s = open(t, fs); s.LastRemoved() != 1 || s.Usage().Trimmed != 3 {
		t.Errorf("the last message removed is %d; %+v", s.LastRemoved(), s.Usage())
	}
	must(t, s.Close())
}
