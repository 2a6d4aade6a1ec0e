// Package gf256 is arithmetic in GF(2^8), on single elements, on vectors and on
// matrices of vectors. Addition is XOR. The field's polynomial is
// x^8 + x^4 + x^3 + x^2 + 1 (0x11d), the one that Reed-Solomon libraries use.
//
// The vector operations use AVX-512 with GFNI where the processor has it, else
// the AVX2, SSSE3 or NEON kernels of github.com/klauspost/reedsolomon, else
// portable Go, which the build tag noasm also selects. They panic if lengths differ.
//
// Nothing here allocates, and everything is safe for concurrent use. Running
// time depends on the values, so the package is not fit for secrets.
package gf256

const polynomial = 0x11d

// powers[i] is x^i, twice over so that a sum of two logarithms needs no reduction.
var powers, logarithms = func() (powers [2 * 255]byte, logarithms [256]byte) {
	element := 1
	for i := range 255 {
		powers[i], powers[i+255], logarithms[element] = byte(element), byte(element), byte(i)
		if element <<= 1; element > 0xff {
			element ^= polynomial
		}
	}
	return powers, logarithms
}()

// Mul returns a·b.
func Mul(a, b byte) byte {
	if a == 0 || b == 0 {
		return 0
	}
	return powers[int(logarithms[a])+int(logarithms[b])]
}

// Inv returns 1/a. It panics if a is zero.
func Inv(a byte) byte {
	if a == 0 {
		panic("gf256: division by zero")
	}
	return powers[255-int(logarithms[a])]
}

// Div returns a/b. It panics if b is zero.
func Div(a, b byte) byte { return Mul(a, Inv(b)) }
