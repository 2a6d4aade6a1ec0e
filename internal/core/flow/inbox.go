package flow

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// What one member may have waiting for one machine. The shares are small and equal, so a flood from
// one member delays the others' frames only briefly. A frame beyond its sender's share waits in its
// network stream. A routed message has no stream to wait in and is dropped, so its share is larger.
const (
	frameShareBytes  = 256 << 10
	routedShareBytes = 16 << 20
	eventCost        = 4 << 10
)

// Inbox holds the events that wait for one machine. The zero value is empty.
type Inbox struct {
	events []step.Event
	// frames and routed sum the bytes that each member has among the events.
	frames, routed map[member.ID]int
}

// Add queues an event, and reports false for a frame or a routed message whose sender's share
// is used up.
func (b *Inbox) Add(event step.Event) bool {
	if b.frames == nil {
		b.frames, b.routed = map[member.ID]int{}, map[member.ID]int{}
	}
	switch e := event.(type) {
	case step.Frame:
		if b.frames[e.From] >= frameShareBytes {
			return false
		}
		b.frames[e.From] += eventCost + len(e.Data)
	case step.Routed:
		if b.routed[e.From] >= routedShareBytes {
			return false
		}
		b.routed[e.From] += eventCost + len(e.Data)
	}
	b.events = append(b.events, event)
	return true
}

// Take returns the waiting events. The inbox reuses spare, an empty slice, for the next ones.
func (b *Inbox) Take(spare []step.Event) []step.Event {
	events := b.events
	b.events = spare
	clear(b.frames)
	clear(b.routed)
	return events
}
