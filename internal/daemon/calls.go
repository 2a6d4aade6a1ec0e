package daemon

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/step"
)

// calls holds the commands that the machines have yet to answer.
type calls struct {
	mu   sync.Mutex
	last step.CallID
	open map[step.CallID]*call
}

type call struct {
	id    step.CallID
	loop  *loop
	done  chan struct{}
	reply step.Reply
	// ended, if set, runs once: at the reply, or when the call is cancelled.
	ended func()
}

// begin gives a command to a machine that this member runs.
func (ms *Machines) begin(proto step.Proto, command any, ended func()) *call {
	c := ms.calls.add(ms.loops[proto], ended)
	c.loop.enqueue(step.Call{ID: c.id, Command: command})
	return c
}

// add opens a call that the loop has yet to be told of.
func (cs *calls) add(l *loop, ended func()) *call {
	c := &call{loop: l, done: make(chan struct{}), ended: ended}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.last++
	c.id, cs.open[cs.last] = cs.last, c
	return c
}

// answer ends a call, and reports whether it was still open.
func (cs *calls) answer(reply step.Reply) bool {
	cs.mu.Lock()
	c := cs.open[reply.ID]
	delete(cs.open, reply.ID)
	cs.mu.Unlock()
	if c == nil {
		return false
	}
	c.reply = reply
	close(c.done)
	if c.ended != nil {
		c.ended()
	}
	return true
}

func (ms *Machines) cancel(c *call, reason error) {
	if ms.calls.answer(step.Reply{ID: c.id, Err: reason}) {
		c.loop.enqueue(step.Cancel{ID: c.id})
	}
}

// waitFor returns nil once a call has ended. If ctx or the member ends first, it returns
// the reason, and leaves the call open.
func (ms *Machines) waitFor(ctx context.Context, c *call) error {
	select {
	case <-c.done:
		return nil
	case <-ctx.Done():
		return Ended(ctx)
	case <-ms.Done():
		return ms.Err()
	}
}

// await returns a call's reply, or cancels the call when ctx or the member ends.
func (ms *Machines) await(ctx context.Context, c *call) (any, error) {
	if reason := ms.waitFor(ctx, c); reason != nil {
		ms.cancel(c, reason)
	}
	<-c.done
	return c.reply.Result, c.reply.Err
}

// Ended is ctx's error, marked ErrTimeout if its deadline has passed.
func Ended(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return errs.Mark(ctx.Err(), client.ErrTimeout)
	}
	return ctx.Err()
}

// Ask gives a command to a machine, and waits for its reply of type T.
func Ask[T any](ctx context.Context, ms *Machines, proto step.Proto, command any) (result T, err error) {
	reply, err := ms.await(ctx, ms.begin(proto, command, nil))
	result, ok := reply.(T)
	if err == nil && reply != nil && !ok {
		err = fmt.Errorf("the %s machine answered with a %T", proto, reply)
	}
	return result, err
}

// Inspect returns a machine's status. If the machine does not answer within a second, as
// when the disk is full, it returns the last status: that is when status is needed most.
func Inspect[T any](ms *Machines, proto step.Proto) T {
	ctx, cancel := context.WithTimeout(ms.ctx, time.Second)
	defer cancel()
	status, err := Ask[T](ctx, ms, proto, step.Inspect{})
	if err == nil {
		ms.inspected.Store(proto, status)
	} else if last, ok := ms.inspected.Load(proto); ok {
		status = last.(T)
	}
	return status
}
