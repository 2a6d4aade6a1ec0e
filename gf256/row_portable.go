//go:build !(amd64 || arm64) || noasm

package gf256

// products[c][b] is c·b. The library's portable kernels have a table of 128 KiB
// for each coefficient, which random coefficients keep out of the cache.
var products = func() (table [256][256]byte) {
	for c := range table {
		for b := range table[c] {
			table[c][b] = Mul(byte(c), byte(b))
		}
	}
	return table
}()

func scaleRow(dst, src []byte, c byte) {
	times, dst := &products[c], dst[:len(src)]
	for i, b := range src {
		dst[i] = times[b]
	}
}

func mulAddRow(dst, src []byte, c byte) {
	times, dst := &products[c], dst[:len(src)]
	for i, b := range src {
		dst[i] ^= times[b]
	}
}
