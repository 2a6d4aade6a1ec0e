// Package rlnc is random linear network coding over GF(2^8), as described in
// "Efficient practical Byzantine consensus using random linear network coding".
//
// A generation is n symbols of size bytes each. A packet is n+size bytes: a
// coefficient for each symbol, and then the sum of the symbols times their
// coefficients. A source makes packets with an Encoder, a relay mixes those it
// has into new ones with a Recoder, and a Decoder recovers the symbols from any
// n independent packets, which n or n+1 random ones nearly always are.
//
// Packets are not authenticated, and one bad packet spoils everything it is
// mixed into. Check decoded symbols against a hash or a signature.
//
// A packet that was received may be of any length, and a wrong one is an error.
// A wrong length of the caller's own buffers panics. No type is safe for
// concurrent use, and none allocates in steady state.
package rlnc

import (
	"math/rand/v2"

	"github.com/peerd/peerd/gf256"
)

// Encoder makes packets from a whole generation.
type Encoder struct {
	symbols [][]byte
	// headers and payloads are the halves of the packets being made.
	headers, payloads [][]byte
}

// NewEncoder returns an encoder of symbols, which must be of one length. It does
// not copy them, so they can be overwritten with the next generation.
func NewEncoder(symbols [][]byte) *Encoder { return &Encoder{symbols: symbols} }

// Encode overwrites each of the packets with a random combination of the
// symbols. Making several in one call is faster.
func (e *Encoder) Encode(random rand.Source, packets ...[]byte) {
	n := len(e.symbols)
	e.headers, e.payloads = e.headers[:0], e.payloads[:0]
	for _, packet := range packets {
		draw(packet[:n], random)
		e.headers, e.payloads = append(e.headers, packet[:n]), append(e.payloads, packet[n:])
	}
	gf256.MulMatrix(e.payloads, e.headers, e.symbols)
}

// draw fills coefficients with random elements other than zero, so that even a
// combination of a single row is of use.
func draw(coefficients []byte, random rand.Source) {
	var bits uint64
	for i := range coefficients {
		if i%4 == 0 {
			bits = random.Uint64()
		}
		coefficients[i] = byte(1 + bits&0xffff*255>>16)
		bits >>= 16
	}
}

// newRows returns n rows of the given length in one allocation, each starting
// at a multiple of 64 bytes, where vector loads are fastest.
func newRows(n, length int) [][]byte {
	stride := (length + 63) &^ 63
	backing := make([]byte, n*stride)
	rows := make([][]byte, n)
	for i := range rows {
		rows[i] = backing[i*stride:][:length:length]
	}
	return rows
}
