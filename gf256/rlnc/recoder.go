package rlnc

import (
	"math/rand/v2"

	"github.com/peerd/peerd/gf256"
)

// Recoder mixes packets into new ones without decoding them. Taking a packet
// costs it one copy, so a relay that has no use for the symbols is better off
// with it than with a Decoder.
type Recoder struct {
	// span decodes the coefficients alone, to tell which packets are new.
	span    *Decoder
	packets [][]byte
}

// NewRecoder returns a recoder for n symbols of size bytes.
func NewRecoder(n, size int) *Recoder {
	requireShape(n, size)
	return &Recoder{span: NewDecoder(n, 0), packets: newRows(n, n+size)}
}

// Reset forgets every packet, for the next generation.
func (r *Recoder) Reset() { r.span.Reset() }

// Rank is the number of independent packets held.
func (r *Recoder) Rank() int { return r.span.Rank() }

// Add copies a packet if it is independent of those held, and reports whether
// it was. Its only error is ErrLength.
func (r *Recoder) Add(packet []byte) (innovative bool, err error) {
	if len(packet) != len(r.packets[0]) {
		return false, ErrLength
	}
	rank := r.Rank()
	if _, err := r.span.Add(packet[:r.span.n]); err != nil || r.Rank() == rank {
		return false, err
	}
	copy(r.packets[rank], packet)
	return true, nil
}

// Recode overwrites packet with a random combination of the packets held, or
// with zeros if there are none.
func (r *Recoder) Recode(random rand.Source, packet []byte) {
	recode(random, packet, r.span.weights, r.packets[:r.Rank()])
}

func recode(random rand.Source, packet, weights []byte, rows [][]byte) {
	weights = weights[:len(rows)]
	draw(weights, random)
	clear(packet)
	gf256.Combine(packet, weights, rows)
}
