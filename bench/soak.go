package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/socket"
	"github.com/peerd/peerd/internal/lab/localcluster"
	"github.com/peerd/peerd/node"
)

const (
	minSoak, maxSoak = 30 * time.Second, 6 * time.Hour
	soakMembers      = 12
	soakSamples      = 60
	// soakFill is stored first, so that the store's buffers start at their full size.
	soakFill = 100_000
	// sendInterval is for each of the three guarantees.
	sendInterval = 50 * time.Millisecond
	// downTime is how long a member stays down, and the cluster then stays whole.
	downTime = 5 * time.Second
)

// longLived are never stopped: three of the four replicas, and two others.
var longLived = []string{"node0", "node1", "node2", "node4", "node5"}

// series is one quantity of one member, over time.
type series struct {
	member, unit string
	// slack is the rise that says nothing, on top of a tenth.
	slack  float64
	values []float64
}

// growth compares the last third with the middle one. The first is for warming up.
func (s series) growth() error {
	before, after := thirds(s.values)
	if after > 1.1*before+s.slack {
		return fmt.Errorf("%s grew from %.0f to %.0f %s", s.member, before, after, s.unit)
	}
	return nil
}

// soak fails if a long-lived member grows, or any member loses a message.
func soak(ctx context.Context, o *options) error {
	return withDaemons(ctx, o, soakMembers, func(d *daemons) error {
		filler := d.feed(longLived[0], "filler", node.Signed)
		if err := filler.fill(ctx, soakFill/o.shrink); err != nil {
			return err
		}
		group, running := errgroup.WithContext(ctx)
		end := time.Now().Add(o.soak)
		var feeds []*feed
		for i, guarantee := range []node.Guarantee{node.Signed, node.Reliable, node.Ordered} {
			f := d.feed(longLived[2+i], string(guarantee), guarantee)
			feeds = append(feeds, f)
			group.Go(func() (err error) {
				for err == nil && time.Now().Before(end) {
					err = errors.Join(pause.For(running, sendInterval), f.send(running, 1, false))
				}
				return err
			})
		}
		var watched []series
		var members []string
		group.Go(func() (err error) { watched, err = d.watch(running, o.soak); return err })
		group.Go(func() (err error) { members, err = d.churn(running, end); return err })
		if err := group.Wait(); err != nil {
			return err
		}
		return d.judgeSoak(ctx, members, feeds, watched)
	})
}

func (d *daemons) judgeSoak(ctx context.Context, members []string, feeds []*feed, watched []series) (err error) {
	for _, s := range watched {
		err = errors.Join(err, s.growth())
	}
	fmt.Println()
	for _, f := range feeds {
		for _, name := range members {
			if lost := eventually(ctx, time.Second, func() error { return d.verify(ctx, name, f) }); lost != nil {
				return errors.Join(err, lost)
			}
		}
		fmt.Printf("All %d members delivered all %d %s messages, intact and once.\n", len(members), f.written, f.options.Guarantee)
	}
	if err == nil {
		fmt.Println("No long-lived member grew by more than a tenth and its slack, from the middle third to the last.")
	}
	return err
}

// churn stops the other members in turn, every second time with SIGKILL. Most
// return, and some make way for a new member. It returns the members at the end.
func (d *daemons) churn(ctx context.Context, end time.Time) ([]string, error) {
	const replaceEvery, replica = 6, "node3"
	queue := slices.DeleteFunc(slices.Clone(d.Names), func(name string) bool { return slices.Contains(longLived, name) })
	for round := 1; time.Now().Before(end); round++ {
		name := queue[0]
		err := errors.Join(d.Stop(round%2 == 1, name), pause.For(ctx, downTime))
		if err == nil && round%replaceEvery == 2 && name != replica {
			name, err = d.Add(localcluster.Settings{})
		}
		if err != nil {
			return nil, err
		}
		if err := errors.Join(d.start(ctx, name), pause.For(ctx, downTime)); err != nil {
			return nil, err
		}
		log.Printf("stopped %s, started %s", queue[0], name)
		queue = append(queue[1:], name)
	}
	return slices.Concat(longLived, queue), nil
}

// watch samples the long-lived members, and prints a table as it goes.
func (d *daemons) watch(ctx context.Context, period time.Duration) (all []series, err error) {
	fmt.Printf("Resident MB / goroutines\n\n| Time | %s |\n|--:|%s\n", strings.Join(longLived, " | "), strings.Repeat("--:|", len(longLived)))
	for _, name := range longLived {
		// A neighbor more or less is a dozen goroutines.
		all = append(all, series{member: name, unit: "MB", slack: 2}, series{member: name, unit: "goroutines", slack: 12})
	}
	for sample, began := 1, time.Now(); sample <= soakSamples; sample++ {
		if err := pause.For(ctx, time.Until(began.Add(period*time.Duration(sample)/soakSamples))); err != nil {
			return nil, err
		}
		sizes, err := d.resident(longLived...)
		if err != nil {
			return nil, err
		}
		line := fmt.Sprintf("| %v |", time.Since(began).Round(time.Second))
		for i, name := range longLived {
			count, err := d.goroutines(ctx, name)
			if err != nil {
				return nil, fmt.Errorf("%s's metrics: %w", name, err)
			}
			all[2*i].values, all[2*i+1].values = append(all[2*i].values, sizes[i]), append(all[2*i+1].values, count)
			line += fmt.Sprintf(" %.0f / %.0f |", sizes[i], count)
		}
		if sample%3 == 0 {
			fmt.Println(line)
		}
	}
	return all, nil
}

func (d *daemons) goroutines(ctx context.Context, name string) (float64, error) {
	dial := func(context.Context, string, string) (conn net.Conn, err error) {
		err = socket.WithShortPath(d.Home(name), func(path string) (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		return conn, err
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, Timeout: waitLimit}
	response, err := client.Get("http://peerd/metrics")
	if err != nil {
		return 0, err
	}
	defer func() { _ = response.Body.Close() }()
	metrics, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err
	}
	return parseAfter(string(metrics), "\ngo_goroutines ", 0)
}
