// Package rlnc is random linear network coding over GF(2^8).
package rlnc

import (
	"errors"
	"math/rand/v2"

	"github.com/peerd/peerd/gf256"
)

// ErrPolluted says that a packet contradicts earlier ones.
var ErrPolluted = errors.New("rlnc: the packets contradict each other")

// Decoder solves a generation one packet at a time.
type Decoder struct {
	n      int
	rows   [][]byte
	pivots []int
	solved []bool
	fresh  []int
}

// NewDecoder returns a decoder for n symbols of size bytes.
func NewDecoder(n, size int) *Decoder {
	d := &Decoder{n: n, solved: make([]bool, n)}
	for range n + 1 {
		d.rows = append(d.rows, make([]byte, n+size))
	}
	return d
}

// Reset forgets every packet.
func (d *Decoder) Reset() { d.pivots = d.pivots[:0]; clear(d.solved) }

// Rank is the number of independent packets held.
func (d *Decoder) Rank() int { return len(d.pivots) }

// Add takes a packet and returns the symbols that it solved.
func (d *Decoder) Add(packet []byte) ([]int, error) {
	row := d.rows[d.Rank()]
	copy(row, packet)
	for i, p := range d.pivots {
		gf256.MulAdd(row, d.rows[i], row[p])
	}
	pivot := 0
	for pivot < len(row) && row[pivot] == 0 {
		pivot++
	}
	if pivot == len(row) {
		return nil, nil
	}
	if pivot >= d.n {
		return nil, ErrPolluted
	}
	gf256.Scale(row, row, gf256.Inv(row[pivot]))
	for i := range d.pivots {
		gf256.MulAdd(d.rows[i], row, d.rows[i][pivot])
	}
	d.pivots = append(d.pivots, pivot)
	d.fresh = d.fresh[:0]
	for i, p := range d.pivots {
		alone := !d.solved[p]
		for j := p + 1; alone && j < d.n; j++ {
			alone = d.rows[i][j] == 0
		}
		if alone {
			d.solved[p] = true
			d.fresh = append(d.fresh, p)
		}
	}
	return d.fresh, nil
}

// Symbol returns symbol i, or nil if it is not solved.
func (d *Decoder) Symbol(i int) []byte {
	for k, p := range d.pivots {
		if p == i && d.solved[i] {
			return d.rows[k][d.n:]
		}
	}
	return nil
}

// Recode fills packet with a random combination of what the decoder holds.
func (d *Decoder) Recode(packet []byte, random rand.Source) {
	clear(packet)
	for i := range d.pivots {
		gf256.MulAdd(packet, d.rows[i], byte(1+random.Uint64()%255))
	}
}
