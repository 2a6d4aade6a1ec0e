package gf256

// stripeBytes is how much of each row a matrix product works on at once, so
// that the sources stay in the cache from one result to the next.
const stripeBytes = 4096

// Scale sets dst to c·src. The two must be of one length, and either be the
// same slice or not overlap.
func Scale(dst, src []byte, c byte) {
	requireLength(len(src), dst)
	scale(dst, src, c)
}

// MulAdd adds c·src to dst. The two must be of one length, and not overlap.
func MulAdd(dst, src []byte, c byte) {
	requireLength(len(src), dst)
	if c != 0 {
		mulAdd(dst, src, c)
	}
}

// Combine adds the sum of coefficients[i]·rows[i] to dst, faster than a MulAdd
// for each. There must be a coefficient for every row. The rows must be as long
// as dst, and neither they nor the coefficients may overlap it.
func Combine(dst, coefficients []byte, rows [][]byte) {
	requireLength(len(rows), coefficients)
	requireLength(len(dst), rows...)
	combine(dst, coefficients, rows, 0)
}

// MulMatrix sets each dst[i] to the sum of matrix[i][j]·rows[j], faster than a
// Combine for each. All of dst and rows must be of one length, and nothing may
// overlap a row of dst.
func MulMatrix(dst, matrix, rows [][]byte) {
	if len(matrix) != len(dst) {
		panic("gf256: the matrix needs a row for each result")
	}
	if len(dst) == 0 {
		return
	}
	size := len(dst[0])
	requireLength(len(rows), matrix...)
	requireLength(size, dst...)
	requireLength(size, rows...)
	for from := 0; from < size; from += stripeBytes {
		mulStripe(dst, matrix, rows, from, min(from+stripeBytes, size))
	}
}

func requireLength(n int, vectors ...[]byte) {
	for _, v := range vectors {
		if len(v) != n {
			panic("gf256: lengths differ")
		}
	}
}

// combineByRows is Combine on the part of each row that starts at from.
func combineByRows(dst, coefficients []byte, rows [][]byte, from int) {
	for i, c := range coefficients {
		if c != 0 {
			mulAddRow(dst, rows[i][from:from+len(dst)], c)
		}
	}
}

// mulStripeByRows is MulMatrix on the bytes in [from, to), one result at a time.
func mulStripeByRows(dst, matrix, rows [][]byte, from, to int) {
	for i, result := range dst {
		clear(result[from:to])
		combine(result[from:to], matrix[i], rows, from)
	}
}
