// Package batch queues a sender's messages, and packs them into bodies of the size that
// package payload allows. Signed, reliable and ordered broadcast all use it. Each decides
// for itself when to take the next batch: none waits for a timer.
package batch

import (
	"slices"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// Size measures a body.
type Size struct{ Bytes, Messages int }

// Plus returns the size of two bodies together.
func (s Size) Plus(other Size) Size { return Size{s.Bytes + other.Bytes, s.Messages + other.Messages} }

// fits reports whether s is at most one part in so many of the largest body.
func (s Size) fits(parts int) bool {
	return s.Bytes <= payload.MaxBodyBytes/parts && s.Messages <= payload.MaxMessages/parts
}

// Builder packs small messages into one step.Publish. The daemon does that before a machine
// sees them, since a call for each message would cost more than all else.
type Builder struct{ step.Publish }

// HasRoom reports whether one more message of so many bytes keeps the body within one part
// in so many of the largest.
func (b *Builder) HasRoom(bytes, parts int) bool {
	return Size{len(b.Body) + bytes, b.Count + 1}.fits(parts)
}

// Add appends a message.
func (b *Builder) Add(m payload.Message) { b.Body, b.Count = payload.Append(b.Body, m), b.Count+1 }

// Call is a user's step.Publish that is not answered yet.
type Call struct {
	ID step.CallID
	step.Publish
	canceled bool
}

// Large reports whether the call is for one payload that lies in a blob.
func (c Call) Large() bool { return c.Blob != step.Blob{} }

// Discard removes the upload of a call that will not be sent.
func (c Call) Discard(out *step.Output) {
	if c.Large() {
		out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: c.Blob})
	}
}

func (c Call) size() Size { return Size{len(c.Body), c.Count} }

// Queue holds the calls that wait to be signed, in order. The zero Queue is empty.
type Queue struct {
	calls []Call
	size  Size
}

// Len is the number of calls that wait.
func (q *Queue) Len() int { return len(q.calls) }

// Size is that of all their bodies.
func (q *Queue) Size() Size { return q.size }

// NextIsLarge reports whether Take would return a large payload.
func (q *Queue) NextIsLarge() bool { return len(q.calls) > 0 && q.calls[0].Large() }

// Add queues a call.
func (q *Queue) Add(c Call) { q.calls, q.size = append(q.calls, c), q.size.Plus(c.size()) }

// Cancel withdraws a call, if it is still here.
func (q *Queue) Cancel(id step.CallID, out *step.Output) {
	if i := slices.IndexFunc(q.calls, func(c Call) bool { return c.ID == id }); i >= 0 {
		q.calls[i].Discard(out)
		q.size = q.size.Plus(Size{-len(q.calls[i].Body), -q.calls[i].Count})
		q.calls = slices.Delete(q.calls, i, i+1)
	}
}

// next returns how many calls make up the next body of about so many bytes, and their size.
// A large payload goes alone.
func (q *Queue) next(bytes int) (n int, size Size) {
	for n, size = 1, q.calls[0].size(); !q.calls[0].Large() && n < len(q.calls) && !q.calls[n].Large(); n++ {
		more := size.Plus(q.calls[n].size())
		if more.Bytes > bytes || !more.fits(1) {
			break
		}
		size = more
	}
	return n, size
}

// peek returns the bytes that Take would take, and whether it would leave any.
func (q *Queue) peek(bytes int) (taken int, full bool) {
	n, size := q.next(bytes)
	return size.Bytes, n < len(q.calls)
}

// Take removes as many calls as fit in a body of so many bytes, but at least one, from a queue
// that is not empty.
func (q *Queue) Take(bytes int) Batch {
	n, size := q.next(bytes)
	taken := slices.Clone(q.calls[:n])
	clear(q.calls[:n])
	q.calls, q.size = q.calls[n:], q.size.Plus(Size{-size.Bytes, -size.Messages})
	return taken
}

// PutBack returns a batch to the front of the queue, without its canceled calls.
func (q *Queue) PutBack(b Batch) {
	b = slices.DeleteFunc(slices.Clone(b), func(c Call) bool { return c.canceled })
	q.calls, q.size = append(b, q.calls...), q.size.Plus(b.Size())
}

// Fail ends every call in the queue.
func (q *Queue) Fail(err error, out *step.Output) {
	for _, c := range q.calls {
		c.Discard(out)
		out.Fail(c.ID, err)
	}
	*q = Queue{}
}

// Batch is the calls behind one signed body.
type Batch []Call

// Size is that of its body.
func (b Batch) Size() (size Size) {
	for _, c := range b {
		size = size.Plus(c.size())
	}
	return size
}

// Body joins the calls' bodies. A lone one is not copied.
func (b Batch) Body() []byte {
	if len(b) == 1 {
		return b[0].Body
	}
	body := slices.Grow([]byte(nil), b.Size().Bytes)
	for _, c := range b {
		body = append(body, c.Body...)
	}
	return body
}

// Cancel notes that nobody waits for a call. Its messages are signed, so they stay in the body.
func (b Batch) Cancel(id step.CallID) {
	for i := range b {
		b[i].canceled = b[i].canceled || b[i].ID == id
	}
}

// Reply tells each caller where its messages are, given where the batch's first one is.
func (b Batch) Reply(at step.Published, effects *step.Effects) {
	for _, c := range b {
		if !c.canceled {
			effects.Reply(c.ID, at)
		}
		if at.Index += c.Count; at.Position > 0 {
			at.Position += uint64(c.Count)
		}
	}
}

// Fail ends the batch's calls.
func (b Batch) Fail(err error, effects *step.Effects) {
	for _, c := range b {
		if !c.canceled {
			effects.Fail(c.ID, err)
		}
	}
}
