// Package query asks members to run a handler, and collects their signed answers.
//
// A relay can replay routed messages, and a handler may do anything. So a member answers a
// question with a random challenge, and runs the handler only once the asker has
// confirmed that. An asker confirms one challenge from each member, while its query
// is open. Hence a handler runs at most once for a query and never for an old one,
// whoever restarts, and with no clock or disk.
//
// The machine takes the command Ask and its Cancel, the directory's View and the courier's Routed,
// and sends through the courier. The driver runs the handlers, by the commands NextJob and Done.
package query

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/querypb"
)

// Limits on one query.
const (
	MaxPayloadBytes = 16 << 10
	MaxOutputBytes  = 16 << 10
	MaxTimeout      = 10 * time.Minute

	maxMessageBytes = max(MaxPayloadBytes, MaxOutputBytes) + 512
	// AnswerKind is the kind of statement that an answer's signature covers.
	AnswerKind = "answer"
)

// ID names a query. The asker draws it at random.
type ID [16]byte

// Question is what members are asked.
type Question struct {
	Handler string
	Payload []byte
	Timeout time.Duration
}

// Check reports whether the question is within the limits.
func (q Question) Check() error {
	switch {
	case len(q.Payload) > MaxPayloadBytes:
		return fmt.Errorf("a query's payload has at most %d bytes", MaxPayloadBytes)
	case q.Timeout < time.Millisecond || q.Timeout > MaxTimeout:
		return fmt.Errorf("a query's timeout is between 1ms and %v", MaxTimeout)
	}
	return setting.CheckHandlerName(q.Handler)
}

// Subject is what ties an answer to one query.
func (q Question) Subject(asker member.ID, id ID) [32]byte {
	return sha256.Sum256(slices.Concat(asker[:], id[:], []byte(q.Handler), []byte{0}, q.Payload))
}

// Outcome is how a member dealt with a question. The values are sent.
type Outcome uint32

// The outcomes.
const (
	OK Outcome = iota
	Failed
	TimedOut
	NoHandler
)

func (o Outcome) String() string { return [...]string{"ok", "failed", "timed_out", "no_handler"}[o] }

// Answer is one member's word.
type Answer struct {
	Outcome Outcome
	// ExitStatus is -1 for a command that did not start, or was killed.
	ExitStatus int
	Output     []byte
	Truncated  bool
}

// Open verifies that proof is from's answer on a subject, and returns it.
func Open(cluster *member.Cluster, from member.ID, subject [32]byte, proof []byte) (Answer, error) {
	var signed querypb.SignedAnswer
	var pb querypb.Answer
	switch {
	case !wire.Decode(proof, &signed) || !cluster.Verify(from, AnswerKind, signed.Answer, signed.Signature):
		return Answer{}, errors.New("the signature does not hold")
	case !wire.Decode(signed.Answer, &pb) || Outcome(pb.Outcome) > NoHandler || len(pb.Output) > MaxOutputBytes:
		return Answer{}, errors.New("the answer is malformed")
	case !slices.Equal(pb.Subject, subject[:]):
		return Answer{}, errors.New("the answer is to another query")
	}
	return Answer{Outcome(pb.Outcome), int(pb.ExitStatus), pb.Output, pb.Truncated}, nil
}

// Machine is the step.Query machine.
type Machine struct {
	asking    asking
	answering answering
}

// New returns a member's query machine.
func New(env step.Env) *Machine {
	return &Machine{asking{env: env}, answering{env: env, askers: map[member.ID]*asker{}, messages: ratelimit.NewPerPeer(messagesPerSecond, messageBurst)}}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return min(m.asking.alarm.At(), m.answering.alarm.At()) }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case *step.View:
		m.asking.view = event
	case step.Call:
		switch command := event.Command.(type) {
		case Ask:
			m.asking.begin(now, event.ID, command, out)
		case NextJob:
			m.answering.worker = &event.ID
			m.answering.handOut(out)
		case Done:
			m.answering.finish(command, out)
			out.Reply(event.ID, nil)
		default:
			out.FailUnknown(event)
		}
	case step.Cancel:
		m.asking.open = slices.DeleteFunc(m.asking.open, func(q *open) bool { return q.call == event.ID })
	case step.Routed:
		m.read(now, event, out)
	case step.Tick:
		m.asking.tick(now, out)
		m.answering.expire(now)
	}
}

func (m *Machine) read(now time.Duration, in step.Routed, out *step.Output) {
	var msg querypb.Routed
	if len(in.Data) > maxMessageBytes || !wire.Decode(in.Data, &msg) || len(msg.Id) != len(ID{}) {
		return
	}
	id := ID(msg.Id)
	switch s := msg.Step.(type) {
	case *querypb.Routed_Question:
		q := Question{s.Question.GetHandler(), s.Question.GetPayload(), time.Duration(s.Question.GetTimeoutMs()) * time.Millisecond}
		m.answering.question(now, in.From, id, q, out)
	case *querypb.Routed_Challenge:
		m.asking.challenge(in.From, id, s.Challenge, out)
	case *querypb.Routed_Confirmation:
		m.answering.confirmation(now, in.From, id, s.Confirmation, out)
	case *querypb.Routed_Answer:
		m.asking.answer(now, in.From, id, wire.Encode(s.Answer), out)
	}
}

// send gives a message to the courier. The courier skips this member, so a copy for it goes
// straight back into this machine.
func send(self member.ID, msg *querypb.Routed, out *step.Output, to ...member.ID) {
	data := wire.Encode(msg)
	if slices.Contains(to, self) {
		out.Early.Tell(step.Query, step.Routed{From: self, Data: data})
	}
	if others := slices.DeleteFunc(slices.Clone(to), func(id member.ID) bool { return id == self }); len(others) > 0 {
		out.Early.Tell(step.Courier, step.SendRouted{To: others, Proto: step.Query, Data: data})
	}
}
