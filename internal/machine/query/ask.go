package query

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/querypb"
)

const (
	// maxOpen bounds one member's queries under way.
	maxOpen     = 16
	repeatEvery = time.Second
)

// Ask is the command to put a question that has passed Check. The reply is a Result.
type Ask struct {
	Question
	// Members may include this one.
	Members []member.ID
}

// Result comes at the timeout, or once every member has answered or is not live.
type Result struct {
	ID      ID
	Answers map[member.ID]Received
	// Missing lists those that gave no answer, and Invalid those whose answer did not verify.
	Missing, Invalid []member.ID
}

// Received is a verified answer.
type Received struct {
	Answer
	// Proof is for Open.
	Proof []byte
	After time.Duration
}

type asking struct {
	env   step.Env
	view  *step.View
	open  []*open
	alarm timer.Alarm
}

// open is a query that waits for answers.
type open struct {
	Result
	question        Question
	subject         [32]byte
	call            step.CallID
	challenges      map[member.ID]uint64
	began, repeatAt time.Duration
}

func (a *asking) begin(now time.Duration, call step.CallID, ask Ask, out *step.Output) {
	if len(a.open) >= maxOpen {
		out.Early.Fail(call, fmt.Errorf("too many queries at once: the limit is %d", maxOpen))
		return
	}
	var id ID
	binary.BigEndian.PutUint64(id[:8], a.env.Rand.Uint64())
	binary.BigEndian.PutUint64(id[8:], a.env.Rand.Uint64())
	a.open = append(a.open, &open{
		Result:   Result{ID: id, Answers: map[member.ID]Received{}, Missing: slices.Clone(ask.Members)},
		question: ask.Question, subject: ask.Subject(a.env.Self, id),
		call: call, challenges: map[member.ID]uint64{}, began: now, repeatAt: now,
	})
	a.alarm.Set(now)
}

// tick repeats what has had no reply, and ends the queries that are done.
func (a *asking) tick(now time.Duration, out *step.Output) {
	a.alarm = timer.Alarm{}
	a.open = slices.DeleteFunc(a.open, func(q *open) bool {
		ends := q.began + q.question.Timeout
		if ends <= now || !slices.ContainsFunc(q.Missing, a.live) {
			out.Early.Reply(q.call, q.Result)
			return true
		}
		if q.repeatAt <= now {
			q.repeatAt = now + repeatEvery
			a.repeat(q, out)
		}
		a.alarm.Set(min(q.repeatAt, ends))
		return false
	})
}

func (a *asking) live(id member.ID) bool {
	known := a.view.Lookup(id)
	return known != nil && known.Live
}

func (a *asking) repeat(q *open, out *step.Output) {
	var silent []member.ID
	for _, id := range q.Missing {
		if _, challenged := q.challenges[id]; challenged {
			a.confirm(q, id, out)
		} else {
			silent = append(silent, id)
		}
	}
	question := &querypb.Question{Handler: q.question.Handler, Payload: q.question.Payload, TimeoutMs: uint32(q.question.Timeout.Milliseconds())}
	send(a.env.Self, &querypb.Routed{Id: q.ID[:], Step: &querypb.Routed_Question{Question: question}}, out, silent...)
}

func (a *asking) confirm(q *open, to member.ID, out *step.Output) {
	send(a.env.Self, &querypb.Routed{Id: q.ID[:], Step: &querypb.Routed_Confirmation{Confirmation: q.challenges[to]}}, out, to)
}

// awaiting returns the query of the given id, if it lacks from's answer.
func (a *asking) awaiting(from member.ID, id ID) *open {
	for _, q := range a.open {
		if q.ID == id && slices.Contains(q.Missing, from) {
			return q
		}
	}
	return nil
}

// challenge confirms only the first challenge from each member. A different one means that the
// member has forgotten the query, as in a restart, and it may have run the handler before that.
func (a *asking) challenge(from member.ID, id ID, challenge uint64, out *step.Output) {
	if q := a.awaiting(from, id); q != nil {
		if _, challenged := q.challenges[from]; !challenged {
			q.challenges[from] = challenge
			a.confirm(q, from, out)
		}
	}
}

// answer gives each member one try, so a liar costs one check of a signature.
func (a *asking) answer(now time.Duration, from member.ID, id ID, proof []byte, out *step.Output) {
	q := a.awaiting(from, id)
	if q == nil {
		return
	}
	q.Missing = slices.DeleteFunc(q.Missing, func(id member.ID) bool { return id == from })
	if answer, err := Open(a.env.Cluster, from, q.subject, proof); err == nil {
		q.Answers[from] = Received{answer, proof, now - q.began}
	} else {
		q.Invalid = append(q.Invalid, from)
		out.Count("frames_rejected", 1)
	}
	a.alarm.Set(now)
}
