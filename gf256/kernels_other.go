//go:build !amd64 || noasm

package gf256

func scale(dst, src []byte, c byte)  { library.GalMulSlice(c, src, dst) }
func mulAdd(dst, src []byte, c byte) { library.GalMulSliceXor(c, src, dst) }

func combine(dst, coefficients []byte, rows [][]byte, from int) {
	combineByRows(dst, coefficients, rows, from)
}

func mulStripe(dst, matrix, rows [][]byte, from, to int) {
	mulStripeByRows(dst, matrix, rows, from, to)
}
