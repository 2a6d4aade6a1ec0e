package flow

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

func TestAnOriginThatFillsItsShareDelaysNoOther(t *testing.T) {
	var q SendQueue
	flooder, bulk := member.ID{1}, make([]byte, 64<<10)
	queued := 0
	for q.Push(0, step.Send{Origin: flooder, Data: bulk}) {
		queued++
	}
	q.Pop(0)
	for i := range byte(100) {
		if !q.Push(0, step.Send{Origin: member.ID{i % 2 * 2}, Data: []byte{i}}) {
			t.Fatal("a modest origin's frame was dropped")
		}
	}
	next := [2]byte{0, 1}
	for range 100 {
		data := q.Pop(0)
		if len(data) != 1 || data[0] != next[data[0]%2] {
			t.Fatalf("got %d bytes that start with %d, want one of %v", len(data), data[0], next)
		}
		next[data[0]%2] += 2
	}
	for range queued - 1 {
		q.Pop(0)
	}
	if queued != MaxRelayedBytes/len(bulk)-1 || q.Bytes() != 0 {
		t.Errorf("%d frames fitted the share, and %d bytes are left", queued, q.Bytes())
	}
}

func TestAQueueThatHasStalledIsNotCongested(t *testing.T) {
	var q SendQueue
	for range 3 {
		q.Push(time.Minute, step.Send{Data: make([]byte, CongestedBytes)})
	}
	fresh, stalled := q.Congested(time.Minute), q.Congested(time.Hour)
	if q.Pop(time.Hour); !fresh || stalled || !q.Congested(time.Hour) {
		t.Errorf("congested at first: %t, when stalled: %t, when it moves again: %t", fresh, stalled, q.Congested(time.Hour))
	}
}

func TestEachSenderHasItsShareOfAnInbox(t *testing.T) {
	for _, from := range []func(member.ID) step.Event{
		func(id member.ID) step.Event { return step.Frame{From: id} },
		func(id member.ID) step.Event { return step.Routed{From: id} },
	} {
		var inbox Inbox
		added := 0
		for inbox.Add(from(member.ID{1})) && added < 1<<20 {
			added++
		}
		if !inbox.Add(from(member.ID{2})) || len(inbox.Take(nil)) != added+1 || !inbox.Add(from(member.ID{1})) || added == 1<<20 {
			t.Errorf("%T: after %d from one member, another is refused, or room is not made", from(member.ID{}), added)
		}
	}
}
