package pbft

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// A source may have so many offered bodies here, of so many bytes. All together take up to
	// maxPoolBytes, besides each source's next one.
	bodiesPerSource    = 2 * maxDetachedInFlight
	bodyBytesPerSource = maxDetachedInFlight * payload.MaxBodyBytes

	// A replica that has failed to pull a body for askWholeAfter asks one that has it. It is sent
	// wantedRate bytes of such bodies a second.
	askWholeAfter = 700 * time.Millisecond
	wantedRate    = chain.MaxBlockBytes
)

// bodies holds the detached bodies of the requests that are not executed yet.
//
// As in Narwhal, a loaded source spreads a request's body before the request is ordered. It offers
// the signed request to every member, and each pulls the body through Transfer. Replicas tell the
// source when they have it. Once a quorum has, the source submits the request, and the primary
// proposes it by its digest. So a body crosses each member's link once, and a retry costs a header.
//
// No replica takes anybody's word for a body: it pools a request, or accepts a block, only once it
// has the bodies itself (parking.go). Consensus therefore never meets a block without them.
type bodies struct {
	*chain.Context
	pool *pool

	list   []*detachedBody
	byName map[step.Detached]*detachedBody
	wanted *ratelimit.PerPeer
	// upgraded is one more than the last epoch whose replicas were all seen to know detached bodies.
	upgraded uint64
}

// detachedBody is a request whose Body is nil until it has been pulled.
type detachedBody struct {
	*chain.Request
	// offered is when its source last offered or submitted it, or zero.
	offered time.Duration
	// submitted says that it is to be pooled, and needed that a parked block names it.
	submitted, needed bool
	// hurried is when it was first submitted or needed while it was missing, or zero.
	hurried time.Duration
}

func refOf(name step.Detached) *pbftpb.BodyRef {
	return &pbftpb.BodyRef{Stream: name.Stream[:], Seq: name.Seq, Digest: name.Digest[:]}
}

func nameOf(ref *pbftpb.BodyRef) (name step.Detached) {
	copy(name.Stream[:], ref.GetStream())
	copy(name.Digest[:], ref.GetDigest())
	name.Seq = ref.GetSeq()
	return name
}

// mayDetach reports whether every replica can vote on a block without its bodies. Once true, that
// holds for the epoch, or a liar could switch it off.
func (bs *bodies) mayDetach() bool {
	if !slices.ContainsFunc(bs.Replicas(), func(id member.ID) bool { return bs.Directory.Lookup(id) == nil || bs.RangesOnly(id) }) {
		bs.upgraded = bs.Epoch() + 1
	}
	return bs.upgraded > bs.Epoch()
}

func (bs *bodies) add(r *chain.Request) *detachedBody {
	b := &detachedBody{Request: r}
	bs.list, bs.byName[r.BodyName()] = append(bs.list, b), b
	return b
}

func (bs *bodies) pull(r *chain.Request, overdue bool) {
	bs.Out.Early.Tell(step.Transfer, step.PullBody{Detached: r.BodyName(), Source: r.Source, Notify: step.PBFT, Overdue: overdue})
}

// hurry tells Transfer that the log waits for a body.
func (bs *bodies) hurry(b *detachedBody) {
	if b.Body == nil && b.hurried == 0 {
		b.hurried = max(bs.Now, 1)
		bs.pull(b.Request, true)
	}
}

// adopt takes this member's own request, and has Transfer hand its body out.
func (bs *bodies) adopt(r *chain.Request) {
	b := bs.byName[r.BodyName()] // a lying primary may have guessed it
	if b == nil {
		b = bs.add(r)
	}
	b.Request, b.offered = r, step.Never-offerLife
	bs.Out.Early.Tell(step.Transfer, step.ShareBody{Detached: r.BodyName(), Body: r.Body, Notify: step.PBFT})
}

// need returns the body that a parked block names, or pulls it and returns nil.
func (bs *bodies) need(r *chain.Request) []byte {
	b := bs.byName[r.BodyName()]
	if b == nil {
		b = bs.add(r)
	}
	b.needed = true
	bs.hurry(b)
	return b.Body
}

// held sums the offered bodies of a source, and the bytes of all.
func (bs *bodies) held(source member.ID) (count, bytes, inAll int) {
	for _, b := range bs.list {
		if inAll += len(b.Body); b.Source == source && b.offered > 0 {
			count, bytes = count+1, bytes+len(b.Body)
		}
	}
	return count, bytes, inAll
}

// note returns the entry for a request that its source has signed, or nil if there is no room.
func (bs *bodies) note(r *chain.Request) *detachedBody {
	b := bs.byName[r.BodyName()]
	if b == nil || b.offered == 0 {
		if count, _, _ := bs.held(r.Source); count >= bodiesPerSource || !bs.Admitted(r) || !bs.Orderable(r) {
			return nil
		}
		if b == nil {
			b = bs.add(r)
			bs.pull(r, false)
		}
		b.Signed, b.Verified = r.Signed, true // a block may have named it with another signature
	}
	b.offered = max(b.offered, bs.Now, 1)
	bs.Alarm.Set(bs.Now + offerLife)
	return b
}

func (bs *bodies) onOffer(from member.ID, pb *pbftpb.Request) {
	r := chain.ParseBareRequest(pb)
	if r == nil || from != r.Source && !slices.Contains(bs.Replicas(), from) || bs.Readiness(r.RequestID) == chain.Stale {
		return
	}
	// A member that is far behind needs its link for earlier bodies.
	if c := bs.Head.After.Cursor(r.Source); r.Seq > bodiesPerSource && (r.Stream != c.Stream || r.Seq > c.Seq+bodiesPerSource) {
		return
	}
	if b := bs.note(r); b != nil && b.Body != nil {
		bs.acknowledge(b)
	}
}

func (bs *bodies) acknowledge(b *detachedBody) {
	if bs.IsReplica() && b.offered > 0 {
		bs.SendTo(&bs.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_BodyHeld{BodyHeld: refOf(b.BodyName())}}, b.Source)
	}
}

// onSubmission pools a request as soon as its body is here. If a backup keeps forwarding it,
// its source may be keeping the body from the primary, so that backup is asked.
func (bs *bodies) onSubmission(from member.ID, r *chain.Request) {
	if !bs.pool.wants(r.RequestID) {
		return
	}
	unheardOf, forwarded := bs.byName[r.BodyName()] == nil, from != r.Source && slices.Contains(bs.Replicas(), from)
	b := bs.note(r)
	if b != nil && unheardOf && forwarded { // then the members in between are not pulling it either
		chain.Announce(&bs.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_DetachedOffer{DetachedOffer: r.Signed}})
	}
	if b != nil {
		b.submitted = true
		bs.hurry(b)
		bs.submit(b)
	}
	if forwarded && (b == nil || b.Body == nil && bs.Now-b.hurried >= askWholeAfter) {
		bs.ask(from, r)
	}
}

func (bs *bodies) submit(b *detachedBody) {
	if b.submitted && b.Body != nil && b.Large == nil {
		bs.pool.add(b.Request)
	}
}

// ask asks a replica for a body that it must have.
func (bs *bodies) ask(replica member.ID, r *chain.Request) {
	bs.SendTo(&bs.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_BodyWanted{BodyWanted: refOf(r.BodyName())}}, replica)
}

func (bs *bodies) onWanted(from member.ID, ref *pbftpb.BodyRef) {
	name := nameOf(ref)
	r := bs.pool.find(name)
	if b := bs.byName[name]; r == nil && b != nil && b.Body != nil {
		r = b.Request
	}
	if r != nil && slices.Contains(bs.Replicas(), from) && bs.wanted.Allow(bs.Now, from, len(r.Body)) {
		bs.SendTo(&bs.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Submission{Submission: r.Submission()}}, from)
		bs.Out.Count("pbft_bodies_sent_whole", 1)
	}
}

// take stores a body that was pulled or sent, and reports whether it was awaited.
func (bs *bodies) take(name step.Detached, body []byte) bool {
	b := bs.byName[name]
	if b == nil || b.Body != nil {
		return false
	}
	r := chain.ParseRequest(b.Signed, body)
	if r == nil {
		return false
	}
	if _, bytes, inAll := bs.held(r.Source); !b.needed &&
		(bytes+len(body) > bodyBytesPerSource || inAll >= maxPoolBytes && bs.Readiness(r.RequestID) != chain.Ready) {
		bs.drop(func(other *detachedBody) bool { return other == b })
		return false
	}
	r.Verified, r.Detached = b.Verified, true
	b.Request = r
	bs.acknowledge(b)
	bs.submit(b)
	return true
}

// takeSent is take for a body that came with its request.
func (bs *bodies) takeSent(pb *pbftpb.Submission) bool {
	r := chain.ParseBareRequest(pb.GetRequest())
	if r == nil || !bs.take(r.BodyName(), pb.Body) {
		return false
	}
	bs.Out.Early.Tell(step.Transfer, step.ShareBody{Detached: r.BodyName(), Body: pb.Body})
	return true
}

// encode returns a block for a pre-prepare, without the bodies that are detached.
func (bs *bodies) encode(block *chain.Block) *pbftpb.Block {
	pb := block.Encode()
	for i, r := range block.Requests {
		if b := bs.byName[r.BodyName()]; b != nil && b.Body != nil && bs.mayDetach() {
			pb.Bodies[i] = nil
		}
	}
	return pb
}

// tidy drops the bodies that the log has passed, and those that nobody offers or needs.
func (bs *bodies) tidy() {
	bs.drop(func(b *detachedBody) bool {
		return !b.needed && (bs.Readiness(b.RequestID) == chain.Stale || b.offered == 0 || bs.Reached(b.offered+offerLife))
	})
}

func (bs *bodies) drop(unwanted func(*detachedBody) bool) {
	bs.list = slices.DeleteFunc(bs.list, func(b *detachedBody) bool {
		if !unwanted(b) {
			return false
		}
		delete(bs.byName, b.BodyName())
		bs.Out.Early.Tell(step.Transfer, step.Abandon{Blob: b.BodyName().Blob()})
		return true
	})
}
