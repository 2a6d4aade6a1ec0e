//go:build unix

package rlnc

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/klauspost/reedsolomon"
)

// cpuTime leaves out the time that other processes had the processor.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkAgainstReedSolomon takes turns with reedsolomon, which applies the
// same matrix on one goroutine and is not charged for preparing it. A speedup is
// reedsolomon's CPU time over ours, and GB/s counts multiply-adds.
func BenchmarkAgainstReedSolomon(b *testing.B) {
	for _, shape := range [][2]int{{32, 32 << 10}, {32, 1 << 10}, {32, 64}, {128, 64}} {
		b.Run(fmt.Sprintf("%dx%d", shape[0], shape[1]), func(b *testing.B) { race(b, shape[0], shape[1]) })
	}
}

func race(b *testing.B, n, size int) {
	random := rand.NewChaCha8([32]byte{})
	symbols, packets := generation(random, n, size, n)
	var matrix [][]byte
	for _, packet := range packets {
		matrix = append(matrix, packet[:n])
	}
	rival, err := reedsolomon.New(n, n, reedsolomon.WithCustomMatrix(matrix), reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		b.Fatal(err)
	}
	shards := slices.Concat(symbols, reedsolomon.AllocAligned(n, size))
	encoder, decoder, fresh := NewEncoder(symbols), NewDecoder(n, size), newRows(n, n+size)

	// An error leaves a wrong result, which the checks below see.
	names := []string{"reedsolomon", "encode", "decode", "progressive"}
	runs := []func(){
		func() { _ = rival.Encode(shards) },
		func() { encoder.Encode(random, fresh...) },
		func() { decoder.Reset(); _, _ = decoder.Add(packets...) },
		func() {
			decoder.Reset()
			for _, packet := range packets {
				_, _ = decoder.Add(packet)
			}
		},
	}
	repeats := max(256<<20/(n*n*(n+size)), 1)
	spent := make([]time.Duration, len(runs))
	for b.Loop() {
		for i, run := range runs {
			start := cpuTime(b)
			for range repeats {
				run()
			}
			spent[i] += cpuTime(b) - start
		}
	}
	if !bytes.Equal(shards[n], packets[0][n:]) || !slices.EqualFunc(decoder.symbols, symbols, bytes.Equal) {
		b.Fatal("the results differ")
	}
	b.ReportMetric(0, "ns/op")
	for i, name := range names {
		b.ReportMetric(float64(b.N*repeats*n*n*size)/float64(spent[i]), name+"-GB/s")
		if i > 0 {
			b.ReportMetric(float64(spent[0])/float64(spent[i]), name+"-speedup")
		}
	}
}
