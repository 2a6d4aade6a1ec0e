package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/blob"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	activePerSource = 8
	reviewEvery     = 250 * time.Millisecond
	// Those who asked for a blob are told when no chunk has come for starvedAfter.
	starvedAfter   = 4 * time.Second
	longestQueued  = 30 * time.Second
	inquiredBodies = 4
	// checkedAtOnce is how many of the chunks found on disk one step verifies.
	checkedAtOnce = 32
	// Chunks are written back so many at a time, so that little is left for the end.
	flushChunks = 24

	// A damaged blob is given up after mendLife without a chunk. So many are mended,
	// or wait for it, at once. The driver reports the others again.
	mendLife = time.Minute
	maxMends = 1024
)

// inquireAfter spaces the questions to the neighbors about what they hold. Those that had it all
// long ago say so only when asked, and an answer may be lost.
var inquireAfter = timer.Backoff{First: reviewEvery, Max: 4 * time.Second}

// puller sees each pull through, from the note that asks for it to the note that it is whole.
type puller struct {
	*shelf
	asker    *asker
	follower *follower
	ranges   *rangeServer
}

// pull is the state of a swarm whose chunks are on their way here.
type pull struct {
	notify []step.Proto
	// batch names a payload's batch.
	batch step.Fetching
	// overdue says that something waits for it which others have long had.
	active, overdue bool
	// unchecked counts the last chunks, which an earlier run may have left on the disk.
	unchecked int
	// grewAt is when the pull became active or last got a chunk, and starvedAt when it last said so.
	grewAt, starvedAt time.Duration
	// It has had so many reviews, and had reviewed chunks at the last.
	reviewAt          time.Duration
	reviews, reviewed int
	inquiry           timer.Retry
	// flushed is how many chunks it had when they were last written back to the disk.
	flushed int

	requests []*request
	following
}

// mending reports whether the swarm is for a damaged blob. All those share one source, the zero ID.
func (s *swarm) mending() bool { return s.source.IsZero() }

func (u *puller) find(name step.Blob) *swarm {
	if s := u.swarms[name]; s != nil && s.pull != nil {
		return s
	}
	return nil
}

func (u *puller) begin(s *swarm) {
	s.pull = &pull{}
	u.enter(s)
	u.pulls = append(u.pulls, s)
}

func (p *pull) addAsker(proto step.Proto) {
	if !slices.Contains(p.notify, proto) {
		p.notify = append(p.notify, proto)
	}
}

func (u *puller) pullPayload(ask step.Pull) {
	s := u.find(ask.Blob)
	if s == nil {
		if blob.OnDisk(u.env.Store, ask.Blob, ask.Manifest) {
			u.out.Tell(ask.Notify, step.Pulled{Blob: ask.Blob})
			return
		}
		s = payloadSwarm(ask.Blob, ask.Source, ask.Manifest)
		s.file = ask.Blob.Partial()
		u.begin(s)
		s.pull.batch = step.Fetching{Stream: ask.Stream, Seq: ask.Seq, Size: ask.Manifest.Size}
	}
	s.pull.addAsker(ask.Notify)
	s.pull.prefer(ask.From)
	u.activate(s.source)
}

func (u *puller) pullBody(ask step.PullBody) {
	s := u.swarms[ask.Blob()]
	if s != nil && s.body != nil {
		if !s.held { // it only lingers
			u.hold(ask.Detached, ask.Source, s.body)
		}
		u.out.Early.Tell(ask.Notify, step.BodyPulled{Detached: ask.Detached, Body: s.body})
		return
	}
	if s == nil || s.pull == nil {
		s = bodySwarm(ask.Detached, ask.Source)
		u.begin(s)
		u.start(s)
	}
	if s.pull.addAsker(ask.Notify); ask.Overdue && !s.pull.overdue {
		if s.pull.overdue, u.asker.stale = true, true; s.chunks[0].holders == 0 {
			u.inquireAll(s)
		}
	}
}

// shareBody takes a body that has come by another way.
func (u *puller) shareBody(note step.ShareBody) {
	if s := u.find(note.Blob()); s != nil {
		s.pull.notify = nil
		u.store(s, chunk{blob: s.name, data: note.Body})
		u.finish(s)
	} else if s := u.swarms[note.Blob()]; s == nil || !s.held {
		u.hold(note.Detached, member.ID{}, note.Body)
	}
}

// hold serves a body that is here.
func (u *puller) hold(name step.Detached, source member.ID, body []byte) {
	s := bodySwarm(name, source)
	s.body, s.open = body, true
	s.add(0)
	u.enter(s)
	u.spread(s)
}

// mend fetches the chunks that are wrong, and writes them over the old ones.
func (u *puller) mend(damaged step.Mend) {
	if len(u.pulls) < maxMends && u.find(damaged.Blob) == nil {
		u.recent = recent{} // it may hold a damaged chunk
		u.begin(payloadSwarm(damaged.Blob, member.ID{}, damaged.Manifest))
		u.activate(member.ID{})
	}
}

// activate starts the oldest waiting payloads of source that its share allows.
func (u *puller) activate(source member.ID) {
	count := 0
	for _, s := range u.pulls {
		if s.source != source || s.manifest == nil {
			continue
		}
		if count++; count > activePerSource || s.pull.active || s.pull.unchecked > 0 {
			continue
		}
		if len(u.env.Store.ReadBlob(s.file, 0, 1)) == 0 {
			u.start(s)
			continue
		}
		s.pull.unchecked = len(s.chunks)
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: s.file}) // which claims a partial blob
		u.reviewIn(s.pull, 0)
	}
}

// check verifies some of the chunks that may be on the disk already.
func (u *puller) check(s *swarm) {
	for range min(checkedAtOnce, s.pull.unchecked) {
		index := len(s.chunks) - s.pull.unchecked
		offset := int64(index) * payload.ChunkBytes
		data := u.env.Store.ReadBlob(s.file, offset, int(min(payload.ChunkBytes, s.manifest.Size-offset)))
		if s.pull.unchecked--; s.verify(index, data) {
			s.add(index)
			u.out.Count("chunk_bytes_resumed", len(data))
		}
	}
	u.ranges.resume(s.name)
	switch u.reviewIn(s.pull, 0); {
	case s.whole():
		u.finish(s)
	case s.pull.unchecked == 0:
		u.start(s)
	}
}

func (u *puller) start(s *swarm) {
	p := s.pull
	p.active, p.grewAt, p.reviewed = true, u.now, s.count
	p.inquiry.Schedule(u.now, inquireAfter)
	u.reviewIn(p, reviewEvery)
	if s.manifest != nil && u.remote() == 0 && u.follower.followNext(s) {
		return
	}
	// The source hands its chunks only to neighbors that have asked.
	s.open = true
	if source := u.peers[s.source]; source != nil && source.neighbor && !source.rangesOnly {
		u.inquire(s, source)
		source.urgent()
	}
	if len(p.from) > 0 && u.peer(p.from[0]).rangesOnly {
		u.follower.followNext(s)
	}
	u.asker.stale = true
}

func (u *puller) review() {
	if !u.reviewAt.Rings(u.now) {
		u.alarm.Set(u.reviewAt.At())
		return
	}
	for _, s := range slices.Clone(u.pulls) {
		switch p := s.pull; {
		case p.unchecked > 0:
			u.check(s)
		case !p.active || !u.reviewAt.Reached(u.now, p.reviewAt):
		case s.mending() && u.now-p.grewAt >= mendLife:
			u.abandon(s.name)
		default:
			u.reviewPull(s)
		}
	}
	u.alarm.Set(u.reviewAt.At())
}

// reviewPull opens the swarm, if it is not open yet: no leader is taken on trust for long.
func (u *puller) reviewPull(s *swarm) {
	p, chunks := s.pull, s.count-s.pull.reviewed
	p.reviews, p.reviewed = p.reviews+1, s.count
	u.reviewIn(p, reviewEvery)
	if s.open || chunks < leastPace || p.reviews > 1 {
		s.open, u.asker.stale = true, true
		if u.lacksHolders(s) && p.inquiry.Due(u.now, inquireAfter) {
			u.inquireAll(s)
		}
	}
	if s.manifest != nil {
		u.follower.review(s, chunks)
	}
	if s.file.IsPartial() && s.count-p.flushed >= flushChunks {
		p.flushed = s.count
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobFlush, Blob: s.file})
	}
	if p.batch.Seq > 0 {
		p.batch.Have = min(int64(s.count)*payload.ChunkBytes, p.batch.Size)
		u.out.Early.Tell(step.Probe, p.batch)
	}
	if u.now-max(p.grewAt, p.starvedAt) >= starvedAfter && !u.queued(s) {
		p.starvedAt = u.now
		for _, proto := range p.notify {
			u.out.Early.Tell(proto, step.Starved{Blob: s.name, For: u.now - p.grewAt})
		}
	}
}

// queued reports whether a pull only waits for a busy link: it is on its way, or its turn is still
// to come. A source could keep that up for ever, by sending other things, so it has a limit.
func (u *puller) queued(s *swarm) bool {
	offered := slices.ContainsFunc(s.holdings, func(h *holding) bool { return h.holds.exceeds(s.have) })
	return offered && u.now-u.asker.downlink.lastAt < starvedAfter && u.now-s.pull.grewAt < longestQueued
}

// lacksHolders reports whether to ask the neighbors about a swarm. They announce a new body by
// themselves, and a source has many on their way, so only its first few are worth a question.
func (u *puller) lacksHolders(s *swarm) bool {
	if s.manifest != nil {
		return true
	}
	place := 0
	for _, other := range u.pulls[:slices.Index(u.pulls, s)] {
		if other.source == s.source {
			place++
		}
	}
	return s.chunks[0].asked == 0 && (place < inquiredBodies || s.pull.overdue || u.now-s.pull.grewAt >= starvedAfter)
}

func (u *puller) inquireAll(s *swarm) {
	for _, p := range u.known {
		if (p.neighbor || p.linked && slices.Contains(s.pull.from, p.id)) && (s.manifest != nil || !s.holdingOf(p).holds.has(0)) {
			u.inquire(s, p)
		}
	}
}

// takeChunk accepts a missing chunk from anyone: a supplier just replaced may
// turn out to be quicker than its successor.
func (u *puller) takeChunk(from *peer, s *swarm, c chunk) {
	if s == nil || s.pull == nil || !s.pull.active || c.index < 0 || c.index >= len(s.chunks) {
		return
	}
	switch {
	case s.have.has(c.index):
	case s.verify(c.index, c.data):
		u.store(s, c)
	default:
		u.out.Count("frames_rejected", 1)
		u.asker.distrust(from)
		if from.demoted = u.now + demotion; s.pull.leader == from {
			u.follower.stop(s)
			u.reviewIn(s.pull, retryPause)
		}
		u.wake()
		return
	}
	if s.pull.leader == from && c.frame != nil {
		u.follower.arrived(s, c.index)
	}
	if s.whole() {
		u.finish(s)
	}
}

func (u *puller) store(s *swarm, c chunk) {
	s.add(c.index)
	s.pull.grewAt = u.now
	if s.manifest == nil {
		s.body = c.data
	} else {
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobWrite, Blob: s.file, Offset: int64(c.index) * payload.ChunkBytes, Data: c.data})
		u.remember(c)
		u.ranges.forward(s, c)
	}
	u.asker.cancel(s, func(r *request) bool { return r.index == c.index })
	u.spread(s)
}

func (u *puller) finish(s *swarm) {
	if s.file.IsPartial() {
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobRename, Blob: s.file, To: s.name})
		s.file = s.name
	}
	if s.manifest != nil {
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobFlush, Blob: s.name})
	}
	for _, proto := range s.pull.notify {
		if s.manifest != nil {
			u.out.Tell(proto, step.Pulled{Blob: s.name})
		} else {
			u.out.Early.Tell(proto, step.BodyPulled{Detached: s.detached, Body: s.body})
		}
	}
	if s.mending() {
		u.out.Count("payloads_mended", 1)
		// This removes the blob only if retention has let go of it meanwhile.
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: s.name})
	}
	u.end(s)
	u.rest(s)
}

func (u *puller) abandon(name step.Blob) {
	s := u.swarms[name]
	if s != nil && s.body != nil {
		s.held = false
		u.rest(s)
		return
	}
	if s != nil {
		if u.remove(s); s.pull != nil {
			u.end(s)
		}
	}
	if s == nil || s.manifest != nil {
		u.recent = recent{}
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: name.Partial()})
		u.out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: name})
	}
}

// forgo ends a pull, if there is one.
func (u *puller) forgo(name step.Blob) {
	if u.find(name) != nil {
		u.abandon(name)
	}
}

func (u *puller) end(s *swarm) {
	u.follower.stop(s)
	u.asker.cancel(s, func(*request) bool { return true })
	s.pull, u.pulls = nil, slices.DeleteFunc(u.pulls, func(other *swarm) bool { return other == s })
	if s.manifest != nil {
		u.activate(s.source)
	}
}
