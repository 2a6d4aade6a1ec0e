package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// A report has at most entriesPerReport haves and as many wants, which fit in maxReportBytes.
	entriesPerReport = 256
	maxReportBytes   = 128 << 10
	// reportsPerChunk is how many neighbors are told news in the time that a chunk takes.
	reportsPerChunk = 2
)

// reporter exchanges reports with the peers.
//
// Wants and acknowledgements leave at once, and take any news along. News alone goes to one
// neighbor at a time. That saves frames, and keeps all the neighbors from asking for a new
// chunk together: the later ones hear of it when others have it too.
type reporter struct {
	*shelf
	asker  *asker
	seeder *seeder
	server *server
	// lastAt is when a neighbor was last told news alone.
	lastAt time.Duration
}

func (r *reporter) report() {
	var longest *peer
	for _, p := range r.known {
		if p.next != nil {
			r.send(p)
		}
		if len(p.news) > 0 && (longest == nil || p.toldAt < longest.toldAt) {
			longest = p
		}
	}
	if longest == nil {
		return
	}
	gap := min(max(r.asker.downlink.timeFor(max(r.asker.chunkBytes, payload.ChunkBytes))/reportsPerChunk, time.Millisecond), 50*time.Millisecond)
	if len(r.uplink.counted) == 0 {
		gap /= 4 // an idle link needs askers
	}
	if r.now >= r.lastAt+gap && r.send(longest) {
		r.lastAt = r.now
	}
	r.alarm.Set(r.lastAt + gap)
}

// send reports whether there was anything to say.
func (r *reporter) send(p *peer) bool {
	report := p.urgent()
	count := min(len(p.news), max(entriesPerReport-len(report.Haves), 0))
	for _, s := range p.news[:count] {
		if have := r.haveFor(p, s); have != nil {
			report.Haves = append(report.Haves, have)
		}
	}
	p.news, p.next = slices.Delete(p.news, 0, count), nil
	if report.Ack == 0 && len(report.Haves)+len(report.Wants) == 0 {
		return false
	}
	p.toldAt, report.Backlog = r.now, uint32(r.server.backlog().Milliseconds())
	frame := wire.Encode(&transferpb.Frame{Report: report})
	r.out.Early.Send(p.id, frame)
	r.out.Count("swarm_report_bytes_sent", len(frame))
	return true
}

// haveFor returns what p should hear of a swarm, or nil.
func (r *reporter) haveFor(p *peer, s *swarm) *transferpb.Have {
	h := s.holdingOf(p)
	asks, shown := h.asking && s.pull != nil, s.shows(h)
	if h.queued, h.asking = false, false; !asks && p.id != s.source && !shown.exceeds(h.holds) {
		return nil
	}
	have := &transferpb.Have{Name: s.wireName(asks), Asks: asks, Whole: s.whole() && !s.have.exceeds(shown)}
	if !have.Whole && s.count > 0 {
		have.Chunks = shown
	}
	return have
}

func (r *reporter) take(p *peer, report *transferpb.Report) {
	if faults := r.env.Cluster.Faults; r.uplink.acknowledge(r.now, p, report.Ack, min(faults+1, r.remote())) {
		r.uplink.setTrip(r.known, faults)
	}
	if backlog := time.Duration(report.Backlog) * time.Millisecond; backlog != p.backlog {
		p.backlog, r.asker.stale = backlog, r.asker.stale || backlog < p.backlog
	}
	for _, have := range report.Haves[:min(len(report.Haves), entriesPerReport)] {
		if name, ok := blobFrom(have.GetName().GetBlob()); ok && len(have.Chunks) <= maxChunks/8 && len(have.Name.Stream) <= len(step.Stream{}) {
			r.takeHave(p, r.swarms[name], have)
		}
	}
	for _, want := range report.Wants[:min(len(report.Wants), entriesPerReport)] {
		r.server.take(p, want)
	}
	r.wake()
}

func (r *reporter) takeHave(p *peer, s *swarm, have *transferpb.Have) {
	if s == nil {
		p.keepEarly(have)
		if have.Asks && len(p.urgent().Haves) < entriesPerReport && r.onDisk(p, have.Name) {
			p.urgent().Haves = append(p.urgent().Haves, &transferpb.Have{Name: &transferpb.Name{Blob: have.Name.Blob}, Whole: true})
		}
		return
	}
	h := s.holdingOf(p)
	s.setHolds(r.now, h, have)
	if h.asked = h.asked || have.Asks; have.Asks && s.shows(h).exceeds(h.holds) {
		s.tell(h)
	}
	if s.pull != nil {
		if withdrawn := func(q *request) bool { return q.peer == p && !h.holds.has(q.index) }; slices.ContainsFunc(s.pull.requests, withdrawn) {
			r.asker.cancel(s, withdrawn)
			r.asker.distrust(p)
		}
		r.asker.stale = true
	}
	if s.seed != nil {
		r.seeder.stale = true
	}
}

// onDisk reports whether all of a swarm that is not on the move here can be served.
func (r *reporter) onDisk(p *peer, name *transferpb.Name) bool {
	if !r.limits.Allow(r.now, p.id, payload.ChunkBytes) {
		return false
	}
	if len(name.Stream) > 0 {
		return r.read(name, 0).data != nil
	}
	return len(r.env.Store.ReadBlob(step.Blob(name.Blob), 0, 1)) > 0
}
