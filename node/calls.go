package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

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
	lane  *lane
	done  chan struct{}
	reply step.Reply
	// ended, if set, runs once: at the reply, or when the call is cancelled.
	ended func()
}

// begin gives a command to a machine that this member runs.
func (n *Node) begin(proto step.Proto, command any, ended func()) *call {
	c := n.calls.add(n.lanes[proto], ended)
	c.lane.post(step.Call{ID: c.id, Command: command})
	return c
}

// add opens a call that the lane has yet to be told of.
func (cs *calls) add(l *lane, ended func()) *call {
	c := &call{lane: l, done: make(chan struct{}), ended: ended}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.open == nil {
		cs.open = map[step.CallID]*call{}
	}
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

func (n *Node) cancel(c *call, reason error) {
	if n.calls.answer(step.Reply{ID: c.id, Err: reason}) {
		c.lane.post(step.Cancel{ID: c.id})
	}
}

// await returns a call's reply, or cancels the call when ctx or the node ends.
func (n *Node) await(ctx context.Context, c *call) (any, error) {
	select {
	case <-c.done:
	case <-ctx.Done():
		n.cancel(c, ended(ctx))
	case <-n.ctx.Done():
		n.cancel(c, n.Err())
	}
	<-c.done
	return c.reply.Result, c.reply.Err
}

// ended is ctx's error, marked ErrTimeout if its deadline has passed.
func ended(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return errs.Mark(ctx.Err(), ErrTimeout)
	}
	return ctx.Err()
}

// ask gives a command to a machine, and waits for its reply of type T.
func ask[T any](ctx context.Context, n *Node, proto step.Proto, command any) (result T, err error) {
	reply, err := n.await(ctx, n.begin(proto, command, nil))
	result, ok := reply.(T)
	if err == nil && reply != nil && !ok {
		err = fmt.Errorf("the %s machine answered with a %T", proto, reply)
	}
	return result, err
}

// inspect returns a machine's status. If the machine is held up, by a full disk
// for one, it returns the last status: that is when status is needed most.
func inspect[T any](n *Node, proto step.Proto) T {
	ctx, cancel := context.WithTimeout(n.ctx, time.Second)
	defer cancel()
	status, err := ask[T](ctx, n, proto, step.Inspect{})
	if err == nil {
		n.inspected.Store(proto, status)
	} else if last, ok := n.inspected.Load(proto); ok {
		status = last.(T)
	}
	return status
}
