package pbft

import (
	"bytes"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/blob"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// offerLife is how long a payload that this member has not acknowledged outlives its last offer.
const offerLife = time.Minute

// starvedLife outlasts the pause between two of Transfer's notes that a payload is starved.
const starvedLife = 6 * time.Second

// payloads holds the large payloads that are not delivered yet.
//
// The source offers one to every member, and each fetches it. A replica that has it on disk
// signs an acknowledgement, and a request can be ordered only with a quorum of those. So a
// payload that nobody can get holds up no one but its source. A replica acknowledges one payload
// for each source, that of its next request, and keeps it until the log has passed that request.
type payloads struct {
	*chain.Context
	consensus *consensus.Agreement
	neighbors *neighbors
	list      []*pendingPayload
}

// pendingPayload is a large request's payload. It is blob.Kept once acknowledged.
type pendingPayload struct {
	blob.Pending
	request *chain.Request
	// needed says that the request is committed, or this member's own.
	needed  bool
	offered time.Duration
	// starvedAt is when Transfer last said that no chunk comes, or zero.
	starvedAt time.Duration
}

// optional reports whether the member is free to drop the payload.
func (p *pendingPayload) optional() bool { return p.Stage != blob.Kept && !p.needed }

// missing reports whether execution waits for the payload.
func (p *pendingPayload) missing() bool { return p.needed && !p.Here() }

func payloadKey(name step.Blob) []byte { return append([]byte{chain.KeyPayload}, name[:]...) }

func (ps *payloads) find(name step.Blob) *pendingPayload {
	for _, p := range ps.list {
		if p.Name == name {
			return p
		}
	}
	return nil
}

func (ps *payloads) add(r *chain.Request) *pendingPayload {
	p := &pendingPayload{Pending: blob.Pending{Name: r.Blob(), Manifest: r.Large}, request: r}
	ps.list = append(ps.list, p)
	return p
}

// adopt takes the upload behind this member's own request.
func (ps *payloads) adopt(r *chain.Request, upload step.Blob) {
	p := ps.add(r)
	p.Adopt(upload, ps.Out)
	p.needed = true
}

func (ps *payloads) onOffer(pb *pbftpb.Submission) {
	r := chain.ParseRequest(pb.GetRequest(), pb.GetBody())
	if r == nil || r.Large == nil || ps.Readiness(r.RequestID) == chain.Stale || !ps.Admitted(r) || !ps.Authentic(r) {
		return
	}
	p := ps.find(r.Blob())
	if p == nil {
		if !ps.makeRoom(r) {
			return
		}
		p = ps.add(r)
		ps.pull(p)
	}
	p.offered = ps.Now
	ps.acknowledge(p.Name)
	ps.Alarm.Set(p.offered + offerLife)
}

// makeRoom reports whether r's payload may be fetched. Each source has room for one, and a
// request that is ready takes it from one that is not.
func (ps *payloads) makeRoom(r *chain.Request) bool {
	if i := slices.IndexFunc(ps.list, func(p *pendingPayload) bool { return p.request.Source == r.Source }); i >= 0 {
		rival := ps.list[i]
		if !rival.optional() || ps.Readiness(rival.request.RequestID) == chain.Ready || ps.Readiness(r.RequestID) != chain.Ready {
			return false
		}
		ps.drop(func(p *pendingPayload) bool { return p == rival })
	}
	return len(ps.list) < chain.MaxSources
}

// pull prefers the neighbors nearest to the source, so that the payload streams outward from it.
func (ps *payloads) pull(p *pendingPayload) {
	var from []member.ID
	if source, known := ps.Directory.Index(p.request.Source); known {
		hops := graph.Distances(ps.Directory.Links, source)
		distance := func(id member.ID) int {
			if i, known := ps.Directory.Index(id); known && hops[i] >= 0 {
				return hops[i]
			}
			return len(hops)
		}
		from = slices.Clone(ps.neighbors.overlay.IDs)
		slices.SortStableFunc(from, func(a, b member.ID) int { return distance(a) - distance(b) })
	}
	r := p.request
	p.Pull(step.Pull{Source: r.Source, From: from, Notify: step.PBFT, Stream: r.Stream, Seq: r.Seq}, &ps.Out.Effects)
}

func (ps *payloads) onPulled(name step.Blob) {
	switch p := ps.find(name); {
	case p == nil: // the note crossed with an Abandon
		ps.Out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: name})
	case !blob.OnDisk(ps.Env.Store, name, p.Manifest): // likewise, and the payload was then offered again
		ps.pull(p)
	default:
		p.Arrived()
		ps.consensus.Advance()
		ps.acknowledge(name)
	}
}

// acknowledge promises the source that this replica keeps a payload, if it has it and its
// request is the source's next. The promise leaves once the payload is durable.
func (ps *payloads) acknowledge(name step.Blob) {
	p := ps.find(name)
	if p == nil || !ps.IsReplica() || !p.Here() || ps.Readiness(p.request.RequestID) != chain.Ready {
		return
	}
	if p.Stage != blob.Kept {
		p.Keep(ps.Out)
		ps.Out.Put(payloadKey(name), wire.Encode(p.request.Submission()))
	}
	ack := &pbftpb.Routed{Kind: &pbftpb.Routed_PayloadAck{PayloadAck: &pbftpb.PayloadAck{
		Signature: ps.Env.Sign(chain.KindPayloadAck, ps.AckStatement(name)),
	}}}
	if p.request.Source == ps.Env.Self {
		ps.Out.Tell(step.PBFT, step.Routed{From: ps.Env.Self, Data: wire.Encode(ack)})
	}
	ps.SendTo(&ps.Out.Effects, ack, p.request.Source)
}

// gather reports whether the payloads of committed blocks are all here, and pulls those that are not.
func (ps *payloads) gather(run []*chain.Block) bool {
	complete := true
	for _, b := range run {
		for _, r := range b.Requests {
			if r.Large == nil {
				continue
			}
			p := ps.find(r.Blob())
			if p == nil {
				// Another offer from a lying source must not use up its share of Transfer.
				ps.drop(func(p *pendingPayload) bool { return p.request.Source == r.Source && !p.Here() && !p.needed })
				p = ps.add(r)
				ps.pull(p)
			}
			p.needed = true
			complete = complete && p.Here()
		}
	}
	return complete
}

// awaited reports whether execution is waiting for a payload.
func (ps *payloads) awaited() bool { return slices.ContainsFunc(ps.list, (*pendingPayload).missing) }

func (ps *payloads) onStarved(name step.Blob) {
	if p := ps.find(name); p != nil {
		p.starvedAt = ps.Now
	}
}

// growing reports whether chunks of an awaited payload are arriving.
func (ps *payloads) growing() bool {
	return slices.ContainsFunc(ps.list, func(p *pendingPayload) bool {
		return p.missing() && (p.starvedAt == 0 || ps.Now-p.starvedAt > starvedLife)
	})
}

// handOver forgets a payload that the delivery log takes over.
func (ps *payloads) handOver(name step.Blob) {
	ps.Out.Delete(payloadKey(name))
	ps.list = slices.DeleteFunc(ps.list, func(p *pendingPayload) bool { return p.Name == name })
}

// tidy drops the payloads that the log has ruled out.
func (ps *payloads) tidy() {
	ps.drop(func(p *pendingPayload) bool { return ps.Readiness(p.request.RequestID) == chain.Stale })
}

// expire drops those that are no longer offered, and were never acknowledged.
func (ps *payloads) expire() {
	ps.drop(func(p *pendingPayload) bool { return p.optional() && ps.Reached(p.offered+offerLife) })
}

func (ps *payloads) drop(unwanted func(*pendingPayload) bool) {
	ps.list = slices.DeleteFunc(ps.list, func(p *pendingPayload) bool {
		if !unwanted(p) {
			return false
		}
		if p.Here() {
			ps.Out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: p.Name})
			ps.Out.Delete(payloadKey(p.Name))
		} else {
			p.Abandon(&ps.Out.Effects)
		}
		return true
	})
}

// recover finds the acknowledged payloads again, at the start.
func (ps *payloads) recover() {
	ps.Scan(chain.KeyPayload, 0, func(key, value []byte) bool {
		var pb pbftpb.Submission
		chain.MustBeIntact(key, wire.Decode(value, &pb))
		r := chain.ParseRequest(pb.Request, pb.Body)
		chain.MustBeIntact(key, r != nil && r.Large != nil)
		if blob.OnDisk(ps.Env.Store, r.Blob(), r.Large) {
			ps.add(r).Stage = blob.Kept
		} else { // a backup may hold the record without the blob
			ps.Out.Delete(bytes.Clone(key))
		}
		return true
	})
}
