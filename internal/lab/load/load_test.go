package load

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/pause"
)

// fake takes 10 ms to accept a message, and 20 more to collect receipts.
type fake struct {
	receipts client.Receipts
	failAt   int64
	sent     atomic.Int64
}

func (f *fake) Broadcast(ctx context.Context, o client.BroadcastOptions, _ io.Reader) (client.Sent, error) {
	if err := pause.For(ctx, 10*time.Millisecond); err != nil {
		return client.Sent{}, err
	}
	if f.sent.Add(1) == f.failAt {
		return client.Sent{}, client.ErrTimeout
	}
	if !o.Wait {
		return client.Sent{}, nil
	}
	return client.Sent{Receipts: &f.receipts}, pause.For(ctx, 20*time.Millisecond)
}

func (*fake) Status(context.Context) (client.Status, error) { return client.Status{PeerID: "1"}, nil }

func (*fake) Members(context.Context) ([]client.Member, error) {
	return []client.Member{
		{Name: "self", PeerID: "1", State: client.Alive}, {Name: "a", State: client.Alive}, {Name: "b", State: client.Alive},
		{Name: "c", State: client.Alive}, {Name: "d", State: client.Down}, {Name: "e", State: client.Left},
	}, nil
}

func runOn(t *testing.T, f *fake, o Options) (report Report, err error) {
	o.Timeout = time.Second
	synctest.Test(t, func(t *testing.T) { report, err = Run(t.Context(), f, o, func(int, int) {}) })
	return report, err
}

func TestRateAndDuration(t *testing.T) {
	r, err := runOn(t, &fake{}, Options{Duration: 2 * time.Second, Rate: 50, Concurrency: 4})
	if err != nil || r.Accepted != 100 || r.Acceptance.Max != 10 || r.LastReceipt.P50 != 30 || r.LastReceipt.Samples != 10 {
		t.Fatalf("%+v, %v", r, err)
	}
}

func TestWaitForASenderCounts(t *testing.T) {
	r, err := runOn(t, &fake{}, Options{Count: 9, Rate: 1000, Concurrency: 1})
	// The eighth is due at 7 ms, and accepted at 80.
	if err != nil || r.Accepted != 9 || r.Acceptance.Max != 73 {
		t.Fatalf("%+v, %v", r, err)
	}
}

func TestNamesWhoDidNotConfirm(t *testing.T) {
	r, err := runOn(t, &fake{receipts: client.Receipts{Received: []string{"a"}, Missing: []string{"b"}}}, Options{Count: 5, Concurrency: 2})
	if err != nil || !slices.Equal(r.Unconfirmed, []string{"b", "c"}) || !slices.Equal(r.Down, []string{"d"}) ||
		r.Incomplete != 1 || r.LastReceipt.Samples != 0 {
		t.Fatalf("%+v, %v", r, err)
	}
}

func TestStopsAtAFailure(t *testing.T) {
	f := &fake{failAt: 3}
	if _, err := runOn(t, f, Options{Count: 1000, Concurrency: 1}); !errors.Is(err, client.ErrTimeout) || f.sent.Load() != 3 {
		t.Fatalf("%v after %d messages", err, f.sent.Load())
	}
}
