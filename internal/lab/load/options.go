package load

import (
	"errors"
	"fmt"
	"time"

	"github.com/peerd/peerd/client"
)

const (
	// maxCount bounds the latencies that a run keeps, at 8 bytes each.
	maxCount       = 10_000_000
	maxDuration    = time.Hour
	maxConcurrency = 1024
	// maxBuffers bounds the payloads that are under way at once.
	maxBuffers = 256 << 20
	// minRate keeps the times at which messages are due from overflowing.
	minRate = 0.01
)

// Options describe a run. It ends at Count or after Duration, whichever comes
// first. One of them may be zero, which stands for its limit.
type Options struct {
	client.Options
	Size     int64
	Count    int
	Duration time.Duration
	// Rate is in messages a second. Zero is as fast as they are accepted.
	Rate float64
	// Concurrency is how many messages may await acceptance.
	Concurrency int
	// Timeout bounds each wait for the cluster.
	Timeout time.Duration
}

// Check names the first option that is out of bounds, by its flag.
func (o Options) Check() error {
	switch {
	case o.Size < 0 || o.Size > client.MaxPayload:
		return fmt.Errorf("--size must be at most %d MiB", client.MaxPayload>>20)
	case o.Count < 0 || o.Count > maxCount:
		return fmt.Errorf("--count must be between 1 and %d", maxCount)
	case o.Duration < 0 || o.Duration > maxDuration:
		return errors.New("--duration must be above zero, and at most 1h")
	case o.Count == 0 && o.Duration == 0:
		return errors.New("--count or --duration must be above zero")
	case o.Rate != 0 && !(o.Rate >= minRate):
		return fmt.Errorf("--rate must be at least %g, or 0 for no limit", minRate)
	case o.Concurrency < 1 || o.Concurrency > maxConcurrency:
		return fmt.Errorf("--concurrency must be between 1 and %d", maxConcurrency)
	case o.Size*int64(o.Concurrency) > maxBuffers:
		return fmt.Errorf("at most %d MiB may be under way: at this size, use --concurrency %d or less", maxBuffers>>20, maxBuffers/o.Size)
	}
	return o.Options.Check()
}
