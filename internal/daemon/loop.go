package daemon

import (
	"context"
	"sync"
	"time"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/step"
)

// loop is the event loop of one machine. It runs the machine on a goroutine of its own, and
// its syncer waits for the disk on a second. So the machine works on while its last writes
// are being synced.
type loop struct {
	machines *Machines
	proto    step.Proto
	machine  step.Machine
	out      step.Output

	mu    sync.Mutex
	inbox flow.Inbox
	// open is the bundle that still takes messages, or nil. It comes after every event in the inbox.
	open  *bundle
	taken *sync.Cond
	wake  chan struct{}

	syncer syncer
}

func newLoop(ms *Machines, proto step.Proto, machine step.Machine) *loop {
	l := &loop{
		machines: ms, proto: proto, machine: machine, wake: make(chan struct{}, 1),
		syncer: syncer{machines: ms, proto: proto, wake: make(chan struct{}, 1)},
	}
	l.taken = sync.NewCond(&l.mu)
	return l
}

// signal wakes whoever waits on wake, a channel with room for one. It never blocks.
func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// receive waits until c has a value or is closed. It reports false if ctx ends first.
func receive[T any](ctx context.Context, c <-chan T) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
		return false
	}
}

// enqueue queues an event from this member. It never blocks.
func (l *loop) enqueue(event step.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.seal(); !l.inbox.Add(event) {
		l.machines.counters.add("letters_refused", 1)
		return
	}
	signal(l.wake)
}

// enqueueFrame queues a frame. It blocks while the sender's share of the inbox is full.
func (l *loop) enqueueFrame(frame step.Frame) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.machines.ctx.Err() == nil && !l.inbox.Add(frame) {
		l.taken.Wait()
	}
	signal(l.wake)
}

// take empties the inbox, leaving spare in its place.
func (l *loop) take(spare []step.Event) []step.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
	l.taken.Broadcast()
	return l.inbox.Take(spare)
}

func (l *loop) run() {
	defer l.take(nil) // frees the readers that wait for room
	defer l.machines.excusePanic()
	timer, armedFor := time.NewTimer(step.Never), step.Never
	defer timer.Stop()
	var events []step.Event
	for {
		events = l.take(events[:0])
		for _, event := range events {
			l.step(event)
		}
		clear(events)
		if l.machine.Deadline() <= l.machines.now() {
			l.step(step.Tick{})
		}
		l.syncer.handOver()
		// A timer that is early does no harm, and is cheaper than moving it.
		if deadline := l.machine.Deadline(); deadline < armedFor {
			armedFor = deadline
			timer.Reset(deadline - l.machines.now())
		}
		select {
		case <-l.wake:
		case <-timer.C:
			armedFor = step.Never
		case <-l.machines.ctx.Done():
			return
		}
	}
}

func (l *loop) step(event step.Event) {
	ms, out := l.machines, &l.out
	defer out.Reset()
	l.machine.Step(ms.now(), event, out)
	if ms.ctx.Err() != nil { // a read may have failed, and misled the machine
		return
	}
	for _, contact := range out.Contacts {
		ms.Host.Meet(contact.ID, contact.Addrs)
	}
	for _, count := range out.Counts {
		ms.counters.add(count.Name, count.Delta)
	}
	// What is only relayed need not wait even for the write to be applied.
	ms.release(l.proto, &step.Effects{Sends: out.Early.Sends})
	if ms.fail(ms.store.Apply(l.proto, out)); ms.ctx.Err() != nil {
		return
	}
	for _, line := range out.Logs {
		ms.writeLog(l.proto, line)
	}
	ms.release(l.proto, &step.Effects{Notes: out.Early.Notes, Replies: out.Early.Replies})
	l.syncer.hold(out)
}
