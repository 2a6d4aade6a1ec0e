package query

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/querypb"
)

// What askers can make a member do. A routed message beyond these limits is dropped, and
// an honest asker repeats it.
const (
	messagesPerSecond = 40
	messageBurst      = 80
	runningPerAsker   = 4
	maxRunning        = 32
)

// NextJob is the command to wait for a Job, which is the reply. Only one may wait.
type NextJob struct{}

// Job asks the driver to run a handler, and then to tell Done.
type Job struct {
	Question
	Asker member.ID
	ID    ID
}

// Done is the command that ends a Job, and sends its answer.
type Done struct {
	Job    Job
	Answer Answer
}

type answering struct {
	env      step.Env
	askers   map[member.ID]*asker
	messages *ratelimit.PerPeer
	running  int
	jobs     []Job
	worker   *step.CallID
	alarm    timer.Alarm
}

type asker struct {
	running  int
	requests []*request // oldest first
}

// request is a question that is challenged, then running, then answered.
type request struct {
	job       Job
	challenge uint64
	running   bool
	answer    *querypb.Routed
	expires   time.Duration
}

func (a *asker) find(id ID) *request {
	if i := slices.IndexFunc(a.requests, func(r *request) bool { return r.job.ID == id }); i >= 0 {
		return a.requests[i]
	}
	return nil
}

// makeRoom forgets the oldest answer, or else the oldest challenge.
func (a *asker) makeRoom() {
	if len(a.requests) < maxOpen {
		return
	}
	i := slices.IndexFunc(a.requests, func(r *request) bool { return r.answer != nil })
	if i < 0 {
		i = slices.IndexFunc(a.requests, func(r *request) bool { return !r.running })
	}
	a.requests = slices.Delete(a.requests, i, i+1)
}

// admit charges a member for a message. It returns nil if that is over its rate limit.
func (a *answering) admit(now time.Duration, from member.ID, out *step.Output) *asker {
	if a.askers[from] == nil {
		a.askers[from] = &asker{}
	}
	if !a.messages.Allow(now, from, 1) {
		out.Count("queries_refused", 1)
		return nil
	}
	return a.askers[from]
}

func (a *answering) question(now time.Duration, from member.ID, id ID, q Question, out *step.Output) {
	asker := a.admit(now, from, out)
	if asker == nil || q.Check() != nil {
		return
	}
	r := asker.find(id)
	if r == nil {
		r = &request{job: Job{q, from, id}, challenge: a.env.Rand.Uint64(), expires: now + q.Timeout}
		asker.makeRoom()
		asker.requests = append(asker.requests, r)
		a.alarm.Set(r.expires)
	}
	send(a.env.Self, &querypb.Routed{Id: id[:], Step: &querypb.Routed_Challenge{Challenge: r.challenge}}, out, from)
}

func (a *answering) confirmation(now time.Duration, from member.ID, id ID, challenge uint64, out *step.Output) {
	asker := a.admit(now, from, out)
	if asker == nil {
		return
	}
	switch r := asker.find(id); {
	case r == nil || r.challenge != challenge || r.running || r.expires <= now:
	case r.answer != nil:
		send(a.env.Self, r.answer, out, from)
	case asker.running >= runningPerAsker || a.running >= maxRunning:
		out.Count("queries_refused", 1)
	default:
		r.running, r.job.Timeout = true, r.expires-now
		asker.running++
		a.running++
		a.jobs = append(a.jobs, r.job)
		a.handOut(out)
	}
}

func (a *answering) handOut(out *step.Output) {
	if a.worker != nil && len(a.jobs) > 0 {
		out.Early.Reply(*a.worker, a.jobs[0])
		a.worker, a.jobs = nil, slices.Delete(a.jobs, 0, 1)
	}
}

func (a *answering) finish(done Done, out *step.Output) {
	job, asker := done.Job, a.askers[done.Job.Asker]
	asker.running--
	a.running--
	r := asker.find(job.ID)
	if r == nil || !r.running {
		return // it has expired
	}
	subject := job.Subject(job.Asker, job.ID)
	answer := wire.Encode(&querypb.Answer{
		Subject: subject[:], Outcome: uint32(done.Answer.Outcome), ExitStatus: int32(done.Answer.ExitStatus),
		Output: done.Answer.Output, Truncated: done.Answer.Truncated,
	})
	signed := &querypb.SignedAnswer{Answer: answer, Signature: a.env.Sign(AnswerKind, answer)}
	r.running, r.job.Payload, r.answer = false, nil, &querypb.Routed{Id: job.ID[:], Step: &querypb.Routed_Answer{Answer: signed}}
	send(a.env.Self, r.answer, out, job.Asker)
	out.Count("queries_answered", 1)
}

// expire forgets the queries that have ended. An asker keeps its entry, since a handler may still
// be running for it, and there are no more entries than members.
func (a *answering) expire(now time.Duration) {
	if !a.alarm.Rings(now) {
		return
	}
	for _, asker := range a.askers {
		asker.requests = slices.DeleteFunc(asker.requests, func(r *request) bool { return a.alarm.Reached(now, r.expires) })
	}
}
