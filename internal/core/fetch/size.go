package fetch

import "time"

const leastSize, mostSize = 32 << 10, 1 << 20

// Size is how many bytes to ask of one supplier at a time. It starts small, doubles with each
// answer that is well in time, and falls back after one that is not. So an answer outlasts its
// timeout only on a dead link, never on a slow one that would then be asked for a second copy.
// The zero Size is ready for use.
type Size struct{ bytes int }

// Bytes is the size for the next request.
func (s *Size) Bytes() int { return max(s.bytes, leastSize) }

// Took notes how long an answer took, or was awaited in vain.
func (s *Size) Took(took, timeout time.Duration) {
	switch {
	case took < timeout/4:
		s.bytes = min(2*s.Bytes(), mostSize)
	case took > timeout/2:
		s.bytes /= 4
	}
}
