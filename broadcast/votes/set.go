package votes

import (
	"encoding/binary"
	"iter"
	"math/bits"

	"github.com/peerd/peerd/internal/core/member"
)

// set is a set of replicas, by index.
type set [member.MaxReplicas / 64]uint64

// firstReplicas is the set of the indices below n.
func firstReplicas(n int) (s set) {
	for i := range n {
		s.add(i)
	}
	return s
}

// parseSet reads a bitmap off the wire. It rejects one that is not within all.
func parseSet(bitmap []byte, all set) (set, bool) {
	var padded [member.MaxReplicas / 8]byte
	copy(padded[:], bitmap)
	s := set{binary.LittleEndian.Uint64(padded[:]), binary.LittleEndian.Uint64(padded[8:])}
	return s, len(bitmap) <= len(padded) && s.minus(all).empty()
}

func (s set) bitmap() []byte {
	b := make([]byte, 0, member.MaxReplicas/8)
	b = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, s[0]), s[1])
	for len(b) > 0 && b[len(b)-1] == 0 {
		b = b[:len(b)-1]
	}
	return b
}

func (s *set) add(i int)       { s[i/64] |= 1 << (i % 64) }
func (s set) has(i int) bool   { return s[i/64]>>(i%64)&1 != 0 }
func (s set) empty() bool      { return s == set{} }
func (s set) size() int        { return bits.OnesCount64(s[0]) + bits.OnesCount64(s[1]) }
func (s set) union(t set) set  { return set{s[0] | t[0], s[1] | t[1]} }
func (s set) minus(t set) set  { return set{s[0] &^ t[0], s[1] &^ t[1]} }
func (s set) within(t set) set { return set{s[0] & t[0], s[1] & t[1]} }

// each yields the indices in order.
func (s set) each() iter.Seq[int] {
	return func(yield func(int) bool) {
		for w, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(64*w + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// first returns the n lowest indices, or all if there are fewer.
func (s set) first(n int) (t set) {
	for i := range s.each() {
		if n--; n < 0 {
			break
		}
		t.add(i)
	}
	return t
}
