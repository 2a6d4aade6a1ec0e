package broadcast

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/blob"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// Prefixes of stored keys.
const (
	keyProgress = 'p' // stream → Progress
	keyLink     = 'k' // stream → its first Batch, without the body, if that names an earlier stream
	keyFloor    = 'f' // source → boot: older streams are forgotten, and refused
	keyOwn      = 'o' // guarantee → this member's latest stream
	keyVote     = 'v' // source, boot, stream, seq → the digest that this replica signed
	keyRetired  = 'r' // source → boot: this replica signs for no older stream
	keyLosses   = 'l' // the step.Env.Losses that the retired boots allow for
)

func key(prefix byte, parts ...[]byte) []byte {
	return slices.Concat(append([][]byte{{prefix}}, parts...)...)
}

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// source is what a member keeps about one source, over all its streams.
type source struct {
	id      member.ID
	streams []*stream // those with a head, oldest boot first
	floor   uint64
	// blocked lists the streams whose first batch waits for an earlier stream.
	blocked []*stream
	// linked lists the wants whose gap waits likewise.
	linked           []*want
	heldBytes        int
	pulls, bodyPulls int
	limiter          ratelimit.Limiter

	votes   map[string][32]byte // by stored key
	retired uint64
	// This replica has voted only in streams with a boot below signedBelow.
	signedBelow uint64
	// revoked says that its batches in memory have been dropped for that.
	revoked bool
}

// stream is a member's progress through one stream.
type stream struct {
	id     step.Stream
	source *source
	// head is the last batch delivered or given up as lost.
	head uint64
	// last is the latest header delivered or, failing that, seen.
	last *slot.SignedHeader
	// term is what the stream adds to the summary that neighbors compare.
	term uint64
	// entries holds the batches beyond head, and the last few delivered.
	entries map[uint64]*entry
	tip     uint64 // the highest that has been in entries
	// unchained says that the earlier stream that this one names is lost.
	unchained bool
	// blocked says that the stream is in its source's list of that name.
	blocked bool
	// moved is when the stream last advanced or came to life.
	moved time.Duration
	// change is the number of its last change, among all of this member's streams.
	change uint64
}

// entry is one batch in memory.
type entry struct {
	header      *slot.SignedHeader
	body        []byte // nil until it arrives, and after delivery
	count       int
	certificate *broadcastpb.Certificate
	cost        int
	arrived     time.Duration

	// blob is the payload of a large batch, and senders are the first to have relayed it.
	blob    blob.Pending
	senders []member.ID
	// pulled says that the blob counts against its source's pullsPerSource. An upload does not.
	pulled bool
	// bodyPulled says that Transfer is fetching its detached body, and bodyShared that it serves that.
	bodyPulled, bodyShared bool
	// starvedAt is when Transfer last said that no chunk comes, or zero.
	starvedAt time.Duration

	bodyMark, certificateMark routing.Mark
}

func (e *entry) large() bool { return e.blob.Manifest != nil }

// complete reports whether nothing but its turn, and perhaps its chunks, is missing.
func (e *entry) complete() bool {
	return e != nil && e.body != nil && (e.header.Guarantee == step.Signed || e.certificate != nil)
}

// underWay reports whether the batch needs no repair: whatever it lacks is being pulled.
func (e *entry) underWay(now time.Duration) bool {
	return e.complete() && !e.starved(now) || e.awaitsBody() && (e.header.Guarantee == step.Signed || e.certificate != nil)
}

// starved reports whether the batch's chunks have stopped coming. Retention may have
// removed them everywhere.
func (e *entry) starved(now time.Duration) bool {
	return e.blob.Stage == blob.Pulling && e.starvedAt > 0 && now-e.starvedAt < starvedLife
}

func (m *Machine) source(id member.ID) *source {
	s := m.sources[id]
	if s == nil {
		s = &source{id: id, limiter: ratelimit.New(sourceRate, sourceBurst), votes: map[string][32]byte{}}
		m.sources[id] = s
	}
	return s
}

// stream returns the stream of a verified header, creating it if need be.
func (m *Machine) stream(now time.Duration, c *slot.SignedHeader) *stream {
	s := m.streams[c.Stream]
	if s == nil {
		s = &stream{id: c.Stream, source: m.source(c.Source), last: c}
		m.streams[s.id] = s
	}
	if s.entries == nil {
		s.entries, s.moved, m.active[s.id] = map[uint64]*entry{}, now, s
		m.upkeep.Set(now + idleLife)
	}
	return s
}

// forgotten reports whether c may belong to a stream whose progress is no longer
// known, so that delivering it could deliver it twice.
func (m *Machine) forgotten(c *slot.SignedHeader) bool {
	source := m.sources[c.Source]
	return source != nil && c.Boot < source.floor && m.head(c.Stream) == 0
}

func (m *Machine) head(id step.Stream) uint64 {
	if s := m.streams[id]; s != nil {
		return s.head
	}
	return 0
}

// setHead records progress, in memory and on disk.
func (m *Machine) setHead(now time.Duration, s *stream, head uint64, out *step.Output) {
	first := s.head == 0
	s.head, s.moved = head, now
	m.summarize(s)
	out.Put(key(keyProgress, s.id[:]), wire.Encode(&broadcastpb.Progress{Head: head, Last: s.last.Batch(nil)}))
	m.noteChange(now, s)
	m.wakeLinked(now, s)
	if first {
		s.source.adopt(s)
		m.evict(s, out)
	}
}

// keepLink stores a stream's first header beyond retention, if it names an earlier stream.
func keepLink(c *slot.SignedHeader, out *step.Output) {
	if c != nil && c.AfterSeq > 0 {
		out.Put(key(keyLink, c.Stream[:]), wire.Encode(c.Batch(nil)))
	}
}

func (s *source) adopt(added *stream) {
	i, _ := slices.BinarySearchFunc(s.streams, added.last.Boot, func(s *stream, boot uint64) int { return cmp.Compare(s.last.Boot, boot) })
	s.streams = slices.Insert(s.streams, i, added)
}

// evict forgets the oldest stream but spare, if its source has too many.
func (m *Machine) evict(spare *stream, out *step.Output) {
	source := spare.source
	if len(source.streams) <= streamsPerSource {
		return
	}
	i := slices.IndexFunc(source.streams, func(s *stream) bool { return s != spare })
	oldest := source.streams[i]
	source.streams = slices.Delete(source.streams, i, i+1)
	source.floor = max(source.floor, oldest.last.Boot+1)
	oldest.head = 0
	m.summarize(oldest)
	m.deactivate(oldest, out)
	out.Delete(key(keyProgress, oldest.id[:]))
	out.Delete(key(keyLink, oldest.id[:]))
	out.Put(key(keyFloor, source.id[:]), number(source.floor))
}

// summarize brings the stream's term in the summary up to date.
func (m *Machine) summarize(s *stream) {
	m.summary ^= s.term
	if s.term = 0; s.head > 0 {
		s.term = (binary.BigEndian.Uint64(s.id[:]) | 1) * (s.head + shortDigest(s.last))
	}
	m.summary ^= s.term
}

func shortDigest(c *slot.SignedHeader) uint64 { return binary.BigEndian.Uint64(c.Digest[:]) }

func (m *Machine) load() {
	m.scan(keyProgress, func(_, value []byte) {
		var progress broadcastpb.Progress
		if !wire.Decode(value, &progress) {
			return
		}
		if last := slot.Read(progress.Last); last != nil {
			s := &stream{id: last.Stream, source: m.source(last.Source), head: progress.Head, last: last}
			m.streams[s.id] = s
			s.source.adopt(s)
			m.summarize(s)
		}
	})
	owner := func(key []byte) *source { return m.source(member.ID(key[1:])) }
	m.scan(keyFloor, func(key, value []byte) { owner(key).floor = binary.BigEndian.Uint64(value) })
	m.scan(keyRetired, func(key, value []byte) { owner(key).retired = binary.BigEndian.Uint64(value) })
	m.scan(keyVote, func(key, value []byte) { owner(key).votes[string(key)] = [32]byte(value) })
}

func (m *Machine) scan(prefix byte, visit func(key, value []byte)) {
	m.env.Store.Scan([]byte{prefix}, []byte{prefix + 1}, func(key, value []byte) bool {
		visit(key, value)
		return true
	})
}

func sortedStreams[V any](byID map[step.Stream]V) []step.Stream {
	return slices.SortedFunc(maps.Keys(byID), func(a, b step.Stream) int { return bytes.Compare(a[:], b[:]) })
}
