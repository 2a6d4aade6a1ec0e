package ledger

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// A legacy member is one whose record has revision 0. It has a write certified by f+1 witnesses,
// each of which first has a quorum of holders reserve the write's place. This file lets a cluster
// upgrade while it runs:
//
//   - Until a quorum of the replicas has upgraded, every member works in that way.
//   - From then on, and for good, a member witnesses only what the replicas have certified. If the
//     author is a legacy member, the witness asks the replicas on its behalf.
//   - While any member has not upgraded, entries carry witnesses too, so that it can read them.

const (
	// reservationTime is how long a free key is kept for the member that proposed it.
	// It must lapse, or a writer that crashed would block the key for good.
	reservationTime = 10 * time.Second
	// maxReservations is each author's share.
	maxReservations = 1024
)

// legacy is the part that follows those rules. It gathers witnesses for this member's writes, is
// a witness for others, and keeps the holder's reservations.
type legacy struct {
	*base
	store        *store
	replica      *replica
	reservations map[subject]reservation
	// reserved counts each author's reservations.
	reserved tally
	requests map[uint64]*request
}

type reservation struct {
	owner member.ID
	until time.Duration
}

// request is an author's search for witnesses.
type request struct {
	entry     *entry
	awaited   []member.ID
	witnesses []*pb.Witness
	// done is called once, with the witnessed entry or nil.
	done func(*entry)
}

// certifying reports whether writes go to the replicas, and not to witnesses. A replica that has no
// directory record counts as upgraded.
func (b *base) certifying() bool {
	old, _, spare := legacyReplicas(b.view, b.replicas)
	return b.retired || old <= spare
}

// legacyReplicas counts the replicas that have not upgraded, those without a record, and
// how many a quorum can do without.
func legacyReplicas(view *step.View, replicas step.Replicas) (old, unknown, spare int) {
	if len(replicas.Sets) == 0 {
		return 0, 1, 0
	}
	set := replicas.Sets[len(replicas.Sets)-1]
	for _, id := range set {
		if known := view.Lookup(id); known == nil {
			unknown++
		} else if known.Legacy {
			old++
		}
	}
	return old, unknown, len(set) - member.Quorum(len(set))
}

// legacyCanCertify reports whether the members that have not upgraded could witness a write
// among themselves. The replicas must then have the holders reserve its place too.
func (b *base) legacyCanCertify() bool { return b.legacyMembers > b.env.Cluster.Faults }

// gatherWitnesses asks this member and 2f of the holders, so that f of them may fail.
func (l *legacy) gatherWitnesses(e *entry, holders []member.ID, done func(*entry)) {
	id, r := l.env.Rand.Uint64(), &request{entry: e, done: done}
	l.requests[id] = r
	others := slices.DeleteFunc(slices.Clone(holders), func(id member.ID) bool {
		known := l.view.Lookup(id)
		return id == l.env.Self || l.env.Self == l.env.Cluster.Founder || e.grade > 0 && known != nil && known.Legacy
	})
	l.env.Rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	r.awaited = append(others[:min(len(others), 2*l.env.Cluster.Faults)], l.env.Self)
	if e.grade > 0 && len(r.awaited) <= 2*l.env.Cluster.Faults { // the upgraded members are few yet
		for _, replica := range l.replicas.Sets[e.grade-1] {
			if !slices.Contains(r.awaited, replica) {
				r.awaited = append(r.awaited, replica)
			}
		}
	}
	l.sendAll(r.awaited, &pb.Frame{Kind: &pb.Frame_Endorse{Endorse: &pb.Endorse{Request: id, Entry: e.encoded, Credential: l.env.Credential}}})
	l.after(pollTime, func() { l.closeRequest(id, nil) })
}

func (l *legacy) closeRequest(id uint64, witnessed *entry) {
	if r := l.requests[id]; r != nil {
		delete(l.requests, id)
		r.done(witnessed)
	}
}

func (l *legacy) onEndorsed(from member.ID, endorsed *pb.Endorsed) {
	r, c := l.requests[endorsed.Request], l.env.Cluster
	if r == nil || !slices.Contains(r.awaited, from) {
		return
	}
	r.awaited = slices.DeleteFunc(r.awaited, func(id member.ID) bool { return id == from })
	if w := endorsed.Witness; r.entry.witnessedBy(c, w) && member.ID(w.Id) == from {
		r.witnesses = append(r.witnesses, w)
	}
	if suffice(c, r.witnesses) {
		l.closeRequest(endorsed.Request, r.entry.edited(c, func(e *pb.Entry) { e.Witnesses = r.witnesses }))
	} else if len(r.awaited) == 0 {
		l.closeRequest(endorsed.Request, nil)
	}
}

func (l *legacy) onEndorse(from member.ID, endorse *pb.Endorse) {
	e := l.verify(endorse.Entry)
	if e == nil || e.author != from || !l.view.Admits(l.env.Cluster, from, endorse.Credential) {
		return
	}
	answer := func(valid bool) {
		endorsed := &pb.Endorsed{Request: endorse.Request}
		if valid {
			endorsed.Witness = Witness(l.env.Identity, e.signed)
		}
		l.reply(from, &pb.Frame{Kind: &pb.Frame_Endorsed{Endorsed: endorsed}})
	}
	switch {
	case e.certified():
		answer(e.grade > 0)
	case l.certifying():
		l.charge(from, proxyCost)
		l.decideFor(notary.NewProposer(l.env.Cluster, e.claim(), e.encoded), e, 3, answer)
	default:
		l.replica.check(from, e, true, answer)
	}
}

// decideFor has the replicas certify the proposal of an author that cannot ask them.
func (l *legacy) decideFor(proposer *notary.Proposer, e *entry, attempts int, then func(bool)) {
	l.decide(proposer, e, func(v verdict) {
		if v.certified == nil && !v.taken && attempts > 1 {
			l.after(l.jitter(retryBackoff.First), func() { l.decideFor(proposer, e, attempts-1, then) })
		} else {
			then(v.certified != nil)
		}
	})
}

// reserve promises to accept no rival of a proposal, unless it has promised that to a rival.
func (l *legacy) reserve(e *entry) bool {
	if e.transfer != nil {
		l.store.merge(e, l.out)
		_, locked := l.store.byID[e.id]
		return locked
	}
	if held, ok := l.store.find(e.subject, slotRecord); ok || e.record == nil {
		return ok && held.author == e.author
	}
	about := e.subject
	old, taken := l.reservations[about]
	if taken && old.owner != e.author || !taken && l.reserved[e.author] >= maxReservations || !l.store.hasRoom(e.header) {
		return false
	}
	if l.reservations[about] = (reservation{e.author, l.now + reservationTime}); !taken {
		l.reserved[e.author]++
		l.expireReservation(about, e.author)
	}
	return true
}

func (l *legacy) onRelease(from member.ID, release *pb.Release) {
	if len(release.Subject) == len(subject{}) {
		if about := subject(release.Subject); l.reservations[about].owner == from {
			delete(l.reservations, about)
		}
	}
}

// expireReservation ends a reservation when its time is up. It counts against maxReservations until
// then, even if it was released earlier. So that limit also bounds the timers that an author can
// cause.
func (l *legacy) expireReservation(about subject, author member.ID) {
	if r := l.reservations[about]; r.owner == author && r.until > l.now {
		l.after(r.until-l.now, func() { l.expireReservation(about, author) })
		return
	} else if r.owner == author {
		delete(l.reservations, about)
	}
	l.reserved.decrement(author)
}

func (e *entry) witnessedBy(c *member.Cluster, w *pb.Witness) bool {
	id, ok := member.IDFrom(w.GetId())
	if ok {
		_, ok = c.Admits(id, w.Credential)
	}
	return ok && c.Verify(id, kindWitness, e.signed.Body, w.Signature)
}

// suffice reports whether one of the witnesses must be honest. The founder
// sufficed alone, since a cluster starts with no other member.
func suffice(c *member.Cluster, witnesses []*pb.Witness) bool {
	distinct := map[member.ID]bool{}
	for _, w := range witnesses {
		distinct[member.ID(w.Id)] = true
	}
	return len(distinct) > c.Faults || distinct[c.Founder]
}

// noteUpgrade retires the witnesses once a quorum of the replicas has upgraded.
func (m *Machine) noteUpgrade() {
	if m.retired {
		return
	}
	if old, unknown, spare := legacyReplicas(m.view, m.replicas); old+unknown <= spare {
		m.retired = true
		m.out.Put([]byte{keyRetired}, nil)
		m.settler.findTasks()
	}
}
