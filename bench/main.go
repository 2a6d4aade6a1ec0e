// Command bench measures peerd beside its rivals, and prints Markdown.
// docs/performance.md explains each row. It runs on Linux only.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/peerd/peerd/internal/core/pause"
)

// options are the flags.
type options struct {
	only, profiles, daemon string
	repeat, shrink         int
	period, soak           time.Duration
	set                    []string
	tuning                 tuning
}

func main() {
	log.SetFlags(log.Ltime)
	if os.Getenv(roleVariable) == workerRole {
		serveWorker()
		return
	}
	o, rows, err := parseFlags()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	// The signals stay caught to the end, so that a second one cannot cut the cleanup short.
	ctx, _ := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	if status, ran := runIsolated(ctx); ran {
		os.Exit(status)
	}
	if isolated() && raiseLoopback() != nil {
		os.Exit(statusNoNetwork)
	}
	if err := o.run(ctx, rows); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags() (*options, []row, error) {
	o := &options{tuning: defaultTuning()}
	flag.StringVar(&o.only, "only", "", "measure only the rows of these `names`: "+strings.Join(rowNames(allRows()), ","))
	flag.IntVar(&o.repeat, "repeat", 3, "repetitions, each on fresh clusters")
	seconds := flag.Float64("seconds", 3, "how long each workload runs, after as long a warm-up")
	flag.IntVar(&o.shrink, "shrink", 1, "divide the numbers of members and stored messages by this, for a quick trial")
	flag.StringVar(&o.profiles, "profile", "", "write CPU profiles of peerd's workers to this `directory`")
	flag.StringVar(&o.daemon, "peerd", "bin/peerd", "the daemon, for the rows on cost and growth")
	flag.DurationVar(&o.soak, "soak", 0, "in place of the rows, soak a cluster under churn for this long")
	flag.Func("set", "change a setting of peerd, as `KEY=VALUE` (repeatable)", func(s string) error {
		o.set = append(o.set, s)
		return nil
	})
	alone := flag.Bool("alone", false, "leave out whatever peerd is compared with")
	flag.Var(o.tuning, "tune", "change the pacing, the LAN or a rival's settings, as `KEY=NUMBER` (repeatable)")
	flag.Parse()
	switch {
	case flag.NArg() > 0:
		return nil, nil, fmt.Errorf("unexpected argument %q: choose rows with -only", flag.Arg(0))
	case o.repeat < 1 || o.repeat > 100 || o.shrink < 1:
		return nil, nil, errors.New("-repeat must be between 1 and 100, and -shrink at least 1")
	case !(*seconds >= 0.1 && *seconds <= 60):
		return nil, nil, errors.New("-seconds must be between 0.1 and 60")
	case o.soak != 0 && (o.soak < minSoak || o.soak > maxSoak):
		return nil, nil, fmt.Errorf("-soak must be between %v and %v", minSoak, maxSoak)
	}
	o.period = time.Duration(*seconds * float64(time.Second))
	rows, err := selectRows(allRows(), o.only)
	if *alone {
		rows = withoutRivals(rows)
	}
	if err == nil {
		o.daemon, err = filepath.Abs(o.daemon)
	}
	return o, rows, err
}

func (o *options) run(ctx context.Context, rows []row) error {
	if o.soak > 0 {
		return soak(ctx, o)
	}
	if o.profiles != "" {
		if err := os.MkdirAll(o.profiles, 0o755); err != nil {
			return err
		}
	}
	measured, err := o.measure(ctx, rows)
	o.report(os.Stdout, rows, measured)
	return err
}

// members shrinks the size of a cluster.
func (o *options) members(n int) int { return max(n/o.shrink, 4) }

// waitLimit bounds every wait. It is no target: a sound run needs a fraction.
const waitLimit = 2 * time.Minute

// eventually polls check until it returns nil.
func eventually(ctx context.Context, interval time.Duration, check func() error) error {
	return within(ctx, waitLimit, interval, check)
}

// within is eventually with another limit.
func within(ctx context.Context, limit, interval time.Duration, check func() error) error {
	for began := time.Now(); ; {
		err := check()
		if err == nil || time.Since(began) > limit {
			return err
		}
		if err := pause.For(ctx, interval); err != nil {
			return err
		}
	}
}
