package main

import (
	"context"
	"fmt"
	"net/rpc"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/peerd/peerd/internal/core/pause"
)

// settle lets GossipSub's heartbeats build its mesh, and peerd's records spread.
const settle = 2 * time.Second

// crew is a running cluster of workers. One's death ends ctx, and that ends all.
type crew struct {
	ctx     context.Context
	stop    context.CancelCauseFunc
	dir     string
	workers []*rpc.Client
	exited  sync.WaitGroup
	boards  []board
	// lan is nil on loopback.
	lan *bridge
}

// start returns a crew to close, also with an error.
func (l layout) start(ctx context.Context, o *options) (c *crew, err error) {
	c = &crew{}
	c.ctx, c.stop = context.WithCancelCause(ctx)
	if c.dir, err = os.MkdirTemp("", "peerd-bench"); err != nil {
		return c, err
	}
	specs, err := l.specs(o, c.dir)
	if err != nil {
		return c, err
	}
	if c.boards, err = openBoards(c.dir, len(specs)); err != nil {
		return c, err
	}
	if l.mbit > 0 {
		if c.lan, err = newBridge(); err != nil {
			return c, err
		}
	}
	for _, spec := range specs {
		if err := c.hire(spec.Link); err != nil {
			return c, err
		}
	}
	// The others contact peerd's founder as they start.
	if err := c.call(0, "Start", specs[0], nil); err != nil {
		return c, err
	}
	if err := c.each(1, func(i int) error { return c.call(i, "Start", specs[i], nil) }); err != nil {
		return c, err
	}
	if err := c.each(0, func(i int) error {
		return eventually(c.ctx, 200*time.Millisecond, func() error { return c.call(i, "Connect", true, nil) })
	}); err != nil {
		return c, err
	}
	return c, pause.For(c.ctx, settle)
}

// hire starts a worker. With a link, that gets a network namespace of its own.
func (c *crew) hire(link *Link) error {
	cmd, index := inRole(c.ctx, workerRole), len(c.workers)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the harness to handle
	if link != nil {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	}
	cmd.Env = append(cmd.Env, dirVariable+"="+c.dir)
	requests, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	replies, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	c.workers = append(c.workers, rpc.NewClient(pipes{replies, requests}))
	c.exited.Go(func() {
		_ = cmd.Wait() // the state says the same
		c.stop(fmt.Errorf("member %d ended: %s", index, cmd.ProcessState))
	})
	if link != nil {
		return c.lan.plug(cmd.Process.Pid, link)
	}
	return nil
}

func (c *crew) call(member int, method string, argument, reply any) error {
	err := c.workers[member].Call("Worker."+method, argument, reply)
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	} else if err != nil {
		return fmt.Errorf("member %d: %w", member, err)
	}
	return nil
}

// each runs do for all members from first on, at once.
func (c *crew) each(first int, do func(member int) error) error {
	var group errgroup.Group
	for i := first; i < len(c.workers); i++ {
		group.Go(func() error { return do(i) })
	}
	return group.Wait()
}

func (c *crew) states() ([]State, error) {
	states := make([]State, len(c.workers))
	return states, c.each(0, func(i int) error { return c.call(i, "State", true, &states[i]) })
}

func (c *crew) close() {
	c.stop(nil)
	c.exited.Wait()
	if c.lan != nil {
		c.lan.remove()
	}
	_ = os.RemoveAll(c.dir) // it is temporary anyway
}
