package main

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/klauspost/reedsolomon"

	"github.com/peerd/peerd/gf256/rlnc"
)

const symbolCount, symbolSize = 32, 32 << 10

func codingRows() []row {
	s := &stage{name: "coding", run: raceCoders}
	add := func(title, figure string) row {
		return row{name: "coding", title: title, ours: cell{s, figure}, against: "reedsolomon, encoding", theirs: cell{s, "rival"}}
	}
	return []row{
		add("encoding: GB/s of multiply-adds", "encode"),
		add("decoding: GB/s of multiply-adds", "decode"),
	}
}

// raceCoders takes turns on one goroutine. reedsolomon gets aligned memory, and
// is not charged for preparing its matrix; peerd is.
func raceCoders(ctx context.Context, o *options, _ []string) (figures, error) {
	random := rand.NewChaCha8([32]byte{})
	shards, packets := reedsolomon.AllocAligned(2*symbolCount, symbolSize), reedsolomon.AllocAligned(symbolCount, symbolCount+symbolSize)
	for _, symbol := range shards[:symbolCount] {
		_, _ = random.Read(symbol) // it never fails
	}
	encoder, decoder := rlnc.NewEncoder(shards[:symbolCount]), rlnc.NewDecoder(symbolCount, symbolSize)
	encode := func() error { encoder.Encode(rand.NewPCG(1, 2), packets...); return nil }
	decode := func() error { decoder.Reset(); _, err := decoder.Add(packets...); return err }
	_ = encode()
	var matrix [][]byte
	for _, packet := range packets {
		matrix = append(matrix, slices.Clone(packet[:symbolCount]))
	}
	rival, err := reedsolomon.New(symbolCount, symbolCount, reedsolomon.WithCustomMatrix(matrix), reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return nil, err
	}
	coders := map[string]func() error{"encode": encode, "decode": decode, "rival": func() error { return rival.Encode(shards) }}
	speeds := map[string][]float64{}
	for began := time.Now(); time.Since(began) < o.period && ctx.Err() == nil; {
		for name, code := range coders {
			const turn = 8 // all but the first find the cache warm
			for range turn {
				start := time.Now()
				err = errors.Join(err, code())
				speeds[name] = append(speeds[name], symbolCount*symbolCount*symbolSize/float64(time.Since(start)))
			}
		}
	}
	for i, packet := range packets {
		if err != nil || !bytes.Equal(packet[symbolCount:], shards[symbolCount+i]) || !bytes.Equal(decoder.Symbol(i), shards[i]) {
			return nil, errors.Join(errors.New("the coders disagree"), err)
		}
	}
	return figures{"encode": median(speeds["encode"]), "decode": median(speeds["decode"]), "rival": median(speeds["rival"])}, nil
}
