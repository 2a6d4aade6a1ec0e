package main

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"fmt"
	"math/rand/v2"
	"net"
	"net/rpc"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/daemon/topofile"
	"github.com/peerd/peerd/internal/lab/localcluster"
	"github.com/peerd/peerd/node"
)

const (
	degree = 10
	faults = 1
	// replicas is how many of the first members are replicas, unless all are.
	replicas = 4
	// settle lets GossipSub's heartbeats build its mesh, and peerd's records spread.
	settle = 2 * time.Second
)

// layout describes a cluster of workers.
type layout struct {
	system  string
	members int
	// overlay names one of peerd's. If it is empty, the graph is the common one.
	overlay string
	// ordered makes every member a replica.
	ordered bool
	set     []string
	mesh    int

	// mbit, if not zero, puts the members on a LAN with links of so many Mbit/s.
	mbit int
	// guarantee is that of peerd's messages, unless ordered is set.
	guarantee node.Guarantee
}

// size is the number of members, after -shrink and -tune.
func (l layout) size(o *options) int {
	size := o.members(l.members)
	if tuned := o.tuning["lan.members"]; l.mbit > 0 && tuned > 0 {
		size = max(tuned, replicas)
	}
	if l.guarantee == node.Ordered {
		return max(size, replicas+1) // the sender is no replica
	}
	return size
}

// kbit is the rate of a link in kbit/s, after -tune.
func (l layout) kbit(o *options) int { return 1000 * cmp.Or(o.tuning["lan.mbit"], l.mbit) }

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

func (l layout) specs(o *options, dir string) (specs []Spec, err error) {
	spec := Spec{
		System: l.system, Dir: dir, Members: l.size(o), Tuning: o.tuning,
		Guarantee: l.guarantee, Secret: cryptorand.Text(), Mesh: l.mesh,
	}
	if l.ordered {
		spec.Guarantee = node.Ordered
	}
	if l.mbit > 0 {
		spec.Link = newLink(o.tuning, l.kbit(o))
	}
	if l.overlay == "" {
		spec.Links = graph.RandomRegular(rand.New(rand.NewPCG(1, 1)), spec.Members, degree)
	}
	if l.system == peerd {
		err = l.writeHomes(o, spec)
	} else {
		spec.Ports, err = freePorts(spec.Members)
	}
	for i := range spec.Members {
		spec.Self, spec.Home = i, filepath.Join(dir, "node"+strconv.Itoa(i))
		specs = append(specs, spec)
	}
	return specs, err
}

func (l layout) writeHomes(o *options, spec Spec) error {
	cluster := localcluster.Spec{Nodes: spec.Members, Overlay: l.overlay, Faults: faults, Replicas: replicas}
	cluster.Set = slices.Concat(o.set, l.set)
	if l.ordered {
		cluster.Replicas = spec.Members
	}
	if spec.Links != nil {
		cluster.Topology = &topofile.Topology{Links: spec.Links}
		for i := range spec.Members {
			cluster.Topology.Nodes = append(cluster.Topology.Nodes, strconv.Itoa(i))
		}
	}
	_, err := localcluster.Create(spec.Dir, cluster)
	return err
}

// freePorts stay free, since a rival dials only when all its members listen.
func freePorts(n int) (ports []int, err error) {
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer func() { _ = listener.Close() }()
		ports = append(ports, listener.Addr().(*net.TCPAddr).Port)
	}
	return ports, nil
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
