package rlnc_test

import (
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/peerd/peerd/gf256/rlnc"
)

// A source reaches a receiver through a relay that loses every other packet.
func Example() {
	symbols := [][]byte{[]byte("any "), []byte("will"), []byte(" do.")}
	n, size := len(symbols), len(symbols[0])
	source, relay, receiver := rlnc.NewEncoder(symbols), rlnc.NewRecoder(n, size), rlnc.NewDecoder(n, size)

	random := rand.NewPCG(1, 2)
	packet := make([]byte, n+size)
	for sent := 0; receiver.Rank() < n; sent++ {
		source.Encode(random, packet)
		if sent%2 == 0 {
			continue
		}
		if _, err := relay.Add(packet); err != nil {
			log.Fatal(err)
		}
		relay.Recode(random, packet)
		if _, err := receiver.Add(packet); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Printf("%s%s%s\n", receiver.Symbol(0), receiver.Symbol(1), receiver.Symbol(2))
	// Output: any will do.
}

// Symbols come out as soon as they are determined, though one is never sent.
func ExampleDecoder_Add() {
	decoder := rlnc.NewDecoder(3, 1)
	for _, packet := range [][]byte{
		{1, 0, 1, 'a' ^ 'c'},
		{0, 0, 1, 'c'},
	} {
		solved, err := decoder.Add(packet)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("rank", decoder.Rank())
		for _, i := range solved {
			fmt.Printf("symbol %d is %s\n", i, decoder.Symbol(i))
		}
	}
	// Output:
	// rank 1
	// rank 2
	// symbol 0 is a
	// symbol 2 is c
}
