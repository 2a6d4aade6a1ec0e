// Package load sends messages through one member, and measures how the cluster
// takes them. A run is bounded in count, time and memory, and its report names
// every member that did not confirm.
package load

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/pause"
)

// Member is the part of a client.Client that a run uses.
type Member interface {
	Broadcast(ctx context.Context, o client.BroadcastOptions, payload io.Reader) (client.Sent, error)
	Members(ctx context.Context) ([]client.Member, error)
	Status(ctx context.Context) (client.Status, error)
}

// Receipts cost a round to every member, so few messages ask for them: one at a
// time, at most one in sampleEvery, and with sampleRest between.
const (
	sampleEvery = 10
	sampleRest  = 50 * time.Millisecond
)

// Report describes a run.
type Report struct {
	Guarantee client.Guarantee `json:"guarantee"`
	Topic     string           `json:"topic"`
	Size      int64            `json:"size"`
	Accepted  int              `json:"accepted"`
	// Seconds runs to the last receipt for the last message, or to the timeout.
	Seconds           float64 `json:"seconds"`
	MessagesPerSecond float64 `json:"messages_per_second"`
	BytesPerSecond    float64 `json:"bytes_per_second"`
	// A message is timed to its acceptance, or else to its last receipt.
	Acceptance  Latency `json:"acceptance"`
	LastReceipt Latency `json:"last_receipt"`
	// Incomplete counts the messages that LastReceipt leaves out for want of a receipt.
	Incomplete int `json:"incomplete"`
	// Of the other members, Confirmed have delivered every message. Unconfirmed were
	// live, at the start or the end, and did not say so. Down were not, and were not asked.
	Confirmed   []string `json:"confirmed"`
	Unconfirmed []string `json:"unconfirmed"`
	Down        []string `json:"down"`
}

type run struct {
	Options
	member Member
	began  time.Time
	fail   context.CancelCauseFunc

	mu                      sync.Mutex
	acceptance, lastReceipt []time.Duration
	incomplete              int
}

// Run sends the load, and stops at the first message that is not accepted. It
// calls progress from one goroutine. That members did not confirm is not an error.
func Run(ctx context.Context, member Member, o Options, progress func(done, total int)) (Report, error) {
	if err := o.Check(); err != nil {
		return Report{}, err
	}
	before, err := others(ctx, member, o.Timeout)
	if err != nil {
		return Report{}, err
	}
	r := &run{Options: o, member: member, began: time.Now()}
	ctx, r.fail = context.WithCancelCause(ctx)
	defer r.fail(nil)
	r.sendAllButLast(ctx, progress)
	// A receipt covers all that the source sent before, so the last speaks for the run.
	_ = pause.For(ctx, time.Until(r.scheduled(r.accepted())))
	receipts := r.send(ctx, make([]byte, o.Size), time.Now(), true)
	if ctx.Err() != nil {
		return Report{}, fmt.Errorf("after %d accepted messages: %w", r.accepted(), context.Cause(ctx))
	}
	return r.report(before, receipts), nil
}

// others lists the other members. A paused daemon would not answer at all.
func others(ctx context.Context, member Member, timeout time.Duration) ([]client.Member, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var all []client.Member
	self, err := member.Status(ctx)
	if err == nil {
		all, err = member.Members(ctx)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = errSilent
	}
	return slices.DeleteFunc(all, func(m client.Member) bool { return m.PeerID == self.PeerID }), err
}

var errSilent = errors.New("peerd did not answer in time: is its process paused, or the machine overloaded?")

// scheduled is when the rate calls for a message. Without a rate, all are due at once.
func (r *run) scheduled(index int) time.Time {
	if r.Rate == 0 {
		return r.began
	}
	return r.began.Add(time.Duration(float64(index) / r.Rate * float64(time.Second)))
}

func (r *run) sendAllButLast(ctx context.Context, progress func(done, total int)) {
	var senders sync.WaitGroup
	plain, sampled := make(chan time.Time), make(chan time.Time)
	for range r.Concurrency {
		senders.Go(func() { r.serve(ctx, plain, false) })
	}
	senders.Go(func() { r.serve(ctx, sampled, true) })
	defer senders.Wait()
	defer close(plain)
	defer close(sampled)

	count, end := cmp.Or(r.Count, maxCount), r.began.Add(cmp.Or(r.Duration, maxDuration))
	for i := 0; i < count-1 && r.scheduled(i+1).Before(end) && time.Now().Before(end); i++ {
		if pause.For(ctx, time.Until(r.scheduled(i))) != nil {
			return
		}
		progress(max(1000*i/count, int(1000*time.Since(r.began)/end.Sub(r.began))), 1000)
		if i%sampleEvery == sampleEvery-1 && offer(sampled, r.scheduled(i)) {
			continue
		}
		plain <- r.scheduled(i)
	}
}

func offer(to chan<- time.Time, scheduled time.Time) bool {
	select {
	case to <- scheduled:
		return true
	default:
		return false
	}
}

func (r *run) serve(ctx context.Context, turns <-chan time.Time, wait bool) {
	data := make([]byte, r.Size)
	for scheduled := range turns {
		// At a set rate, the wait for a free sender counts: a real one would suffer it too.
		if r.Rate == 0 {
			scheduled = time.Now()
		}
		r.send(ctx, data, scheduled, wait)
		if wait {
			time.Sleep(sampleRest)
		}
	}
}

// send fills data anew, so that no disk can compress it. A failure ends the run.
func (r *run) send(ctx context.Context, data []byte, since time.Time, wait bool) (receipts client.Receipts) {
	filling := time.Now()
	_, _ = rand.Read(data) // documented never to fail
	since = since.Add(time.Since(filling))
	// The daemon allows Timeout for a turn, for acceptance and for receipts.
	ctx, cancel := context.WithTimeoutCause(ctx, 3*r.Timeout+time.Second, errSilent)
	defer cancel()
	sent, err := r.member.Broadcast(ctx, client.BroadcastOptions{Options: r.Options.Options, Wait: wait, Timeout: r.Timeout}, bytes.NewReader(data))
	took := time.Since(since)
	if err != nil {
		r.fail(err)
		return receipts
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case sent.Receipts == nil:
		r.acceptance = append(r.acceptance, took)
		return receipts
	case len(sent.Missing) > 0:
		r.incomplete++
	default:
		r.lastReceipt = append(r.lastReceipt, took)
	}
	return *sent.Receipts
}

// accepted is for when the senders have ended.
func (r *run) accepted() int { return len(r.acceptance) + len(r.lastReceipt) + r.incomplete }

func (r *run) report(before []client.Member, last client.Receipts) Report {
	seconds := time.Since(r.began).Seconds()
	rate := float64(r.accepted()) / seconds
	report := Report{
		Guarantee: r.Guarantee, Topic: r.Topic, Size: r.Size, Accepted: r.accepted(),
		Seconds: seconds, MessagesPerSecond: rate, BytesPerSecond: rate * float64(r.Size),
		Acceptance: summarize(r.acceptance), LastReceipt: summarize(r.lastReceipt), Incomplete: r.incomplete,
		Confirmed: append([]string{}, last.Received...), Unconfirmed: append([]string{}, last.Missing...), Down: []string{},
	}
	for _, m := range before {
		switch {
		case slices.Contains(last.Received, m.Name) || slices.Contains(last.Missing, m.Name):
		case m.State == client.Alive:
			report.Unconfirmed = append(report.Unconfirmed, m.Name)
		case m.State == client.Down:
			report.Down = append(report.Down, m.Name)
		}
	}
	return report
}

// Latency describes a set of times, in milliseconds. They are zero without samples.
type Latency struct {
	Samples int     `json:"samples"`
	P50     float64 `json:"p50_ms"`
	P90     float64 `json:"p90_ms"`
	P99     float64 `json:"p99_ms"`
	Max     float64 `json:"max_ms"`
}

// summarize sorts times. A percentile is the least time that so many do not exceed.
func summarize(times []time.Duration) Latency {
	if len(times) == 0 {
		return Latency{}
	}
	slices.Sort(times)
	at := func(percent int) float64 { return float64(times[(len(times)*percent-1)/100].Microseconds()) / 1e3 }
	return Latency{len(times), at(50), at(90), at(99), at(100)}
}
