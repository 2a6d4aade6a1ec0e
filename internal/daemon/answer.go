package daemon

import (
	"context"
	"encoding/hex"
	"errors"

	"go.uber.org/zap"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/handler"
	"github.com/peerd/peerd/internal/machine/query"
)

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
