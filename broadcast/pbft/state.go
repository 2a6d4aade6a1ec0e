package pbft

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// maxSources bounds the sources that the state remembers. One that is forgotten
// opens a new stream.
const maxSources = 1024

// state is the replicated state: where the log stands, and what it takes to
// execute each request once. It is not changed once its block is built.
//
// A source has one stream at a time. A request opens a new one only if its since
// shows that the source saw the old one opened. Say stream A opened at height 40
// and its source is then wiped. The source's first try, with since 0, is spent.
// Once it has caught up to 40 it sees that, and signs again. And A's own first
// request, with a since below 40, can never be replayed.
type state struct {
	// height counts the blocks, and position the messages.
	height, position uint64
	// floor stands in for the opening heights of forgotten sources.
	floor uint64
	// cursors is sorted by source.
	cursors []cursor
}

// cursor is a source's last executed request.
type cursor struct {
	source member.ID
	stream step.Stream
	seq    uint64
	// opened and used are the heights of the stream's first and last request.
	opened, used uint64
}

// turn is how a request stands to a state.
type turn int

const (
	// spent: it was executed, or never can be.
	spent turn = iota
	// due: it can be executed now.
	due
	// early: others must come first.
	early
)

func (s *state) find(source member.ID) (int, bool) {
	return slices.BinarySearchFunc(s.cursors, source, func(c cursor, id member.ID) int { return c.source.Compare(id) })
}

// cursor has the zero stream if the source is unknown.
func (s *state) cursor(source member.ID) cursor {
	if i, ok := s.find(source); ok {
		return s.cursors[i]
	}
	return cursor{opened: s.floor}
}

func (s *state) turn(t ticket) turn {
	c := s.cursor(t.source)
	if c.stream != t.stream {
		if t.since < c.opened {
			return spent
		}
		if t.since > s.height {
			return early
		}
		c.seq = 0
	}
	switch {
	case t.seq <= c.seq:
		return spent
	case t.seq == c.seq+1:
		return due
	}
	return early
}

// draft returns a copy for the next block to take requests into. The caller
// raises its height when the block is complete.
func (s *state) draft() *state {
	next := *s
	next.cursors = slices.Clone(s.cursors)
	return &next
}

// take executes a request that is due.
func (s *state) take(r *request) {
	if _, known := s.find(r.source); !known && len(s.cursors) == maxSources {
		s.forgetIdlest()
	}
	i, known := s.find(r.source)
	if !known {
		s.cursors = slices.Insert(s.cursors, i, cursor{source: r.source})
	}
	c := &s.cursors[i]
	if c.stream != r.stream {
		c.stream, c.opened = r.stream, s.height+1
	}
	c.seq, c.used = r.seq, s.height+1
	s.position += uint64(r.count)
}

func (s *state) forgetIdlest() {
	idlest := slices.MinFunc(s.cursors, func(a, b cursor) int { return cmp.Compare(a.used, b.used) })
	i, _ := s.find(idlest.source)
	s.floor = max(s.floor, idlest.opened)
	s.cursors = slices.Delete(s.cursors, i, i+1)
}

// digest hashes a fixed layout, since protobuf does not promise one encoding.
func (s *state) digest() []byte {
	b := slices.Grow(statement(nil, s.height, s.position, s.floor), 72*len(s.cursors))
	for _, c := range s.cursors {
		b = append(append(b, c.source[:]...), c.stream[:]...)
		for _, n := range [...]uint64{c.seq, c.opened, c.used} {
			b = binary.BigEndian.AppendUint64(b, n)
		}
	}
	sum := sha256.Sum256(b)
	return sum[:]
}

func (s *state) encode() *pbftpb.State {
	pb := &pbftpb.State{Position: s.position, Floor: s.floor}
	for i := range s.cursors {
		c := &s.cursors[i]
		pb.Sources = append(pb.Sources, &pbftpb.Source{
			Id: c.source[:], Stream: c.stream[:], Seq: c.seq, Opened: c.opened, Used: c.used,
		})
	}
	return pb
}

// parseState returns nil if pb is malformed. Only its digest shows it to be true.
func parseState(pb *pbftpb.State, height uint64) *state {
	if len(pb.GetSources()) > maxSources {
		return nil
	}
	s := &state{height: height, position: pb.GetPosition(), floor: pb.GetFloor()}
	for _, c := range pb.GetSources() {
		id, ok := member.IDFrom(c.Id)
		if !ok || len(c.Stream) != len(step.Stream{}) {
			return nil
		}
		s.cursors = append(s.cursors, cursor{id, step.Stream(c.Stream), c.Seq, c.Opened, c.Used})
	}
	return s
}
