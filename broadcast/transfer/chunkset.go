package transfer

// chunkSet is a set of chunk numbers, in the form that transferpb.Have carries.
type chunkSet []byte

func newChunkSet(chunks int) chunkSet { return make(chunkSet, (chunks+7)/8) }

func (s chunkSet) has(i int) bool { return i/8 < len(s) && s[i/8]>>(i%8)&1 != 0 }
func (s chunkSet) add(i int)      { s[i/8] |= 1 << (i % 8) }

// exceeds reports whether s has a chunk that other, a set of the same size, lacks.
func (s chunkSet) exceeds(other chunkSet) bool {
	for i, b := range s {
		if b&^other[i] != 0 {
			return true
		}
	}
	return false
}
