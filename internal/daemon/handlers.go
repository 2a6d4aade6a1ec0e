package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/localpb"
	"github.com/peerd/peerd/internal/daemon/handler"
	"github.com/peerd/peerd/internal/machine/query"
)

// retryBackoff is the wait before a handler is run again for an event that it failed on.
var retryBackoff = timer.Backoff{First: 250 * time.Millisecond, Max: time.Minute}

// handlers runs the configured handlers: the programs for deliveries, members and queries.
type handlers struct {
	*base
	cluster  *Cluster
	machines *Machines
	log      *Log
	health   *Health
	runners  atomic.Pointer[map[string]*runner]
}

// runner runs one handler. Each has a goroutine and a place in the log of its
// own, so none waits for another.
type runner struct {
	config.Handler
	all      *handlers
	log      *zap.Logger
	progress *localpb.Progress
	cancel   context.CancelFunc
	active   sync.WaitGroup

	runs, failures, lost, cursor atomic.Uint64
	failing                      atomic.Pointer[string]
}

// checkHandlers finds a misspelt program now, and not at the first event.
func checkHandlers(c config.Config) error {
	for _, h := range c.Handlers {
		if _, err := handler.Find(c.Home, h.Command[0]); err != nil {
			return errs.Errorf(client.ErrInvalid, "handlers: %s: %w", h.Name, err)
		}
	}
	return nil
}

// set stops the handlers that have changed or gone, and starts the new.
func (hs *handlers) set(configured []config.Handler) error {
	kept := map[string]*runner{}
	for name, r := range hs.current() {
		if slices.ContainsFunc(configured, func(h config.Handler) bool { return reflect.DeepEqual(h, r.Handler) }) {
			kept[name] = r
		} else {
			r.cancel()
			r.active.Wait()
		}
	}
	defer hs.runners.Store(&kept)
	for _, h := range configured {
		if kept[h.Name] == nil {
			r, err := hs.startRunner(h)
			if err != nil {
				return err
			}
			kept[h.Name] = r
		}
	}
	return nil
}

func (hs *handlers) current() map[string]*runner { return *hs.runners.Load() }

func (hs *handlers) startRunner(h config.Handler) (*runner, error) {
	r := &runner{Handler: h, all: hs, log: hs.Logger.With(zap.String("handler", h.Name)), progress: &localpb.Progress{}}
	stored, err := hs.store.Local(r.key())
	if err == nil && (stored == nil || !wire.Decode(stored, r.progress)) {
		r.progress = &localpb.Progress{Name: h.Name, Cursor: hs.log.Cursor()} // a new handler starts at the end of the log
		err = r.save()
	}
	if err != nil {
		return nil, err
	}
	r.cursor.Store(r.progress.Cursor)
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(hs.ctx)
	follow := map[string]func(context.Context) error{config.OnDelivery: r.followLog, config.OnMember: r.followMembers}[h.Event]
	if follow != nil {
		r.active.Go(func() {
			if hs.cluster.awaitFirstView(ctx) != nil { // it holds the members' names
				return
			}
			if err := follow(ctx); ctx.Err() == nil {
				hs.fail(err)
			}
		})
	}
	return r, nil
}

func (r *runner) key() string { return "handler/" + r.Event + "/" + r.Name }

func (r *runner) save() error { return r.all.store.SetLocal(r.key(), wire.Encode(r.progress)) }

// run runs the command once. details are its PEERD_EVENT_* variables.
func (r *runner) run(ctx context.Context, details map[string]string, input func(io.Writer) error) (handler.Result, error) {
	home, err := filepath.Abs(string(r.all.Home))
	if err != nil {
		return handler.Result{ExitStatus: -1}, err
	}
	env := []string{"PEERD_HOME=" + home, "PEERD_SELF=" + r.all.Config.Name, "PEERD_HANDLER=" + r.Name, "PEERD_EVENT=" + r.Event}
	for name, value := range details {
		env = append(env, "PEERD_EVENT_"+name+"="+value)
	}
	command := handler.Command{Args: r.Command, Dir: home, Env: env, Timeout: r.Limit(), Input: input, MaxOutput: query.MaxOutputBytes}
	result, err := command.Run(ctx)
	if r.runs.Add(1); err != nil {
		r.failures.Add(1)
	}
	r.log.Debug("a handler ran", zap.ByteString("output", result.Output), zap.Error(err))
	return result, err
}

// runWithRetries runs the command until it succeeds or the event is given up. It fails
// only if ctx ends first.
func (r *runner) runWithRetries(ctx context.Context, details map[string]string, input func(io.Writer) error) error {
	defer r.failing.Store(nil)
	for attempt := 1; ; attempt++ {
		wait := retryBackoff.Wait(attempt - 1)
		details["ATTEMPT"] = fmt.Sprint(attempt)
		switch _, err := r.run(ctx, details, input); {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case attempt == r.Attempts || errors.Is(err, client.ErrNotFound):
			r.lost.Add(1)
			r.log.Error("a handler skips an event", zap.Any("event", details), zap.Error(err))
			return nil
		default:
			r.failing.Store(new(err.Error()))
			r.log.Warn("a handler failed; it will be run again", zap.Int("attempt", attempt), zap.Duration("in", wait), zap.Error(err))
		}
		if err := pause.For(ctx, wait); err != nil {
			return err
		}
	}
}

func writing(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

func (hs *handlers) status() (all []client.HandlerStatus) {
	runners := hs.current()
	for _, name := range slices.Sorted(maps.Keys(runners)) {
		r := runners[name]
		s := client.HandlerStatus{Name: name, Event: r.Event, Runs: r.runs.Load(), Failures: r.failures.Load(), Lost: r.lost.Load()}
		if cursor := r.cursor.Load(); r.Event == config.OnDelivery {
			s.Backlog = max(hs.log.Cursor(), cursor) - cursor
		}
		if failing := r.failing.Load(); failing != nil {
			s.Failing = *failing
		}
		all = append(all, s)
	}
	return all
}
