package gf256

import "github.com/klauspost/reedsolomon"

var library reedsolomon.LowLevel

// Scale sets dst to c·src.
func Scale(dst, src []byte, c byte) { library.GalMulSlice(c, src, dst) }

// MulAdd adds c·src to dst.
func MulAdd(dst, src []byte, c byte) { library.GalMulSliceXor(c, src, dst) }
