package gf256_test

import (
	"fmt"

	"github.com/peerd/peerd/gf256"
)

// A weighted sum of two blocks stands in for either one.
func Example() {
	a, b := []byte("north"), []byte("south")
	sum := make([]byte, len(a))
	gf256.Combine(sum, []byte{3, 7}, [][]byte{a, b})

	gf256.MulAdd(sum, a, 3) // adding is also subtracting
	gf256.Scale(sum, sum, gf256.Inv(7))
	fmt.Printf("%s\n", sum)
	// Output: south
}
