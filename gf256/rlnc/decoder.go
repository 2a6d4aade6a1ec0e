package rlnc

import (
	"bytes"
	"errors"
	"math/rand/v2"

	"github.com/peerd/peerd/gf256"
)

// The reasons for which a packet is refused. It then changes nothing.
var (
	// ErrLength says that a packet is not n+size bytes long.
	ErrLength = errors.New("rlnc: the packet has the wrong length")
	// ErrPolluted says that a packet contradicts earlier ones, so it or one of
	// them is bad. Only a redundant packet can reveal that.
	ErrPolluted = errors.New("rlnc: the packets contradict each other")
)

// Decoder solves a generation by Gauss-Jordan elimination as packets arrive. It
// yields each symbol as soon as the packets determine it, so it is of use even
// if some symbols are never sent.
type Decoder struct {
	n int
	// rows[:rank] are in reduced echelon form: rows[i] starts with a one in column
	// pivots[i], where all the others have a zero. The next row is scratch space.
	rows   [][]byte
	pivots []int
	// symbols[c] is the payload of the row whose only coefficient is in column c.
	symbols [][]byte

	solved         []int
	weights, zeros []byte
	block          *block
}

// NewDecoder returns a decoder for n symbols of size bytes. It panics unless n
// is positive and size is not negative.
func NewDecoder(n, size int) *Decoder {
	requireShape(n, size)
	return &Decoder{
		n: n, rows: newRows(n+1, n+size), pivots: make([]int, 0, n), symbols: make([][]byte, n),
		solved: make([]int, 0, n), weights: make([]byte, n), zeros: make([]byte, max(n, size)),
	}
}

func requireShape(n, size int) {
	if n < 1 || size < 0 {
		panic("rlnc: a generation needs at least one symbol, of no negative size")
	}
}

// Reset forgets every packet, for the next generation.
func (d *Decoder) Reset() {
	d.pivots = d.pivots[:0]
	clear(d.symbols)
}

// Rank is the number of independent packets taken. At n every symbol is solved.
func (d *Decoder) Rank() int { return len(d.pivots) }

// Symbol returns symbol i, or nil if it is not solved yet. The bytes are the
// decoder's own, and are valid until Reset.
func (d *Decoder) Symbol(i int) []byte { return d.symbols[i] }

// Recode overwrites packet with a random combination of the packets taken,
// solved or not, or with zeros if there are none.
func (d *Decoder) Recode(random rand.Source, packet []byte) {
	recode(random, packet, d.weights, d.rows[:d.Rank()])
}

// Add takes packets, up to the first that it must refuse, and returns the
// indices of the symbols that they solved. The result is valid until the next
// Add. Giving an empty decoder n or more packets in one call is faster.
func (d *Decoder) Add(packets ...[]byte) (solved []int, err error) {
	d.solved = d.solved[:0]
	if d.Rank() == 0 && len(packets) >= d.n && len(d.rows[0]) >= d.n+minBlockBytes {
		packets = d.solveBlock(packets)
	}
	for _, packet := range packets {
		if err = d.eliminate(packet); err != nil {
			break
		}
	}
	return d.solved, err
}

func (d *Decoder) eliminate(packet []byte) error {
	held, row := d.rows[:d.Rank()], d.rows[d.Rank()]
	if len(packet) != len(row) {
		return ErrLength
	}
	// No held row touches another's pivot, so all the weights are known at once.
	weights := d.weights[:len(held)]
	for i, pivot := range d.pivots {
		weights[i] = packet[pivot]
	}
	copy(row, packet)
	gf256.Combine(row, weights, held)

	pivot := 0
	for pivot < d.n && row[pivot] == 0 {
		pivot++
	}
	if pivot == d.n {
		if !d.isZero(row[d.n:]) {
			return ErrPolluted
		}
		return nil
	}
	gf256.Scale(row, row, gf256.Inv(row[pivot]))
	for _, other := range held {
		if other[pivot] != 0 {
			gf256.MulAdd(other, row, other[pivot])
		}
	}
	d.pivots = append(d.pivots, pivot)
	for i, pivot := range d.pivots {
		if d.symbols[pivot] == nil && d.isZero(d.rows[i][pivot+1:d.n]) {
			d.symbols[pivot] = d.rows[i][d.n:]
			d.solved = append(d.solved, pivot)
		}
	}
	return nil
}

func (d *Decoder) isZero(b []byte) bool { return bytes.Equal(b, d.zeros[:len(b)]) }
