package pbft

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// A source keeps up to eagerInFlight requests in flight however small they
	// are, and up to maxInFlight if more waits than one can carry.
	eagerInFlight = 2
	maxInFlight   = 8
	// Detached requests take longer, since their bodies spread first. So more are in flight.
	maxDetachedInFlight = 32
	// offeredAgain is how many of those one retry offers again.
	offeredAgain = 4
	// maxWaitingCalls and maxWaitingBytes bound what waits to be signed.
	maxWaitingCalls = 1 << 14
	maxWaitingBytes = 32 << 20
)

// The ways in which a Publish fails.
var (
	ErrBusy = fmt.Errorf("too many ordered messages are waiting: at most %d calls or %d MiB",
		maxWaitingCalls, maxWaitingBytes>>20)
	ErrSkipped = errors.New("this member fell behind its neighbors' retention and skipped part of the log: " +
		"the message may have committed there")
	ErrSuperseded = errors.New("the message did not commit, because this member's stream was closed: " +
		"check that no other daemon runs with its key, and send it again")
)

// sender is the client of Castro and Liskov. It signs this member's messages into requests,
// sends them to the primary, and repeats them to all the replicas until the log has them.
type sender struct {
	*chain.Context
	consensus *consensus.Agreement
	pool      *pool
	payloads  *payloads
	bodies    *bodies
	trips     *roundTrips

	// next is the id of the next request. Its Seq is zero until a stream is chosen.
	next    chain.RequestID
	label   []byte
	waiting batch.Queue
	pacer   batch.Pacer
	// inFlight holds the signed requests that are not executed yet, in order.
	inFlight []*ownRequest
	again    timer.Retry
	// since is when the first of them began to wait. If late, the replicas have been shown it.
	since time.Duration
	late  bool
}

// ownRequest is a request in flight, with the calls behind it.
type ownRequest struct {
	*chain.Request
	calls batch.Batch
	// acks is not nil while fewer than a quorum have acknowledged its large payload.
	acks map[int][]byte
	// holders is not nil while fewer than a quorum have said that they hold its detached body.
	holders map[member.ID]bool
	// showAt is when such a request is shown to every replica, or zero.
	showAt time.Duration
}

func (s *sender) onPublish(call batch.Call) {
	var refusal error
	if s.Halted {
		refusal = ErrConflict
	} else if s.waiting.Len() >= maxWaitingCalls || s.waiting.Size().Bytes+len(call.Body) > maxWaitingBytes {
		refusal = ErrBusy
	}
	if refusal != nil {
		call.Discard(s.Out)
		s.Out.Early.Fail(call.ID, refusal)
		return
	}
	s.waiting.Add(call)
	s.Wake()
}

// onCancel withdraws a message that is not signed yet. One that is may still commit.
func (s *sender) onCancel(id step.CallID) {
	s.waiting.Cancel(id, s.Out)
	for _, r := range s.inFlight {
		r.calls.Cancel(id)
	}
}

// plan reports whether another request should be signed now, and how it is to travel. A large
// one goes alone, since replicas keep only the payload that is next in a source's order.
func (s *sender) plan() (plan batch.Plan, ready bool) {
	n, size := len(s.inFlight), s.waiting.Size()
	if s.waiting.Len() == 0 || n > 0 && (s.waiting.NextIsLarge() || s.inFlight[0].Large != nil) {
		return plan, false
	}
	if plan = s.pacer.Plan(s.Now, &s.waiting, s.Out); !s.Reached(plan.At) {
		return plan, false
	}
	if plan.Detach = plan.Detach && s.bodies.mayDetach(); plan.Detach {
		return plan, n < maxDetachedInFlight
	}
	return plan, n < eagerInFlight || n < maxInFlight && (size.Bytes >= payload.MaxBodyBytes || size.Messages >= payload.MaxMessages)
}

// submit signs what waits, and sends it on its way to the primary.
func (s *sender) submit() {
	for plan, ready := s.plan(); ready; plan, ready = s.plan() {
		if s.next.Seq == 0 {
			s.label = chain.Statement(nil, s.Env.Boot, s.Env.Rand.Uint64())
			s.next = chain.RequestID{Source: s.Env.Self, Stream: chain.StreamOf(s.Env.Self, s.label, s.Head.Seq), Since: s.Head.Seq, Seq: 1}
		}
		if len(s.inFlight) == 0 {
			s.restartClock()
		}
		// A blob's name depends on its stream, so an empty request first makes sure that this one opens.
		var calls batch.Batch
		if s.next.Seq > 1 || !s.waiting.NextIsLarge() {
			calls = s.waiting.Take(plan.Bytes)
		}
		r := s.sign(calls)
		switch s.inFlight = append(s.inFlight, r); {
		case r.Large != nil:
			s.payloads.adopt(r.Request, calls[0].Blob)
			r.acks = map[int][]byte{}
			s.offer(r)
		case plan.Detach:
			r.Detached, r.holders = true, map[member.ID]bool{}
			s.pacer.Detached(s.Now)
			s.bodies.adopt(r.Request)
			s.offerBody(r)
		default:
			s.pacer.Sent(s.Now, len(r.Body))
			s.send(r)
		}
	}
}

func (s *sender) restartClock() {
	s.since, s.late = s.Now, false
	s.Restart(&s.again)
}

func (s *sender) sign(calls batch.Batch) *ownRequest {
	r := &chain.Request{RequestID: s.next, Body: calls.Body(), Count: calls.Size().Messages, Verified: true}
	s.next.Seq++
	if len(calls) == 1 && calls[0].Large() {
		_, r.Large, _ = payload.Check(r.Body) // the caller of Publish has checked it
	}
	sum := sha256.Sum256(r.Body)
	r.Signed = &pbftpb.Request{
		Source: r.Source[:], Label: s.label, Since: r.Since, Seq: r.Seq, BodyDigest: sum[:], Credential: s.Env.Credential,
	}
	chain.SignRequest(s.Env.Identity, r.Signed)
	return &ownRequest{Request: r, calls: calls}
}

// send gives a request to the primary, unless that has already proposed it.
func (s *sender) send(r *ownRequest) {
	if r.acks != nil || r.holders != nil {
		return
	}
	s.pool.add(r.Request)
	if primary := s.consensus.Primary(); primary != s.Env.Self && s.consensus.Tip.After.Readiness(r.RequestID) != chain.Stale {
		s.SendTo(&s.Out.Early, r.Routed(), primary)
	}
}

// sendAll gives a new primary the requests in flight.
func (s *sender) sendAll() {
	s.Restart(&s.again)
	for _, r := range s.inFlight {
		s.send(r)
	}
}

// resubmit shows an overdue request to every replica, which starts their timers.
func (s *sender) resubmit() {
	if len(s.inFlight) == 0 || !s.Due(&s.again) {
		return
	}
	first := s.inFlight[0]
	if first.acks != nil {
		s.offer(first)
		return
	}
	offered := 0
	for i, r := range s.inFlight {
		if r.Detached && !s.bodies.mayDetach() {
			r.Detached, r.holders = false, nil
		}
		switch {
		case r.holders != nil && offered < offeredAgain:
			offered++
			s.offerBody(r)
		case r.holders == nil && i == 0:
			s.pool.add(r.Request)
			s.SendTo(&s.Out.Early, r.Routed(), s.Replicas()...)
		default:
			s.send(r)
		}
	}
}

// showIfLate shows the replicas a request as soon as it has taken longer than a commit should,
// which is well before resubmit does. They can then time a primary that is slow on purpose.
func (s *sender) showIfLate() {
	for _, r := range s.inFlight {
		if r.showAt > 0 && s.Reached(r.showAt) {
			r.showAt = 0
			s.SendTo(&s.Out.Early, r.Routed(), s.Replicas()...)
		}
	}
	if len(s.inFlight) == 0 || s.late || s.inFlight[0].Large != nil || s.inFlight[0].Detached || !s.Reached(s.since+minAllowance) {
		return
	}
	s.trips.pingReplicas()
	bytes := 0
	for _, r := range s.inFlight {
		bytes += len(r.Body)
	}
	if s.Faults() > 0 && s.trips.commit > 0 && s.Reached(s.since+s.trips.allowance()+s.trips.timeToSend(bytes)) {
		s.late = true
		s.SendTo(&s.Out.Early, s.inFlight[0].Routed(), s.Replicas()...)
	}
}

// offer asks every member to fetch a large request's payload, and the replicas to acknowledge it.
func (s *sender) offer(r *ownRequest) {
	chain.Announce(&s.Out.Effects, &pbftpb.Routed{Kind: &pbftpb.Routed_Offer{Offer: r.Submission()}})
	s.payloads.acknowledge(r.Blob())
}

// offerBody asks every member to pull a detached body, and the replicas to say when they hold it.
func (s *sender) offerBody(r *ownRequest) {
	chain.Announce(&s.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_DetachedOffer{DetachedOffer: r.Signed}})
	s.onBodyHeld(s.Env.Self, r.BodyName())
}

// onBodyHeld sends a detached request to the primary once a quorum holds its body.
func (s *sender) onBodyHeld(from member.ID, name step.Detached) {
	i := slices.IndexFunc(s.inFlight, func(r *ownRequest) bool { return r.holders != nil && r.BodyName() == name })
	if i < 0 || !slices.Contains(s.Replicas(), from) {
		return
	}
	r := s.inFlight[i]
	if r.holders[from] = true; len(r.holders) < s.Quorum() {
		return
	}
	if r.holders, r.showAt = nil, s.Now+chain.MinRetry+s.trips.allowance(); i == 0 {
		s.restartClock()
	}
	s.send(r)
	s.Wake()
}

// onPayloadAck sends a large request to the primary once a quorum has its payload.
func (s *sender) onPayloadAck(from member.ID, signature []byte) {
	index := slices.Index(s.Replicas(), from)
	if index < 0 || len(s.inFlight) == 0 {
		return
	}
	r := s.inFlight[0]
	if r.acks == nil || !s.Env.Cluster.Verify(from, chain.KindPayloadAck, s.AckStatement(r.Blob()), signature) {
		return
	}
	if r.acks[index] = signature; len(r.acks) < s.Quorum() {
		return
	}
	acked := *r.Request
	acked.Signed = proto.CloneOf(r.Signed)
	acked.Signed.PayloadAcks = chain.Gather(r.acks)
	r.Request, r.acks = &acked, nil
	s.Restart(&s.again)
	s.send(r)
	s.Wake()
}

// renewAcks gathers a large request's acknowledgements again, from a new epoch's replicas.
func (s *sender) renewAcks() {
	if len(s.inFlight) > 0 && s.inFlight[0].Large != nil {
		s.inFlight[0].acks = map[int][]byte{}
	}
}

// executed answers the calls behind r, if it is this member's own. Its first message is at position.
func (s *sender) executed(r *chain.Request, position uint64) {
	if len(s.inFlight) > 0 && s.inFlight[0].RequestID == r.RequestID {
		s.inFlight[0].calls.Reply(step.Published{Stream: r.Stream, Seq: r.Seq, Position: position}, &s.Out.Effects)
		s.inFlight = slices.Delete(s.inFlight, 0, 1)
		s.restartClock()
	}
}

// reviewStream gives up a stream that the log has ruled out, as after a loss of data (see
// chain.State), and queues its messages again for a new one.
func (s *sender) reviewStream() {
	first := s.next
	first.Seq -= uint64(len(s.inFlight))
	if s.next.Seq == 0 || s.Readiness(first) != chain.Stale {
		return
	}
	for _, r := range slices.Backward(s.inFlight) {
		if r.Large != nil {
			r.calls.Fail(ErrSuperseded, &s.Out.Effects)
		} else {
			s.waiting.PutBack(r.calls)
		}
	}
	s.inFlight, s.next, s.late = nil, chain.RequestID{}, false
}

// abandonSkipped fails the requests that may have committed in the gap before a snapshot.
// To sign their messages again could deliver them twice.
func (s *sender) abandonSkipped() {
	// If the log has another stream of this member's, and the present one was never seen to
	// open, then the other is from before a loss of data. The present one never did open.
	c := s.Head.After.Cursor(s.Env.Self)
	if len(s.inFlight) > 0 && s.inFlight[0].Seq == 1 && c.Seq > 0 && c.Stream != s.next.Stream {
		return
	}
	s.inFlight = slices.DeleteFunc(s.inFlight, func(r *ownRequest) bool {
		skipped := s.Readiness(r.RequestID) == chain.Stale
		if skipped {
			r.calls.Fail(ErrSkipped, &s.Out.Effects)
			s.late = false
		}
		return skipped
	})
}

func (s *sender) failCalls(err error) {
	for _, r := range s.inFlight {
		r.calls.Fail(err, &s.Out.Effects)
	}
	s.waiting.Fail(err, s.Out)
	s.inFlight, s.next, s.late = nil, chain.RequestID{}, false
}
