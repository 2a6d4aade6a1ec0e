package pbft

import (
	"bytes"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// offerPatience is how long a blob without a receipt outlives its last offer.
const offerPatience = time.Minute

// parcel is a large payload that is not delivered yet.
//
// The source offers it to everyone, each replica that has it on disk signs a
// receipt, and only a request with a quorum of receipts can be ordered. So a
// blob that cannot be had holds up nobody but its source. A replica gives one
// receipt a source, for the request that is due, and keeps the blob until the
// log has passed that request.
type parcel struct {
	*request
	name step.Blob
	// whole says that the blob is here, kept that a receipt was given for it,
	// and needed that it is committed or this member's own.
	whole, kept, needed bool
	offered             time.Duration
	// seen is how much of the blob parcelGrew last found.
	seen int64
}

func parcelKey(name step.Blob) []byte { return append([]byte{keyParcel}, name[:]...) }

func (m *Machine) receiptFor(name step.Blob) []byte { return statement(name[:], m.epoch()) }

func (m *Machine) parcel(name step.Blob) *parcel {
	for _, p := range m.parcels {
		if p.name == name {
			return p
		}
	}
	return nil
}

// offerOwn starts to collect receipts for this member's own large request.
func (m *Machine) offerOwn(f *flight) {
	p := &parcel{request: f.request, name: f.blob(), whole: true, needed: true}
	m.out.ChangeBlob(step.BlobChange{Op: step.BlobRename, Blob: f.calls[0].Blob, To: p.name})
	m.parcels = append(m.parcels, p)
	f.receipts = map[int][]byte{}
	m.offer(f)
}

func (m *Machine) offer(f *flight) {
	announce(&m.out.Effects, &pbftpb.Routed{Kind: &pbftpb.Routed_Offer{Offer: f.submission()}})
	if p := m.parcel(f.blob()); p != nil {
		m.giveReceipt(p)
	}
}

// renewReceipts starts over with a new epoch's replicas.
func (m *Machine) renewReceipts() {
	if flights := m.source.flights; len(flights) > 0 && flights[0].large != nil {
		flights[0].receipts = map[int][]byte{}
	}
}

func (m *Machine) onOffer(pb *pbftpb.Submission) {
	r := parseRequest(pb.GetRequest(), pb.GetBody())
	if r == nil || r.large == nil || m.head.after.turn(r.ticket) == spent || !m.admitted(r) || !m.authentic(r) {
		return
	}
	p := m.parcel(r.blob())
	if p == nil {
		if i := slices.IndexFunc(m.parcels, func(p *parcel) bool { return p.source == r.source }); i >= 0 {
			rival := m.parcels[i]
			if rival.kept || rival.needed || m.head.after.turn(rival.ticket) == due || m.head.after.turn(r.ticket) != due {
				return
			}
			m.dropParcels(func(p *parcel) bool { return p == rival })
		}
		if len(m.parcels) >= maxSources {
			return
		}
		p = m.pull(r)
	}
	p.offered = m.now
	m.giveReceipt(p)
	m.wake(p.offered + offerPatience)
}

func (m *Machine) pull(r *request) *parcel {
	p := &parcel{request: r, name: r.blob()}
	m.parcels = append(m.parcels, p)
	m.askTransfer(p)
	return p
}

// askTransfer prefers the neighbors nearest to the source, so that the payload
// streams outward from it.
func (m *Machine) askTransfer(p *parcel) {
	pull := step.Pull{Blob: p.name, Manifest: p.large, Source: p.source, Notify: step.PBFT}
	if source, known := m.directory.Index(p.source); known {
		hops := graph.Distances(m.directory.Links, source)
		distance := func(id member.ID) int {
			if i, known := m.directory.Index(id); known && hops[i] >= 0 {
				return hops[i]
			}
			return len(hops)
		}
		for _, n := range m.catchUp.neighbors {
			pull.From = append(pull.From, n.id)
		}
		slices.SortStableFunc(pull.From, func(a, b member.ID) int { return distance(a) - distance(b) })
	}
	m.out.Tell(step.Transfer, pull)
}

func (m *Machine) onPulled(name step.Blob) {
	p := m.parcel(name)
	switch {
	case p == nil: // it crossed with our Abandon
		m.out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: name})
	case len(m.env.Store.ReadBlob(name, p.large.Size-1, 1)) == 0: // likewise, and was asked for again
		m.askTransfer(p)
	default:
		p.whole = true
		m.advance()
		if m.parcel(name) != nil {
			m.giveReceipt(p)
		}
	}
}

func (m *Machine) giveReceipt(p *parcel) {
	if !m.isReplica() || !p.whole || m.head.after.turn(p.ticket) != due {
		return
	}
	if !p.kept {
		p.kept = true
		m.out.ChangeBlob(step.BlobChange{Op: step.BlobKeep, Blob: p.name})
		m.out.Put(parcelKey(p.name), wire.Encode(p.submission()))
	}
	receipt := &pbftpb.Routed{Kind: &pbftpb.Routed_Receipt{Receipt: &pbftpb.Receipt{
		Signature: m.env.Sign(kindReceipt, m.receiptFor(p.name)),
	}}}
	if p.source == m.env.Self {
		// Its own receipt waits for the disk like any other.
		m.out.Tell(step.PBFT, step.Routed{From: m.env.Self, Data: wire.Encode(receipt)})
	}
	m.sendRouted(&m.out.Effects, receipt, p.source)
}

func (m *Machine) onReceipt(from member.ID, signature []byte) {
	index := slices.Index(m.replicas(), from)
	if index < 0 || len(m.source.flights) == 0 {
		return
	}
	f := m.source.flights[0]
	if f.receipts == nil || !m.env.Cluster.Verify(from, kindReceipt, m.receiptFor(f.blob()), signature) {
		return
	}
	if f.receipts[index] = signature; len(f.receipts) < m.quorum() {
		return
	}
	ready := *f.request
	ready.signed = proto.CloneOf(f.signed)
	ready.signed.Receipts = gather(f.receipts)
	f.request, f.receipts = &ready, nil
	m.restart(&m.source.again)
	m.send(f)
	m.wake(m.now)
}

// gatherParcels reports whether the blobs of committed blocks are all here, and
// sends for those that are not.
func (m *Machine) gatherParcels(chain []*block) bool {
	complete := true
	for _, b := range chain {
		for _, r := range b.requests {
			if r.large == nil {
				continue
			}
			p := m.parcel(r.blob())
			if p == nil {
				// A lying source's other offer must not take up its turn to transfer.
				m.dropParcels(func(p *parcel) bool { return p.source == r.source && !p.whole && !p.needed })
				p = m.pull(r)
			}
			p.needed = true
			complete = complete && p.whole
		}
	}
	return complete
}

// awaitsParcel reports whether execution is waiting for a blob.
func (m *Machine) awaitsParcel() bool {
	return slices.ContainsFunc(m.parcels, func(p *parcel) bool { return p.needed && !p.whole })
}

// parcelGrew reports whether more of a blob that execution waits for has arrived
// since it was last asked.
func (m *Machine) parcelGrew() (grew bool) {
	for _, p := range m.parcels {
		for p.needed && !p.whole && len(m.env.Store.ReadBlob(p.name, p.seen, 1)) > 0 {
			p.seen, grew = p.seen+payload.ChunkBytes, true
		}
	}
	return grew
}

// handOver forgets a parcel whose blob the delivery log takes over.
func (m *Machine) handOver(name step.Blob) {
	m.out.Delete(parcelKey(name))
	m.parcels = slices.DeleteFunc(m.parcels, func(p *parcel) bool { return p.name == name })
}

// tidyParcels drops the blobs that the log has ruled out.
func (m *Machine) tidyParcels() {
	m.dropParcels(func(p *parcel) bool { return m.head.after.turn(p.ticket) == spent })
}

// tendParcels drops the blobs that are no longer offered, and were never promised.
func (m *Machine) tendParcels() {
	m.dropParcels(func(p *parcel) bool { return !p.kept && !p.needed && m.reached(p.offered+offerPatience) })
}

func (m *Machine) dropParcels(unwanted func(*parcel) bool) {
	m.parcels = slices.DeleteFunc(m.parcels, func(p *parcel) bool {
		if !unwanted(p) {
			return false
		}
		if p.whole {
			m.out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: p.name})
			m.out.Delete(parcelKey(p.name))
		} else {
			m.out.Tell(step.Transfer, step.Abandon{Blob: p.name})
		}
		return true
	})
}

func (m *Machine) recoverParcels() {
	m.scan(keyParcel, 0, func(key, value []byte) bool {
		var pb pbftpb.Submission
		mustBeIntact(key, wire.Decode(value, &pb))
		r := parseRequest(pb.Request, pb.Body)
		mustBeIntact(key, r != nil && r.large != nil)
		// A backup may hold the record without the blob.
		if len(m.env.Store.ReadBlob(r.blob(), r.large.Size-1, 1)) == 0 {
			m.out.Delete(bytes.Clone(key))
		} else {
			m.parcels = append(m.parcels, &parcel{request: r, name: r.blob(), whole: true, kept: true})
		}
		return true
	})
}
