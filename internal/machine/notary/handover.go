package notary

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

const (
	// pageTime is how long a page may take.
	pageTime = 2 * time.Second
	// lateTime is how long a replica waits for the other sources, once it has enough.
	lateTime = time.Second
)

// fetchBackoff spaces the rounds of fetches.
var fetchBackoff = timer.Backoff{First: 100 * time.Millisecond, Max: 8 * time.Second}

// Handover brings a replica the locks that it needs before it may vote. The quorums of two epochs
// need not have a member in common, so a new epoch's replicas first fetch the locks that the last
// epoch's hold. A replica that has lost its data does the same.
//
// Say that R1 to R4 are replaced by R5 to R8, and that a key was committed by R1, R2 and R3. R5
// fetches from any three of the old four. At least two of those hold the lock, and at most one of
// them lies, so R5 gets it. An old replica counts only once it has reached the new epoch, since it
// could otherwise still lock a value after R5 has asked.
type Handover struct {
	env      step.Env
	registry *Registry
	// valid checks a lock, and the proposal in it.
	valid    func(*pb.Lock) bool
	stored   *pb.StoredCoverage
	replicas step.Replicas

	// sources is nil unless locks are being fetched.
	sources map[member.ID]*source
	// round is the next round of fetches.
	round timer.Retry
	// lateAt is when the replica stops waiting for more sources than it needs.
	lateAt time.Duration
}

type source struct {
	// fetched is the coverage for which all of its locks are here, or nil.
	fetched *pb.Coverage
	// The page that is awaited, and the coverage that the first one came with.
	request  uint64
	after    []byte
	deadline time.Duration
	first    *pb.Coverage
}

// NewHandover reads the replica's coverage from its store. inherited says that the store has been
// in use before: if it has no coverage, it then comes from a release without these votes.
func NewHandover(env step.Env, registry *Registry, valid func(*pb.Lock) bool, inherited bool, out *step.Output) *Handover {
	h := &Handover{env: env, registry: registry, valid: valid, stored: &pb.StoredCoverage{}}
	value, found := env.Store.Get([]byte{KeyCoverage})
	if wire.Decode(value, h.stored); !found || h.stored.Losses != env.Losses {
		lost := env.Losses > 0
		h.stored = &pb.StoredCoverage{Coverage: &pb.Coverage{Inherited: inherited && !lost}, Losses: env.Losses, Lost: lost}
		h.store(out)
	}
	return h
}

func (h *Handover) store(out *step.Output) { out.Put([]byte{KeyCoverage}, wire.Encode(h.stored)) }

// Deadline is when Tick is next due. A nil Handover, as before the member's start, has none.
func (h *Handover) Deadline() time.Duration {
	if h == nil || h.sources == nil {
		return step.Never
	}
	return h.round.At
}

// Voting reports whether this member is a replica that may vote in epoch.
func (h *Handover) Voting(epoch uint64) bool {
	return epoch < uint64(len(h.replicas.Sets)) && epoch == h.epoch() && h.serves(epoch) && !h.Waiting()
}

// Waiting reports whether this member is a replica that lacks locks.
func (h *Handover) Waiting() bool {
	return len(h.replicas.Sets) > 0 && h.serves(h.epoch()) && (h.replicas.Behind || h.stored.Lost || h.stored.Coverage.Level <= h.epoch())
}

func (h *Handover) epoch() uint64 { return uint64(len(h.replicas.Sets) - 1) }

func (h *Handover) serves(epoch uint64) bool {
	return slices.Contains(h.replicas.Sets[epoch], h.env.Self)
}

// SetReplicas starts the fetches that a new epoch calls for. certifying says that the
// replicas may have voted in the epoch before.
func (h *Handover) SetReplicas(now time.Duration, replicas step.Replicas, certifying bool, out *step.Output) {
	h.replicas, h.sources = replicas, nil
	if own := h.stored.Coverage; own.Epoch != h.epoch() {
		own.Epoch, own.Inherited = h.epoch(), own.Inherited && !certifying
		h.store(out)
	}
	if !replicas.Behind && h.needed() {
		h.sources, h.round, h.lateAt = map[member.ID]*source{}, timer.Retry{At: now}, step.Never
		for _, set := range replicas.Sets[max(h.stored.Coverage.Level, 1)-1:] {
			for _, id := range set {
				h.sources[id] = &source{}
			}
		}
		delete(h.sources, h.env.Self)
	}
}

// needed reports whether there are locks left to fetch. That may be so for a former replica too,
// since its successors may need to fetch them from it.
func (h *Handover) needed() bool {
	for epoch := h.stored.Coverage.Level; epoch <= h.epoch(); epoch++ {
		if h.serves(epoch) {
			return true
		}
	}
	return h.Waiting()
}

// Resume gives up on the locks that are missing, on the operator's word.
func (h *Handover) Resume(out *step.Output) {
	h.stored.Coverage.Level, h.stored.Coverage.Inherited, h.stored.Lost = h.epoch()+1, false, false
	h.sources = nil
	h.store(out)
}

// Tick asks each source whose coverage may have changed.
func (h *Handover) Tick(now time.Duration, view *step.View, out *step.Output) {
	if h.conclude(now, view, out); h.sources == nil {
		return
	}
	h.round.Schedule(now, fetchBackoff)
	if h.lateAt > now {
		h.round.At = min(h.round.At, h.lateAt)
	}
	for _, id := range member.Sorted(h.sources) {
		if s := h.sources[id]; (s.first == nil || now >= s.deadline) && !view.IsRevoked(id) {
			if s.first = nil; now >= s.deadline {
				s.request, s.deadline = h.env.Rand.Uint64(), now+pageTime
			}
			s.after = nil
			send(id, &pb.Fetch{Request: s.request, Known: s.fetched}, out)
		}
	}
}

func send(to member.ID, fetch *pb.Fetch, out *step.Output) {
	out.Send(to, wire.Encode(&pb.Frame{Kind: &pb.Frame_Fetch{Fetch: fetch}}))
}

// Serve returns the page that another replica asks for, or nil.
func (h *Handover) Serve(fetch *pb.Fetch) *pb.Locks {
	if len(h.replicas.Sets) == 0 || fetch.Known != nil && proto.Equal(fetch.Known, h.stored.Coverage) {
		return nil
	}
	return &pb.Locks{Request: fetch.Request, Coverage: h.stored.Coverage, Locks: h.registry.page(fetch.After)}
}

// Take adopts a page of locks, and asks for the next.
func (h *Handover) Take(now time.Duration, from member.ID, page *pb.Locks, view *step.View, out *step.Output) {
	s := h.sources[from]
	if s == nil || s.request != page.Request || s.deadline == 0 || page.Coverage == nil || len(page.Locks) > pageLocks {
		return
	}
	if s.first == nil {
		s.first = page.Coverage
	}
	// A source whose level has dropped has lost its data since the first page.
	sound := page.Coverage.Level >= s.first.Level
	for _, lock := range page.Locks {
		c, ok := ClaimOf(lock.GetPrepared().GetBallot())
		if sound = sound && ok && bytes.Compare(c.Subject[:], s.after) > 0; !sound {
			break
		}
		// Skip a lock from an epoch that this replica has covered already. It has all that was
		// decided then, and that epoch's replicas could since have signed anything.
		s.after, sound = c.Subject[:], lock.Prepared.Ballot.Epoch+1 < h.stored.Coverage.Level || h.registry.adopt(lock, h.valid, out)
	}
	switch {
	case !sound:
		*s = source{fetched: s.fetched}
	case len(page.Locks) == 0:
		*s = source{fetched: s.first}
		h.conclude(now, view, out)
	default:
		s.request, s.deadline = h.env.Rand.Uint64(), now+pageTime
		send(from, &pb.Fetch{Request: s.request, After: s.after}, out)
	}
}

// conclude raises the replica's level as far as the sources allow.
func (h *Handover) conclude(now time.Duration, view *step.View, out *step.Output) {
	own, level := h.stored.Coverage, h.level()
	restored := h.stored.Lost && h.count(h.epoch(), func(*pb.Coverage) bool { return true }) >= toRestore(len(h.replicas.Sets[h.epoch()]))
	if level == own.Level && !restored {
		return
	}
	// There are enough sources. Wait a moment for the other live ones all the same: their locks
	// keep the handover safe even if more replicas lie than the epoch tolerates.
	h.lateAt = min(h.lateAt, now+lateTime)
	for id, s := range h.sources {
		if known := view.Lookup(id); s.fetched == nil && known != nil && known.Live && !known.Legacy && now < h.lateAt {
			h.round.At = min(h.round.At, h.lateAt)
			return
		}
	}
	own.Level, own.Inherited = level, own.Inherited && level <= h.epoch()
	h.stored.Lost = h.stored.Lost && (!restored || level <= h.epoch())
	if h.store(out); !h.needed() {
		h.sources = nil
		out.Log(slog.LevelDebug, "holds the ledger's locks", "epoch", h.epoch())
	}
}

// count counts the other replicas of an epoch whose locks are here, and whose coverage matches.
func (h *Handover) count(epoch uint64, match func(*pb.Coverage) bool) (n int) {
	for _, id := range h.replicas.Sets[epoch] {
		if s := h.sources[id]; s != nil && s.fetched != nil && match(s.fetched) {
			n++
		}
	}
	return n
}

// level returns one more than the last epoch in which this replica could vote with the locks that
// it has fetched.
func (h *Handover) level() uint64 {
	own := h.stored.Coverage
	level := own.Level
	self := func(epoch uint64, qualifies bool) int {
		if qualifies && h.serves(epoch) {
			return 1
		}
		return 0
	}
	for epoch := level; epoch <= h.epoch(); epoch++ {
		replicas := len(h.replicas.Sets[epoch])
		ready := h.count(epoch, func(s *pb.Coverage) bool { return s.Level > epoch })
		switch {
		case epoch == 0 && !h.stored.Lost && h.serves(0): // nothing came before
		case ready > member.Tolerated(replicas): // an honest replica of this epoch had all the locks
		case h.stored.Lost && h.serves(epoch) && ready >= toRestore(replicas):
		case epoch > 0 && h.count(epoch-1, func(s *pb.Coverage) bool { return s.Level >= epoch && s.Epoch >= epoch })+
			self(epoch-1, level >= epoch) >= toMeetAQuorum(len(h.replicas.Sets[epoch-1])):
		case epoch == h.epoch() && h.count(epoch, func(s *pb.Coverage) bool { return s.Inherited || s.Level > epoch })+
			self(epoch, own.Inherited) >= member.Quorum(replicas): // the cluster was upgraded in this epoch
		default:
			continue
		}
		level = epoch + 1
	}
	return level
}

// toMeetAQuorum is how many of r replicas it takes to be sure that they include an honest member of
// any quorum.
func toMeetAQuorum(r int) int { return r - member.Quorum(r) + member.Tolerated(r) + 1 }

// toRestore is how many others it takes for a replica that has lost its data. A sole replica
// has nobody to ask, and goes by what the holders show it.
func toRestore(r int) int { return min(toMeetAQuorum(r), r-1) }
