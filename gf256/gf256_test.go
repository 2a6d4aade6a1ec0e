package gf256

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// reference multiplies bit by bit, and shares nothing with the package.
func reference(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		if b&1 != 0 {
			product ^= a
		}
		a = a<<1 ^ a>>7*0x1d
	}
	return product
}

func referenceCombine(dst, coefficients []byte, rows [][]byte) {
	for i, row := range rows {
		for k, b := range row {
			dst[k] ^= reference(coefficients[i], b)
		}
	}
}

func randomRows(random *rand.ChaCha8, n, size int) [][]byte {
	rows := make([][]byte, n)
	for i := range rows {
		skew := int(random.Uint64() % 64)
		rows[i] = make([]byte, skew+size)[skew:]
		_, _ = random.Read(rows[i])
	}
	return rows
}

func TestFieldMatchesReference(t *testing.T) {
	for i := range 1 << 16 {
		a, b := byte(i>>8), byte(i)
		if got, want := Mul(a, b), reference(a, b); got != want {
			t.Fatalf("%d·%d = %d, want %d", a, b, got, want)
		}
		if b != 0 && reference(Div(a, b), b) != a {
			t.Fatalf("%d/%d = %d", a, b, Div(a, b))
		}
	}
}

func TestVectorsMatchReference(t *testing.T)  { checkVectors(t) }
func TestMatricesMatchReference(t *testing.T) { checkMatrices(t) }

// checkVectors tries every coefficient and every short length, in the middle of
// a buffer so that a write past either end shows.
func checkVectors(t *testing.T) {
	const margin = 64
	random := rand.NewChaCha8([32]byte{})
	for size := range 1024 {
		c := byte(size + size/256*67)
		rows, coefficients := randomRows(random, size%7, size), randomRows(random, 1, size%7)[0]
		src := randomRows(random, 1, size)[0]
		got := randomRows(random, 1, size+2*margin)[0]
		want := slices.Clone(got)
		dst, expected := got[margin:margin+size], want[margin:margin+size]
		check := func(operation string) {
			if !bytes.Equal(got, want) {
				t.Fatalf("%s is wrong on %d bytes", operation, size)
			}
		}

		MulAdd(dst, src, c)
		referenceCombine(expected, []byte{c}, [][]byte{src})
		check("MulAdd")
		Combine(dst, coefficients, rows)
		referenceCombine(expected, coefficients, rows)
		check("Combine")
		Scale(dst, dst, c)
		for k, b := range expected {
			expected[k] = reference(c, b)
		}
		check("Scale in place")
		Scale(dst, src, c)
		clear(expected)
		referenceCombine(expected, []byte{c}, [][]byte{src})
		check("Scale")
	}
}

func checkMatrices(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for _, size := range []int{0, 1, 96, 255, 256, 257, 512, stripeBytes, stripeBytes + 321} {
		for _, results := range []int{0, 1, 3, 4, 5, 9} {
			for _, sources := range []int{0, 1, 2, 7} {
				rows, matrix := randomRows(random, sources, size), randomRows(random, results, sources)
				dst := randomRows(random, results, size)
				MulMatrix(dst, matrix, rows)
				for i := range dst {
					want := make([]byte, size)
					if referenceCombine(want, matrix[i], rows); !bytes.Equal(dst[i], want) {
						t.Fatalf("row %d of a %d×%d product on %d bytes is wrong", i, results, sources, size)
					}
				}
			}
		}
	}
}

func TestMisusePanics(t *testing.T) {
	short, long := make([]byte, 1), make([]byte, 2)
	for name, misuse := range map[string]func(){
		"Inv":                  func() { Inv(0) },
		"Scale":                func() { Scale(short, long, 2) },
		"MulAdd":               func() { MulAdd(short, long, 2) },
		"Combine row":          func() { Combine(long, short, [][]byte{short}) },
		"Combine coefficients": func() { Combine(long, nil, [][]byte{long}) },
		"MulMatrix height":     func() { MulMatrix([][]byte{long}, nil, [][]byte{long}) },
		"MulMatrix width":      func() { MulMatrix([][]byte{long}, [][]byte{long}, [][]byte{long}) },
		"MulMatrix result":     func() { MulMatrix([][]byte{long, short}, [][]byte{short, short}, [][]byte{long}) },
		"MulMatrix row":        func() { MulMatrix([][]byte{long}, [][]byte{short}, [][]byte{short}) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("no panic")
				}
			}()
			misuse()
		})
	}
}
