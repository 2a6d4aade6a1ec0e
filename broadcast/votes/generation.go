package votes

import (
	"slices"
	"time"

	"github.com/peerd/peerd/gf256/rlnc"
	"github.com/peerd/peerd/internal/core/step"
)

// generation is what this member knows of the votes on one question.
type generation struct {
	Generation
	epoch     *epoch
	opened    bool
	forgotten bool
	// allowance is the counter that an unopened generation is charged to: its link's or its first
	// voter's. See maxPerLink and maxPerVoter.
	allowance *int

	// votes are verified. They stop at a quorum, but for this member's own.
	votes      []Vote
	holds, own set

	// decoder spans the votes and the packets received, once coding has begun.
	// mixed is the columns of those packets.
	decoder *rlnc.Decoder
	mixed   set
	// plain says that coding has failed, and votes are forwarded instead.
	plain bool
	// stuck says that the timer has run out on packets that were not solved.
	stuck bool

	// asked is the votes requested from neighbors that are relied on to answer,
	// and pulled says that a request has been answered.
	asked  set
	pulled bool
	// stalled says that this member or a neighbor has waited too long.
	stalled bool
	// needed says that pBFT or a neighbor waits for it, even if this member's log has passed it.
	needed bool
	// hops is how far away the nearest member is that waits for it.
	hops uint32
	// retries counts the timers that have run out since progressAt.
	retries                        int
	createdAt, progressAt, retryAt time.Duration

	peers []peer // by link.slot
}

// peer is what is known of one neighbor in one generation.
type peer struct {
	// holds is what the neighbor last said that it has verified.
	holds set
	heard bool
	// sent is the plain votes sent to it, which are presumed to arrive.
	sent set
	// packets counts the coded packets sent to it. shared counts the independent votes and packets
	// that have crossed the link either way, and so estimates how much of this member's rank the
	// neighbor has.
	packets, shared int
	// mixedIn says that one of its packets is in the decoder.
	mixedIn bool
	// told is the size of the last holds sent to it.
	told int

	// asked is what this member has requested of it, and wants the reverse.
	asked, wants set
	// demanded says that it has been asked for everything.
	demanded bool
	// polledAt is when it was sent a poll that it has yet to answer, or zero.
	polledAt time.Duration
	// served is the requests answered since servedAt.
	served   set
	servedAt time.Duration

	// queued says that the generation is in the link's queue. The rest say what
	// its next entry must do.
	queued, poll, answer, describe, demand bool
}

func (g *generation) decided() bool { return len(g.votes) >= g.epoch.quorum }

// stopped reports whether the neighbor has said that it has a quorum.
func (g *generation) stopped(p *peer) bool { return p.holds.size() >= g.epoch.quorum }

func (g *generation) peer(l *link) *peer { return &g.peers[l.slot] }

// charge moves the generation to another allowance, or to none.
func (g *generation) charge(allowance *int) {
	if g.allowance != nil {
		*g.allowance--
	}
	if g.allowance = allowance; allowance != nil {
		*allowance++
	}
}

func (m *Machine) create(key Generation, e *epoch) *generation {
	g := &generation{
		Generation: key, epoch: e, peers: make([]peer, m.slots),
		createdAt: m.now, progressAt: m.now, retryAt: step.Never,
	}
	m.generations = append(m.generations, g)
	m.byKey[key] = g
	m.timeouts.Set(m.expiry(g))
	return g
}

// verify reports whether the vote is its replica's.
func (m *Machine) verify(key Generation, e *epoch, v Vote) bool {
	return m.cluster.Verify(e.replicas[v.Replica], SignatureKind, key.Statement(), v.Signature[:])
}

// hasRoomFor reports whether the generation may take the replica's vote. It may not if that would
// be the first vote of an unopened generation, and the replica has reached maxPerVoter.
func (g *generation) hasRoomFor(replica int) bool {
	return g.opened || len(g.votes) > 0 || g.epoch.charged[replica] < maxPerVoter
}

// accept records a verified vote that is new here.
func (m *Machine) accept(g *generation, v Vote) {
	if !g.opened && len(g.votes) == 0 {
		g.charge(&g.epoch.charged[v.Replica])
	}
	g.votes = append(g.votes, v)
	g.holds.add(v.Replica)
	if len(g.votes) == g.epoch.quorum {
		g.epoch.decided = max(g.epoch.decided, g.Seq)
		m.reviewCoding(g)
		if g.epoch == m.current {
			votes := slices.Clone(g.votes)
			slices.SortFunc(votes, func(a, b Vote) int { return a.Replica - b.Replica })
			m.out.Tell(step.PBFT, Quorum{Generation: g.Generation, Votes: votes})
		}
	}
	m.progress(g)
	m.spread(g)
}

// spread schedules the links that should hear of the generation's progress.
func (m *Machine) spread(g *generation) {
	for _, l := range m.links {
		switch {
		case !g.stopped(g.peer(l)) && (!l.direct || g.stalled):
			m.schedule(l, g, 0)
		case g.decided():
			m.schedule(l, g, linger)
		}
	}
}
