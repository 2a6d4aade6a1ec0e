package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"time"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/internal/lab/localcluster"
	"github.com/peerd/peerd/node"
)

// daemons is a cluster of real peerd processes on the expander. The harness
// reaches them by their Unix sockets, which the interface's counters do not see.
type daemons struct {
	*localcluster.Cluster
	// formed is how long they took to start and to find each other.
	formed time.Duration
}

// withDaemons runs use on a new cluster, and then removes that.
func withDaemons(ctx context.Context, o *options, members int, use func(*daemons) error) error {
	dir, err := os.MkdirTemp("", "peerd-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	cluster, err := localcluster.Create(dir, localcluster.Spec{Nodes: members, Faults: faults, Settings: localcluster.Settings{Set: o.set}})
	if err != nil {
		return err
	}
	defer func() {
		if err := cluster.Stop(true, cluster.Names...); err != nil {
			log.Print(err)
		}
	}()
	cluster.Daemon = o.daemon
	d, began := &daemons{Cluster: cluster}, time.Now()
	if err := d.start(ctx, d.Names...); err != nil {
		return err
	}
	if err := eventually(ctx, 500*time.Millisecond, func() error { return d.whole(ctx) }); err != nil {
		return err
	}
	d.formed = time.Since(began)
	return use(d)
}

func (d *daemons) start(ctx context.Context, names ...string) error {
	ctx, cancel := context.WithTimeout(ctx, 2*waitLimit)
	defer cancel()
	return d.Start(ctx, names...)
}

// whole fails unless every member is ready, and sees all the others.
func (d *daemons) whole(ctx context.Context) error {
	for _, m := range d.Status(ctx, d.Names...) {
		if !m.Ready || m.Status.Members != len(d.Names) {
			return fmt.Errorf("%s is not ready, or does not see every member", m.Name)
		}
	}
	return nil
}

func (d *daemons) proc(name, file string) string {
	pid, _ := d.Pid(name) // there is no /proc/0
	return fmt.Sprintf("/proc/%d/%s", pid, file)
}

func (d *daemons) meters() (m meters, err error) {
	// The fields count from after the program's name, in hundredths of a second.
	const userTime, systemTime = 11, 12
	for _, name := range d.Names {
		for _, field := range []int{userTime, systemTime} {
			ticks, err := numberAfter(d.proc(name, "stat"), ") ", field)
			if err != nil {
				return m, fmt.Errorf("%s: %w", name, err)
			}
			m.cpu += ticks / 100
		}
	}
	m.wire, err = wireBytes()
	return m, err
}

// metered returns what the cluster spent during work.
func (d *daemons) metered(work func() error) (meters, error) {
	before, err := d.meters()
	if err != nil {
		return meters{}, err
	}
	if err := work(); err != nil {
		return meters{}, err
	}
	after, err := d.meters()
	return meters{wire: after.wire - before.wire, cpu: after.cpu - before.cpu}, err
}

// resident returns the named members' memory, in MB.
func (d *daemons) resident(names ...string) (sizes []float64, err error) {
	for _, name := range names {
		kib, err := numberAfter(d.proc(name, "status"), "VmRSS:", 0)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		sizes = append(sizes, kib*1024/1e6)
	}
	return sizes, nil
}

// restart times a member from its launch until it says that it is ready.
func (d *daemons) restart(ctx context.Context, name string) (time.Duration, error) {
	if err := d.Stop(false, name); err != nil {
		return 0, err
	}
	// Start waits for more than that, and polls slowly in a large cluster.
	began, started := time.Now(), make(chan error, 1)
	go func() { started <- d.start(ctx, name) }()
	client := api.NewClient(d.Home(name))
	defer client.Close()
	err := eventually(ctx, 5*time.Millisecond, func() error {
		status, err := client.Status(ctx)
		if err == nil && !status.Ready {
			err = fmt.Errorf("%s is not ready: %q", name, status.Problems)
		}
		return err
	})
	return time.Since(began), errors.Join(err, <-started)
}

// feed is one member's numbered messages on one topic.
type feed struct {
	*author
	client  *api.Client
	options node.Options
}

func (d *daemons) feed(source, topic string, guarantee node.Guarantee) *feed {
	return &feed{newAuthor(0), api.NewClient(d.Home(source)), node.Options{Guarantee: guarantee, Topic: topic}}
}

// send broadcasts count messages in one request. With confirm, it also demands
// every live member's receipt for them, and for all before.
func (f *feed) send(ctx context.Context, count int, confirm bool) error {
	lines := bytes.Repeat([]byte{'\n'}, count*(smallSize+1))
	for line := range slices.Chunk(lines, smallSize+1) {
		f.write(line[:smallSize])
	}
	sent, err := f.client.Broadcast(ctx, api.BroadcastOptions{Options: f.options, Lines: true, Wait: confirm, Timeout: waitLimit}, bytes.NewReader(lines))
	if err == nil && confirm && len(sent.Missing) > 0 {
		err = fmt.Errorf("no receipt from %q", sent.Missing)
	}
	return err
}

// fill stores count messages at every member, as fast as they go.
func (f *feed) fill(ctx context.Context, count int) error {
	const most = 50_000
	for ; count > 0; count -= most {
		if err := f.send(ctx, min(count, most), true); err != nil {
			return err
		}
	}
	return nil
}

// verify reads a member's log, and fails unless it has the whole feed.
func (d *daemons) verify(ctx context.Context, name string, f *feed) error {
	client := api.NewClient(d.Home(name))
	defer client.Close()
	var t tally
	for entry, err := range client.Log(ctx, node.LogQuery{Topic: &f.options.Topic}) {
		switch {
		case err != nil:
		case entry.Gap != nil:
			err = errors.New("its log has a gap: " + entry.Gap.Reason)
		case entry.Text != nil:
			err = t.add([]byte(*entry.Text))
		default:
			err = t.add(entry.Data)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if t.count != f.written {
		return fmt.Errorf("%s delivered %d of %d messages on the topic %s", name, t.count, f.written, f.options.Topic)
	}
	return nil
}
