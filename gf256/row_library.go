//go:build (amd64 || arm64) && !noasm

package gf256

import "github.com/klauspost/reedsolomon"

// library has SSSE3, AVX2 and NEON kernels for one vector at a time.
var library reedsolomon.LowLevel

func scaleRow(dst, src []byte, c byte)  { library.GalMulSlice(c, src, dst) }
func mulAddRow(dst, src []byte, c byte) { library.GalMulSliceXor(c, src, dst) }
