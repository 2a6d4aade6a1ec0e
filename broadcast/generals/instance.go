package generals

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
)

// instance is one agreement that is not decided here yet. It waits at the start barrier, and then
// runs the rounds. A replica is named by its index in replicas.
type instance struct {
	name
	opener   member.ID
	replicas []member.ID
	self     int
	peers    []peer // this replica too
	closed   bool

	// What the user asked for.
	calls  []step.CallID
	value  string
	called time.Duration
	wait   time.Duration

	heard, nextBarrier time.Duration
	// interrupted says that the rounds began here before a restart. Running them
	// again could decide differently, so all that is left is to ask the others.
	interrupted bool

	protocol protocol // nil until the rounds begin
	began    time.Duration
	round    int
	missed   bool
}

// peer is what one replica has said, all of it under the same terms.
type peer struct {
	terms terms
	// presentUntil is how long it counts as being at the barrier, unless it says so again.
	presentUntil time.Duration
	// underWayUntil is how long its word that the rounds have begun counts.
	underWayUntil time.Duration
	ready         bool
	reports       map[int][]string // by round
	silent, late  bool
	outcome       [sha256.Size]byte // a digest, or zero
}

func (in *instance) running() bool { return in.protocol != nil }

func (in *instance) own() *peer { return &in.peers[in.self] }

func (in *instance) deadline() time.Duration {
	if in.running() {
		return in.began + time.Duration(in.round)*in.own().terms.round
	}
	return in.nextBarrier
}

// where lists the replicas for which something holds.
func (in *instance) where(holds func(peer) bool) (ids []member.ID) {
	for i, p := range in.peers {
		if holds(p) {
			ids = append(ids, in.replicas[i])
		}
	}
	return ids
}

func (in *instance) tellOthers(msg *generalspb.Routed, out *step.Output) {
	in.tell(slices.Delete(slices.Clone(in.replicas), in.self, in.self+1), msg, out)
}

func (in *instance) tell(to []member.ID, msg *generalspb.Routed, out *step.Output) {
	t := in.own().terms
	msg.Terms = &generalspb.Terms{
		Faults: uint32(t.faults), Commander: uint32(t.commander), RoundNanos: int64(t.round), Replicas: t.replicas[:],
	}
	send(to, in.name, msg, out)
}

// hearTerms notes the terms that a peer names before the rounds begin, and
// reports whether they are possible. New terms void what it said before.
func (in *instance) hearTerms(now time.Duration, from int, t terms) bool {
	if t.check(in.algorithm, len(in.replicas)) != nil {
		return false
	}
	if in.heard = now; t != in.peers[from].terms {
		in.peers[from] = peer{terms: t}
	}
	return true
}

// terms are what the replicas of one run must have in common.
type terms struct {
	faults, commander int
	round             time.Duration
	replicas          [sha256.Size]byte
}

func termsFrom(encoded *generalspb.Terms) terms {
	t := terms{faults: int(encoded.GetFaults()), commander: int(encoded.GetCommander()), round: time.Duration(encoded.GetRoundNanos())}
	copy(t.replicas[:], encoded.GetReplicas())
	return t
}

func digestOf(replicas []member.ID) [sha256.Size]byte {
	return sha256.Sum256(slices.Concat(member.RawIDs(replicas)...))
}

func (t terms) check(algorithm Algorithm, n int) error {
	switch {
	case t.round < minRound || t.round > maxRound:
		return fmt.Errorf("a round must last between %v and %v", minRound, maxRound)
	case t.commander < 0 || t.commander >= n:
		return errors.New("the commander must be a replica")
	case t.faults < 0:
		return errors.New("the number of faults cannot be negative")
	case algorithm == FloodSet && t.faults >= n:
		return fmt.Errorf("flood-set needs a survivor, so %d replicas tolerate at most f=%d, not f=%d", n, n-1, t.faults)
	case algorithm == FloodSet:
		return nil
	case t.faults > member.Tolerated(n):
		return fmt.Errorf("oral messages need n > 3f, or the loyal cannot tell who lies: "+
			"%d replicas tolerate at most f=%d, not f=%d", n, member.Tolerated(n), t.faults)
	case t.faults > affordable(algorithm, n):
		return fmt.Errorf("OM(%d) grows exponentially, and among %d replicas a message would carry more than the limit of %d values: "+
			"ask for at most f=%d, or agree by ordered broadcast", t.faults, n, maxReportValues, affordable(algorithm, n))
	}
	return nil
}
