//go:build !noasm

package gf256

import "golang.org/x/sys/cpu"

// reedsolomon uses GFNI only behind an encoder built for one fixed matrix, and
// network coding never uses a matrix twice. Hence kernels of our own.
var useGFNI = cpu.X86.HasAVX512GFNI && cpu.X86.HasAVX512BW && cpu.X86.HasBMI2

// A tile is the part of a matrix product that fits the vector registers.
const (
	tileRows  = 4
	tileBytes = 256
)

// affine[c] is multiplication by c as the 8×8 bit matrix that VGF2P8AFFINEQB
// takes: byte 7−i selects the input bits whose sum is output bit i.
var affine = func() (matrices [256]uint64) {
	for c := range matrices {
		for in := range 8 {
			product := Mul(byte(c), 1<<in)
			for out := range 8 {
				matrices[c] |= uint64(product>>out&1) << (8*(7-out) + in)
			}
		}
	}
	return matrices
}()

func scale(dst, src []byte, c byte) {
	if useGFNI {
		scaleGFNI(dst, src, affine[c])
	} else {
		scaleRow(dst, src, c)
	}
}

func mulAdd(dst, src []byte, c byte) {
	if useGFNI {
		mulAddGFNI(dst, src, affine[c])
	} else {
		mulAddRow(dst, src, c)
	}
}

func combine(dst, coefficients []byte, rows [][]byte, from int) {
	if !useGFNI {
		combineByRows(dst, coefficients, rows, from)
	} else if len(rows) > 0 {
		combineGFNI(dst, coefficients, rows, from)
	}
}

func mulStripe(dst, matrix, rows [][]byte, from, to int) {
	if tiled := to - (to-from)%tileBytes; useGFNI && len(rows) > 0 && tiled > from {
		for ; len(dst) >= tileRows; dst, matrix = dst[tileRows:], matrix[tileRows:] {
			tilesGFNI(dst, matrix, rows, from, tiled)
			if tiled < to {
				mulStripeByRows(dst[:tileRows], matrix, rows, tiled, to)
			}
		}
	}
	mulStripeByRows(dst, matrix, rows, from, to)
}

//go:noescape
func scaleGFNI(dst, src []byte, matrix uint64)

//go:noescape
func mulAddGFNI(dst, src []byte, matrix uint64)

// combineGFNI needs at least one row.
//
//go:noescape
func combineGFNI(dst, coefficients []byte, rows [][]byte, from int)

// tilesGFNI sets [from, to) of the first tileRows results. It needs at least
// one row, and a positive multiple of tileBytes.
//
//go:noescape
func tilesGFNI(dst, matrix, rows [][]byte, from, to int)
