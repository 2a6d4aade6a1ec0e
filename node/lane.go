package node

import (
	"sync"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
)

// What one member may have waiting for one machine. The shares are small and
// equal, so a flood from one delays the others' frames only briefly. A frame
// beyond its share waits in its stream. A letter cannot, so it is dropped, and
// has a larger share to make that rare.
const (
	frameShareBytes  = 256 << 10
	letterShareBytes = 16 << 20
	eventCost        = 4 << 10
)

// lane drives one machine on a goroutine of its own, and waits for the disk on a
// second. So the machine works on while its last writes are being synced.
type lane struct {
	node    *Node
	proto   step.Proto
	machine step.Machine
	out     step.Output

	mu    sync.Mutex
	inbox []step.Event
	// open is the bundle that follows the inbox, or nil.
	open *bundle
	// frames and letters sum what each member has in the inbox.
	frames, letters map[member.ID]int
	taken           *sync.Cond
	wake            chan struct{}

	// gathered is what the steps since the last hand-over left waiting.
	gathered held
	syncer   syncer
}

func newLane(n *Node, proto step.Proto, machine step.Machine) *lane {
	l := &lane{
		node: n, proto: proto, machine: machine, wake: make(chan struct{}, 1),
		frames: map[member.ID]int{}, letters: map[member.ID]int{}, syncer: syncer{wake: make(chan struct{}, 1)},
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
	if letter, ok := event.(step.Letter); ok {
		if l.letters[letter.From] >= letterShareBytes {
			l.node.counters.add("letters_refused", 1)
			return
		}
		l.letters[letter.From] += eventCost + len(letter.Data)
	}
	l.seal()
	l.inbox = append(l.inbox, event)
	signal(l.wake)
}

// postFrame queues a frame, once its sender's share has room.
func (l *lane) postFrame(frame step.Frame) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.frames[frame.From] >= frameShareBytes && l.node.ctx.Err() == nil {
		l.taken.Wait()
	}
	if l.node.ctx.Err() == nil {
		l.frames[frame.From] += eventCost + len(frame.Data)
		l.inbox = append(l.inbox, frame)
		signal(l.wake)
	}
}

// take empties the inbox, leaving spare in its place.
func (l *lane) take(spare []step.Event) []step.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
	events := l.inbox
	l.inbox = spare
	clear(l.frames)
	clear(l.letters)
	l.taken.Broadcast()
	return events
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
