package pbft

import (
	"bytes"
	"slices"

	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Retention can cut the log between any two runs of blocks, and a joiner must get all
// that comes after the cut. That takes the checkpoint at the cut. To store one with
// every run would repeat the table of sources, so each run stores only what it changed,
// and the checkpoint is worked out backward from a later one.

// rewindFor describes the way back from after to the head.
func (m *Machine) rewindFor(after *state) *pbftpb.Rewind {
	before := m.head.after
	changed := state{position: before.position, floor: before.floor}
	rewind := &pbftpb.Rewind{}
	for _, c := range before.cursors {
		if after.cursor(c.source) != c {
			changed.cursors = append(changed.cursors, c)
		}
	}
	for _, c := range after.cursors {
		if _, known := before.find(c.source); !known {
			rewind.Added = append(rewind.Added, c.source[:])
		}
	}
	rewind.Before = &pbftpb.Checkpoint{Header: m.head.header, Certificate: m.headProof.encode(), State: changed.encode()}
	return rewind
}

// rewind undoes a run of blocks in a draft, all but its height.
func (s *state) rewind(pb *pbftpb.Rewind) {
	changed := parseState(pb.GetBefore().GetState(), 0)
	mustBeIntact([]byte{keyArchived}, changed != nil)
	s.position, s.floor = changed.position, changed.floor
	s.cursors = slices.DeleteFunc(s.cursors, func(c cursor) bool {
		_, replaced := changed.find(c.source)
		return replaced || slices.ContainsFunc(pb.Added, func(id []byte) bool { return bytes.Equal(id, c.source[:]) })
	})
	s.cursors = append(s.cursors, changed.cursors...)
	slices.SortFunc(s.cursors, func(a, b cursor) int { return a.source.Compare(b.source) })
}

// rewindTo returns the earliest checkpoint, before block first at the soonest, that can
// be worked out from a later one.
func (m *Machine) rewindTo(first uint64, later *pbftpb.Checkpoint) *pbftpb.Checkpoint {
	b, _ := parseCheckpoint(later)
	draft, earliest := b.after.draft(), later
	for seq := b.seq; seq >= first; seq-- {
		stored, _ := m.stored(seq)
		if stored == nil {
			break
		}
		if before := stored.Rewind.GetBefore(); before != nil {
			draft.rewind(stored.Rewind)
			earliest = &pbftpb.Checkpoint{Header: before.Header, Certificate: before.Certificate, State: draft.encode()}
		}
	}
	// Blocks that an earlier release stored have no way back, and the digest shows that.
	if b, _ := parseCheckpoint(earliest); b == nil {
		return later
	}
	return earliest
}
