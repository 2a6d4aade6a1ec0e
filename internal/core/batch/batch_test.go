package batch

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

func small(id step.CallID, size, count int) Call {
	return Call{ID: id, Publish: step.Publish{Body: bytes.Repeat([]byte{byte(id)}, size), Count: count}}
}

func large(id step.CallID) Call {
	c := small(id, 1, 1)
	c.Blob = step.Blob{byte(id)}
	return c
}

func queueOf(calls ...Call) *Queue {
	q := &Queue{}
	for _, c := range calls {
		q.Add(c)
	}
	return q
}

func drain(t *testing.T, q *Queue) (batches [][]step.CallID) {
	t.Helper()
	for q.Len() > 0 {
		var ids []step.CallID
		for _, c := range q.Take(payload.MaxBodyBytes) {
			ids = append(ids, c.ID)
		}
		batches = append(batches, ids)
	}
	if q.Size() != (Size{}) {
		t.Errorf("an empty queue has the size %v", q.Size())
	}
	return batches
}

func TestABatchIsFilledToTheLimitsAndALargePayloadGoesAlone(t *testing.T) {
	q := queueOf(
		small(1, payload.MaxBodyBytes-1, 1), small(2, 1, 1),
		small(3, 1, payload.MaxMessages-1), small(4, 1, 1),
		small(5, 1, 1), large(6), large(7), small(8, 1, 1),
	)
	if got, want := drain(t, q), [][]step.CallID{{1, 2}, {3, 4}, {5}, {6}, {7}, {8}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestACanceledCallIsNotSentAgainAndLeavesNoUpload(t *testing.T) {
	q, out := queueOf(small(1, 1, 1), small(2, 1, 1), large(3), small(4, 1, 1)), &step.Output{}
	signed := q.Take(payload.MaxBodyBytes)
	signed.Cancel(1)
	if !bytes.Equal(signed.Body(), []byte{1, 2}) {
		t.Errorf("the signed body became %v", signed.Body())
	}
	q.Cancel(3, out)
	if want := []step.BlobChange{{Op: step.BlobDrop, Blob: step.Blob{3}}}; !reflect.DeepEqual(out.Blobs, want) {
		t.Errorf("the blobs changed by %v", out.Blobs)
	}
	q.PutBack(signed)
	if got, want := drain(t, q), [][]step.CallID{{2, 4}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestEachCallerLearnsWhereItsMessagesAre(t *testing.T) {
	b := Batch{small(1, 1, 2), small(2, 1, 3), small(3, 1, 1)}
	b.Cancel(2)
	// Only the ordered log has positions.
	for first, last := range map[uint64]uint64{0: 0, 10: 15} {
		var effects step.Effects
		b.Reply(step.Published{Seq: 7, Position: first}, &effects)
		want := []step.Reply{
			{ID: 1, Result: step.Published{Seq: 7, Position: first}},
			{ID: 3, Result: step.Published{Seq: 7, Index: 5, Position: last}},
		}
		if !reflect.DeepEqual(effects.Replies, want) {
			t.Errorf("got %v, want %v", effects.Replies, want)
		}
	}
}

func TestAFailedQueueAnswersEveryCall(t *testing.T) {
	q, out, err := queueOf(small(1, 1, 1), large(2)), &step.Output{}, errors.New("halted")
	q.Fail(err, out)
	if want := []step.Reply{{ID: 1, Err: err}, {ID: 2, Err: err}}; !reflect.DeepEqual(out.Replies, want) || len(out.Blobs) != 1 || q.Len() != 0 {
		t.Errorf("replies %v, blobs %v, %d calls left", out.Replies, out.Blobs, q.Len())
	}
}

func TestABuilderFillsItsShareOfABody(t *testing.T) {
	for size, want := range map[int]int{0: payload.MaxMessages / 4, payload.MaxBodyBytes / 16: 3} {
		var b Builder
		for b.HasRoom(size+16, 4) {
			b.Add(payload.Message{Data: make([]byte, size)})
		}
		if count, _, err := payload.Check(b.Body); err != nil || count != want || b.Count != want {
			t.Errorf("messages of %d bytes: %d in the body and %d counted, want %d: %v", size, count, b.Count, want, err)
		}
	}
}
