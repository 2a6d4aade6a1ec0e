package rlnc

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/peerd/peerd/gf256"
)

// generation returns random symbols, and count packets of them.
func generation(random *rand.ChaCha8, n, size, count int) (symbols, packets [][]byte) {
	symbols, packets = newRows(n, size), newRows(count, n+size)
	for _, symbol := range symbols {
		_, _ = random.Read(symbol)
	}
	NewEncoder(symbols).Encode(random, packets...)
	return symbols, packets
}

// packetOf builds a packet one element at a time.
func packetOf(coefficients []byte, symbols [][]byte) []byte {
	payload := make([]byte, len(symbols[0]))
	for i, symbol := range symbols {
		for k, b := range symbol {
			payload[k] ^= gf256.Mul(coefficients[i], b)
		}
	}
	return slices.Concat(coefficients, payload)
}

func expectSolved(t *testing.T, d *Decoder, symbols [][]byte) {
	t.Helper()
	for i, symbol := range symbols {
		if got := d.Symbol(i); got == nil || !bytes.Equal(got, symbol) {
			t.Fatalf("symbol %d of %d, of %d bytes, is wrong", i, len(symbols), len(symbol))
		}
	}
}

func TestSymbolsSurviveRecoding(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for _, n := range []int{1, 2, 5, 32, 130} {
		for _, size := range []int{0, 1, 64, minBlockBytes + 77} {
			symbols, packets := generation(random, n, size, n+3)
			relay, decoder := NewRecoder(n, size), NewDecoder(n, size)
			for _, packet := range packets {
				rank := relay.Rank()
				if innovative, err := relay.Add(packet); err != nil || innovative != (relay.Rank() > rank) {
					t.Fatalf("Add returned %v, %v", innovative, err)
				}
				if relay.Recode(random, packet); !bytes.Equal(packet, packetOf(packet[:n], symbols)) {
					t.Fatal("a recoded packet is not what its coefficients say")
				}
				if _, err := decoder.Add(packet); err != nil {
					t.Fatal(err)
				}
			}
			expectSolved(t, decoder, symbols)

			for _, packet := range packets {
				decoder.Recode(random, packet)
			}
			decoder.Reset()
			solved, err := decoder.Add(append([][]byte{packets[0]}, packets...)...)
			if err != nil || len(solved) != n {
				t.Fatalf("a whole generation solved %d of %d symbols: %v", len(solved), n, err)
			}
			expectSolved(t, decoder, symbols)
		}
	}
}

// With coefficients of 0 and 1 the span is small enough to list, which tells
// independently when a symbol is determined.
func TestSymbolIsYieldedOnceAsSoonAsDetermined(t *testing.T) {
	const n = 8
	random := rand.NewChaCha8([32]byte{})
	for range 200 {
		symbols, _ := generation(random, n, 5, 0)
		decoder, span, yields := NewDecoder(n, 5), []byte{0}, make([]int, n)
		for range n {
			bits := byte(random.Uint64())
			bits &= byte(random.Uint64()) // sparse rows solve symbols early
			if !slices.Contains(span, bits) {
				for _, member := range span {
					span = append(span, member^bits)
				}
			}
			coefficients := make([]byte, n)
			for i := range coefficients {
				coefficients[i] = bits >> i & 1
			}
			solved, err := decoder.Add(packetOf(coefficients, symbols))
			if err != nil || 1<<decoder.Rank() != len(span) {
				t.Fatalf("rank %d for a span of %d: %v", decoder.Rank(), len(span), err)
			}
			for _, i := range solved {
				yields[i]++
			}
			for i := range n {
				determined := slices.Contains(span, 1<<i)
				if yields[i] > 1 || determined != (yields[i] == 1) || determined != bytes.Equal(decoder.Symbol(i), symbols[i]) {
					t.Fatalf("symbol %d: determined %v, yielded %d times", i, determined, yields[i])
				}
			}
		}
	}
}

func TestBadPacketsAreRefused(t *testing.T) {
	for _, size := range []int{8, minBlockBytes} {
		symbols, packets := generation(rand.NewChaCha8([32]byte{}), 4, size, 5)
		decoder := NewDecoder(4, size)
		if _, err := decoder.Add(packets[0], packets[1][1:], packets[2], packets[3]); !errors.Is(err, ErrLength) || decoder.Rank() != 1 {
			t.Errorf("a short packet: %v at rank %d", err, decoder.Rank())
		}
		if _, err := NewRecoder(4, size).Add(nil); !errors.Is(err, ErrLength) {
			t.Errorf("an empty packet: %v", err)
		}
		decoder.Reset()
		packets[4][4] ^= 1
		if _, err := decoder.Add(packets...); !errors.Is(err, ErrPolluted) {
			t.Errorf("a polluted packet: %v", err)
		}
		expectSolved(t, decoder, symbols)
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	const n, size = 8, minBlockBytes
	random := rand.NewChaCha8([32]byte{})
	symbols, packets := generation(random, n, size, n+1)
	encoder, relay, decoder := NewEncoder(symbols), NewRecoder(n, size), NewDecoder(n, size)
	allocations := testing.AllocsPerRun(10, func() {
		encoder.Encode(random, packets...)
		decoder.Reset()
		_, _ = decoder.Add(packets...)
		decoder.Reset()
		relay.Reset()
		for _, packet := range packets {
			encoder.Encode(random, packet)
			_, _ = relay.Add(packet)
			relay.Recode(random, packet)
			_, _ = decoder.Add(packet)
			decoder.Recode(random, packet)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations a generation", allocations)
	}
}

// FuzzDecoder gives the same packets to both ways of decoding.
func FuzzDecoder(f *testing.F) {
	const n, size = 3, minBlockBytes
	_, packets := generation(rand.NewChaCha8([32]byte{}), n, size, n+1)
	f.Add(bytes.Join(packets, nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		packets := slices.Collect(slices.Chunk(data, n+size))
		together, singly := NewDecoder(n, size), NewDecoder(n, size)
		_, errTogether := together.Add(packets...)
		var errSingly error
		for i := 0; i < len(packets) && errSingly == nil; i++ {
			_, errSingly = singly.Add(packets[i])
		}
		if !errors.Is(errTogether, errSingly) {
			t.Fatalf("together: %v; singly: %v", errTogether, errSingly)
		}
		if errSingly == nil && !slices.EqualFunc(together.symbols, singly.symbols, bytes.Equal) {
			t.Fatal("the symbols differ")
		}
	})
}
