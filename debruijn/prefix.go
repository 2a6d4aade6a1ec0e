package debruijn

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"
	"strconv"
)

// maxLevel leaves room in a Point for a hop's digit, and in a weight for a size.
const maxLevel = 48

// Point is a place in the key space, read from its highest bit.
type Point uint64

// PointOf is where a key lives.
func PointOf(key string) Point {
	sum := sha256.Sum256([]byte(key))
	return Point(binary.BigEndian.Uint64(sum[:]))
}

// Prefix is a group's id, and the points that begin with it. The zero Prefix
// covers them all.
type Prefix struct {
	first Point
	level int
}

// Prefix returns the point's first so many bits.
func (p Point) Prefix(level int) Prefix { return Prefix{p &^ (math.MaxUint64 >> level), level} }

// PrefixFrom reads what Wire returned.
func PrefixFrom(wire uint64) (Prefix, bool) {
	level := bits.Len64(wire) - 1
	if level < 0 || level > maxLevel {
		return Prefix{}, false
	}
	return Prefix{Point(wire << (64 - level)), level}, true
}

// parsePrefix reads what String returned.
func parsePrefix(bits string) (Prefix, bool) {
	wire, err := strconv.ParseUint("1"+bits, 2, 64)
	if err != nil {
		return Prefix{}, false
	}
	return PrefixFrom(wire)
}

// Wire is the prefix as one number: a 1, then its bits.
func (p Prefix) Wire() uint64 { return 1<<p.level | uint64(p.first)>>(64-p.level) }

// Level is the number of bits.
func (p Prefix) Level() int { return p.level }

// String writes the bits.
func (p Prefix) String() string { return strconv.FormatUint(p.Wire(), 2)[1:] }

// MarshalText writes the bits.
func (p Prefix) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// Covers reports whether point begins with p.
func (p Prefix) Covers(point Point) bool { return point.Prefix(p.level) == p }

// Contains reports whether q begins with p.
func (p Prefix) Contains(q Prefix) bool { return p.level <= q.level && p.Covers(q.first) }

// Overlaps reports whether one of the two begins with the other.
func (p Prefix) Overlaps(q Prefix) bool { return p.Covers(q.first) || q.Covers(p.first) }

// Then is the point that begins with p and goes on with rest.
func (p Prefix) Then(rest Point) Point { return p.first | rest>>p.level }

// LinksTo reports whether the de Bruijn graph has an edge from p to q.
func (p Prefix) LinksTo(q Prefix, shift int) bool { return p.drop(shift).Overlaps(q) }

func (p Prefix) last() Point { return p.Then(math.MaxUint64) }

// drop removes the first n bits, or all if there are fewer.
func (p Prefix) drop(n int) Prefix { return Prefix{p.first << n, max(p.level-n, 0)} }

func (p Prefix) child(bit Point) Prefix { return Prefix{p.Then(bit << 63), p.level + 1} }

func (p Prefix) parent() Prefix { return p.first.Prefix(max(p.level-1, 0)) }

func (p Prefix) sibling() Prefix { return Prefix{p.first ^ 1<<(64-p.level), p.level} }

func (p Prefix) compare(q Prefix) int {
	return cmp.Or(cmp.Compare(p.first, q.first), cmp.Compare(p.level, q.level))
}
