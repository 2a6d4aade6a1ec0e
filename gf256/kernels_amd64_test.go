//go:build !noasm

package gf256

import "testing"

func TestWithoutGFNI(t *testing.T) {
	defer func(was bool) { useGFNI = was }(useGFNI)
	useGFNI = false
	checkVectors(t)
	checkMatrices(t)
}
