package chain

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// MaxSources bounds the sources that the state remembers. One that is forgotten
// opens a new stream.
const MaxSources = 1024

// State is the replicated state: where the log stands, and what it takes to execute each
// request exactly once. It is not changed once its block is built.
//
// A source has one stream at a time, and numbers its requests within it. The first request
// of a new stream closes the old one, but only if its Since shows that the source had seen the
// old one open. Say stream A opened at height 40, and its source then loses its data:
//
//   - It opens stream B with Since 0. That is below 40, so the request is Stale.
//   - Once it has fetched block 40 it sees that, and opens stream C with Since 40. That works.
//   - A's own first request has a Since below 40, so nobody can replay it to reopen A.
type State struct {
	// height counts the blocks, and position the messages.
	height, Position uint64
	// floor stands in for the opening heights of forgotten sources.
	floor uint64
	// cursors is sorted by source.
	cursors []Cursor
}

// Cursor is a source's last executed request.
type Cursor struct {
	source member.ID
	Stream step.Stream
	Seq    uint64
	// opened and used are the heights of the stream's first and last request.
	opened, Used uint64
}

// Readiness is how a request stands to a state.
type Readiness int

// The readinesses.
const (
	Stale Readiness = iota // it was executed, or never can be
	Ready                  // it can be executed now
	Early                  // others must come first
)

func (s *State) find(source member.ID) (int, bool) {
	return slices.BinarySearchFunc(s.cursors, source, func(c Cursor, id member.ID) int { return c.source.Compare(id) })
}

// Cursor returns that of a source. Its stream is zero if the source is unknown.
func (s *State) Cursor(source member.ID) Cursor {
	if i, ok := s.find(source); ok {
		return s.cursors[i]
	}
	return Cursor{opened: s.floor}
}

// Readiness says whether a request can be executed in this state.
func (s *State) Readiness(t RequestID) Readiness {
	c := s.Cursor(t.Source)
	if c.Stream != t.Stream {
		if t.Since < c.opened {
			return Stale
		}
		if t.Since > s.height {
			return Early
		}
		c.Seq = 0
	}
	switch {
	case t.Seq <= c.Seq:
		return Stale
	case t.Seq == c.Seq+1:
		return Ready
	}
	return Early
}

// Draft returns a copy for the next block to take requests into. The caller
// raises its height when the block is complete.
func (s *State) Draft() *State {
	next := *s
	next.cursors = slices.Clone(s.cursors)
	return &next
}

// Take executes a request that is Ready.
func (s *State) Take(r *Request) {
	if _, known := s.find(r.Source); !known && len(s.cursors) == MaxSources {
		s.forgetIdlest()
	}
	i, known := s.find(r.Source)
	if !known {
		s.cursors = slices.Insert(s.cursors, i, Cursor{source: r.Source})
	}
	c := &s.cursors[i]
	if c.Stream != r.Stream {
		c.Stream, c.opened = r.Stream, s.height+1
	}
	c.Seq, c.Used = r.Seq, s.height+1
	s.Position += uint64(r.Count)
}

func (s *State) forgetIdlest() {
	idlest := slices.MinFunc(s.cursors, func(a, b Cursor) int { return cmp.Compare(a.Used, b.Used) })
	i, _ := s.find(idlest.source)
	s.floor = max(s.floor, idlest.opened)
	s.cursors = slices.Delete(s.cursors, i, i+1)
}

// digest hashes a fixed layout, since protobuf does not promise one encoding.
func (s *State) digest() []byte {
	b := slices.Grow(Statement(nil, s.height, s.Position, s.floor), 72*len(s.cursors))
	for _, c := range s.cursors {
		b = append(append(b, c.source[:]...), c.Stream[:]...)
		for _, n := range [...]uint64{c.Seq, c.opened, c.Used} {
			b = binary.BigEndian.AppendUint64(b, n)
		}
	}
	sum := sha256.Sum256(b)
	return sum[:]
}

// Encode returns the state without its height, which is the number of its block.
func (s *State) Encode() *pbftpb.State {
	pb := &pbftpb.State{Position: s.Position, Floor: s.floor}
	for i := range s.cursors {
		c := &s.cursors[i]
		pb.Sources = append(pb.Sources, &pbftpb.Source{
			Id: c.source[:], Stream: c.Stream[:], Seq: c.Seq, Opened: c.opened, Used: c.Used,
		})
	}
	return pb
}

// ParseState returns nil if pb is malformed. Only its digest shows it to be true.
func ParseState(pb *pbftpb.State, height uint64) *State {
	if len(pb.GetSources()) > MaxSources {
		return nil
	}
	s := &State{height: height, Position: pb.GetPosition(), floor: pb.GetFloor()}
	for _, c := range pb.GetSources() {
		id, ok := member.IDFrom(c.Id)
		if !ok || len(c.Stream) != len(step.Stream{}) {
			return nil
		}
		s.cursors = append(s.cursors, Cursor{id, step.Stream(c.Stream), c.Seq, c.Opened, c.Used})
	}
	return s
}

// UndoTo describes the way back from s to an earlier state: only what differs.
func (s *State) UndoTo(before *State) (changed *pbftpb.State, added [][]byte) {
	old := State{Position: before.Position, floor: before.floor}
	for _, c := range before.cursors {
		if s.Cursor(c.source) != c {
			old.cursors = append(old.cursors, c)
		}
	}
	for _, c := range s.cursors {
		if _, known := before.find(c.source); !known {
			added = append(added, c.source[:])
		}
	}
	return old.Encode(), added
}

// Rewind applies what UndoTo returned to a draft. It leaves the height as it is.
func (s *State) Rewind(pb *pbftpb.Rewind) {
	changed := ParseState(pb.GetBefore().GetState(), 0)
	MustBeIntact([]byte{KeyArchived}, changed != nil)
	s.Position, s.floor = changed.Position, changed.floor
	s.cursors = slices.DeleteFunc(s.cursors, func(c Cursor) bool {
		_, replaced := changed.find(c.source)
		return replaced || slices.ContainsFunc(pb.Added, func(id []byte) bool { return bytes.Equal(id, c.source[:]) })
	})
	s.cursors = append(s.cursors, changed.cursors...)
	slices.SortFunc(s.cursors, func(a, b Cursor) int { return a.source.Compare(b.source) })
}
