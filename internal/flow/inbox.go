package flow

import (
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

// Inbox holds the events that wait for one machine. The zero value is empty.
type Inbox struct {
	events []step.Event
	// frames and letters sum what each member has among the events.
	frames, letters map[member.ID]int
}

// Add queues an event, and reports false for a frame or a letter whose sender's share
// is used up.
func (b *Inbox) Add(event step.Event) bool {
	if b.frames == nil {
		b.frames, b.letters = map[member.ID]int{}, map[member.ID]int{}
	}
	switch e := event.(type) {
	case step.Frame:
		if b.frames[e.From] >= frameShareBytes {
			return false
		}
		b.frames[e.From] += eventCost + len(e.Data)
	case step.Letter:
		if b.letters[e.From] >= letterShareBytes {
			return false
		}
		b.letters[e.From] += eventCost + len(e.Data)
	}
	b.events = append(b.events, event)
	return true
}

// Take empties the inbox, which goes on in the array of spare.
func (b *Inbox) Take(spare []step.Event) []step.Event {
	events := b.events
	b.events = spare
	clear(b.frames)
	clear(b.letters)
	return events
}
