package daemon

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/localpb"
	"github.com/peerd/peerd/internal/daemon/handler"
	"github.com/peerd/peerd/internal/machine/query"
)

const (
	// saveSkippedEvery spares the disk a write for each message on another topic.
	saveSkippedEvery = 10 * time.Second
	// The links take a moment to settle after a change. Meanwhile, and above all
	// after a start, members seem down that are not.
	membersSettle = time.Second
	startSettle   = 15 * time.Second
)

// followLog runs the handler for each delivery. The cursor is saved after the run,
// so a crash repeats a message and never skips one.
func (r *runner) followLog(ctx context.Context) error {
	saved := time.Now()
	// The log may end in entries that no reader is shown. Status must not count them as backlog.
	caughtUp := func() { r.cursor.Store(r.all.log.Cursor()) }
	for m, err := range r.all.log.Read(ctx, client.LogQuery{After: r.progress.Cursor, Follow: true, CaughtUp: caughtUp}) {
		wanted := m.Gap != nil || r.Topic == nil || m.Topic == *r.Topic
		if err == nil && wanted {
			err = r.handleDelivery(ctx, m)
		}
		if err != nil {
			return err
		}
		if r.progress.Cursor = m.Cursor; wanted || time.Since(saved) > saveSkippedEvery {
			if err := r.save(); err != nil {
				return err
			}
			saved = time.Now()
		}
		r.cursor.Store(m.Cursor)
	}
	return nil
}

func (r *runner) handleDelivery(ctx context.Context, m client.Message) error {
	if m.Gap != nil {
		r.lost.Add(m.Gap.Lost)
		r.log.Warn("a handler has missed messages, of any topic", zap.Uint64("at_least", m.Gap.Lost), zap.String("reason", m.Gap.Reason))
		return nil
	}
	details := map[string]string{
		"ID": m.ID, "CURSOR": fmt.Sprint(m.Cursor), "SOURCE": m.Source, "SOURCE_ID": m.SourceID, "TOPIC": m.Topic,
		"GUARANTEE": string(m.Guarantee), "POSITION": fmt.Sprint(m.Position), "SIZE": fmt.Sprint(m.Size),
	}
	if m.Data != nil {
		return r.runWithRetries(ctx, details, writing(m.Data))
	}
	r.all.log.awaitWhole(ctx, m.ID)
	return r.runWithRetries(ctx, details, func(w io.Writer) error {
		p, err := r.all.log.Payload(m.ID)
		if err != nil {
			return err
		}
		return p.Copy(w)
	})
}

// followMembers runs the handler for each member that differs from what the
// handler was last told, in this run of the daemon or an earlier one.
func (r *runner) followMembers(ctx context.Context) error {
	cluster := r.all.cluster
	if r.progress.Members == nil {
		r.progress.Members = map[string]*localpb.Sighting{}
	}
	for {
		if err := pause.For(ctx, membersSettle); err != nil {
			return err
		}
		_, changed := cluster.view.get()
		if r.all.now() < startSettle && r.all.health.Unjoined() != "" {
			continue
		}
		for _, m := range cluster.Members() {
			if err := r.handleMember(ctx, m); err != nil {
				return err
			}
		}
		receive(ctx, changed)
	}
}

func (r *runner) handleMember(ctx context.Context, m client.Member) error {
	last := r.progress.Members[m.PeerID]
	digest := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", m.State, m.Name, m.Tags)) // maps print in order
	if bytes.Equal(last.GetDigest(), digest[:]) {
		return nil
	}
	// After a crash during the run the member is reported again, even if it has
	// changed back: the handler may have acted.
	r.progress.Members[m.PeerID] = &localpb.Sighting{State: last.GetState()}
	if err := r.save(); err != nil {
		return err
	}
	description, err := json.Marshal(m)
	if err != nil {
		return err
	}
	details := map[string]string{"MEMBER": m.Name, "MEMBER_ID": m.PeerID, "STATE": m.State, "PREVIOUS_STATE": last.GetState()}
	if err := r.runWithRetries(ctx, details, writing(append(description, '\n'))); err != nil {
		return err
	}
	r.progress.Members[m.PeerID] = &localpb.Sighting{State: m.State, Digest: digest[:]}
	return r.save()
}

// answerQueries runs the query machine's jobs. The machine bounds how many run at once.
func (hs *handlers) answerQueries() {
	for {
		job, err := Ask[query.Job](hs.ctx, hs.machines, step.Query, query.NextJob{})
		if err != nil {
			return
		}
		hs.workers.Go(func() { hs.machines.begin(step.Query, query.Done{Job: job, Answer: hs.answerQuery(job)}, nil) })
	}
}

func (hs *handlers) answerQuery(job query.Job) query.Answer {
	r := hs.current()[job.Handler]
	if r == nil || r.Event != config.OnQuery {
		return query.Answer{Outcome: query.NoHandler, ExitStatus: -1}
	}
	ctx, cancel := context.WithTimeoutCause(hs.ctx, job.Timeout, handler.ErrTimeout)
	defer cancel()
	details := map[string]string{"ID": hex.EncodeToString(job.ID[:]), "SOURCE": hs.cluster.NameOf(job.Asker), "SOURCE_ID": hs.cluster.PeerID(job.Asker)}
	result, err := r.run(ctx, details, writing(job.Payload))
	answer := query.Answer{ExitStatus: result.ExitStatus, Output: result.Output, Truncated: result.Truncated}
	if err != nil {
		r.log.Warn("a query's handler failed", zap.String("asker", details["SOURCE"]), zap.Error(err))
		if answer.Outcome = query.Failed; errors.Is(err, handler.ErrTimeout) {
			answer.Outcome = query.TimedOut
		}
	}
	return answer
}
