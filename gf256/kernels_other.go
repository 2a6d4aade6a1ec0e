//go:build !amd64 || noasm

package gf256

func scale(dst, src []byte, c byte)  { scaleRow(dst, src, c) }
func mulAdd(dst, src []byte, c byte) { mulAddRow(dst, src, c) }

func combine(dst, coefficients []byte, rows [][]byte, from int) {
	combineByRows(dst, coefficients, rows, from)
}

func mulStripe(dst, matrix, rows [][]byte, from, to int) {
	mulStripeByRows(dst, matrix, rows, from, to)
}
