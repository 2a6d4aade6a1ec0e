package rlnc

import "github.com/peerd/peerd/gf256"

// minBlockBytes is the symbol size below which inverting the coefficients costs
// more than it saves.
const minBlockBytes = 512

// block decodes a whole generation by one matrix product, which passes over the
// payloads once where elimination passes over them for every packet.
type block struct {
	// inverter decodes the coefficients with a unit vector in each payload's
	// place, so its symbols are the rows of the inverse matrix.
	inverter *Decoder
	packet   []byte

	payloads, results, redundant [][]byte
}

// solveBlock solves an empty decoder if the packets are enough, and returns the
// packets that it did not use.
func (d *Decoder) solveBlock(packets [][]byte) (rest [][]byte) {
	n := d.n
	if d.block == nil {
		d.block = &block{inverter: NewDecoder(n, n), packet: make([]byte, 2*n)}
		for _, row := range d.rows[:n] {
			d.block.results = append(d.block.results, row[n:])
		}
	}
	b := d.block
	if !b.invert(packets, len(d.rows[0])) {
		return packets
	}
	gf256.MulMatrix(b.results, b.inverter.symbols, b.payloads)
	for i, row := range d.rows[:n] {
		clear(row[:n])
		row[i] = 1
		d.symbols[i], d.pivots, d.solved = row[n:], append(d.pivots, i), append(d.solved, i)
	}
	return b.redundant
}

// invert picks n independent packets, and reports whether there were that many.
func (b *block) invert(packets [][]byte, length int) bool {
	n := b.inverter.n
	b.inverter.Reset()
	b.payloads, b.redundant = b.payloads[:0], b.redundant[:0]
	for _, packet := range packets {
		rank := b.inverter.Rank()
		if rank < n {
			if len(packet) != length {
				return false
			}
			copy(b.packet, packet[:n])
			clear(b.packet[n:])
			b.packet[n+rank] = 1
			b.inverter.solved = b.inverter.solved[:0]
			if b.inverter.eliminate(b.packet) == nil {
				b.payloads = append(b.payloads, packet[n:])
				continue
			}
		}
		b.redundant = append(b.redundant, packet)
	}
	return b.inverter.Rank() == n
}
