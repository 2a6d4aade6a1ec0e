package node

import (
	"sync"
	"time"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/step"
)

// lane drives one machine on a goroutine of its own, and waits for the disk on a
// second. So the machine works on while its last writes are being synced.
type lane struct {
	node    *Node
	proto   step.Proto
	machine step.Machine
	out     step.Output

	mu    sync.Mutex
	inbox flow.Inbox
	// open is the bundle that follows the inbox, or nil.
	open  *bundle
	taken *sync.Cond
	wake  chan struct{}

	// gathered is what the steps since the last hand-over left waiting.
	gathered held
	syncer   syncer
}

func newLane(n *Node, proto step.Proto, machine step.Machine) *lane {
	l := &lane{
		node: n, proto: proto, machine: machine, wake: make(chan struct{}, 1),
		syncer: syncer{wake: make(chan struct{}, 1)},
	}
	l.taken = sync.NewCond(&l.mu)
	return l
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// post queues an event from this member. It never blocks.
func (l *lane) post(event step.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.seal(); !l.inbox.Add(event) {
		l.node.counters.add("letters_refused", 1)
		return
	}
	signal(l.wake)
}

// postFrame queues a frame, once its sender's share has room.
func (l *lane) postFrame(frame step.Frame) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.node.ctx.Err() == nil && !l.inbox.Add(frame) {
		l.taken.Wait()
	}
	signal(l.wake)
}

// take empties the inbox, leaving spare in its place.
func (l *lane) take(spare []step.Event) []step.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
	l.taken.Broadcast()
	return l.inbox.Take(spare)
}

func (l *lane) run() {
	defer l.take(nil) // frees the readers that wait for room
	defer l.node.excusePanic()
	timer, armedFor := time.NewTimer(step.Never), step.Never
	defer timer.Stop()
	var events []step.Event
	for {
		events = l.take(events[:0])
		for _, event := range events {
			l.step(event)
		}
		clear(events)
		if l.machine.Deadline() <= l.node.now() {
			l.step(step.Tick{})
		}
		l.handOver()
		// A timer that is early does no harm, and is cheaper than moving it.
		if deadline := l.machine.Deadline(); deadline < armedFor {
			armedFor = deadline
			timer.Reset(deadline - l.node.now())
		}
		select {
		case <-l.wake:
		case <-timer.C:
			armedFor = step.Never
		case <-l.node.ctx.Done():
			return
		}
	}
}

func (l *lane) step(event step.Event) {
	n, out := l.node, &l.out
	defer out.Reset()
	l.machine.Step(n.now(), event, out)
	if n.ctx.Err() != nil { // a read may have failed, and misled the machine
		return
	}
	for _, contact := range out.Contacts {
		n.host.Meet(contact.ID, contact.Addrs)
	}
	for _, count := range out.Counts {
		n.counters.add(count.Name, count.Delta)
	}
	// What is only relayed need not wait even for the write to be applied.
	n.release(l.proto, &step.Effects{Sends: out.Early.Sends})
	if n.fail(n.store.Apply(l.proto, out)); n.ctx.Err() != nil {
		return
	}
	for _, line := range out.Logs {
		n.writeLog(l.proto, line)
	}
	n.release(l.proto, &step.Effects{Notes: out.Early.Notes, Replies: out.Early.Replies})
	l.hold(out)
}
