package ledger

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// In earlier releases a write was certified by f+1 witnesses, who each had a quorum of
// holders reserve its place. This file lets a cluster upgrade while it runs:
//
//   - Until a quorum of the replicas has upgraded, every member works in that way.
//   - From then on, and for good, a member witnesses only what the replicas have certified.
//     It asks them itself for an author that cannot.
//   - While any member has not upgraded, entries carry witnesses too, so that it can read them.

const (
	// reservationTime is how long a free key is kept for the member that proposed it.
	// It must lapse, or a writer that crashed would block the key for good.
	reservationTime = 10 * time.Second
	// maxReservations is each author's share.
	maxReservations = 1024
)

// legacy is the state of a holder and an author under those rules.
type legacy struct {
	// retired says that a quorum of replicas has been seen to certify. It is on disk.
	retired      bool
	reservations map[subject]reservation
	reserved     map[member.ID]int
	requests     map[uint64]*request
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

// certifying reports whether writes go to the replicas. One without a record counts as upgraded.
func (m *Machine) certifying() bool {
	old, _, spare := legacyReplicas(m.view, m.replicas)
	return m.legacy.retired || old <= spare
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

// noteUpgrade retires the witnesses once a quorum of the replicas has upgraded.
func (m *Machine) noteUpgrade() {
	if m.legacy.retired {
		return
	}
	if old, unknown, spare := legacyReplicas(m.view, m.replicas); old+unknown <= spare {
		m.legacy.retired = true
		m.out.Put([]byte{keyRetired}, nil)
		m.findChores()
	}
}

// legacyCanCertify reports whether the members that have not upgraded could witness a write
// among themselves. The replicas must then have the holders reserve its place too.
func (m *Machine) legacyCanCertify() bool { return m.census().legacy > m.env.Cluster.Faults }

// gatherWitnesses asks this member and 2f of the holders, so that f of them may fail.
func (m *Machine) gatherWitnesses(e *entry, holders []member.ID, done func(*entry)) {
	id, r := m.env.Rand.Uint64(), &request{entry: e, done: done}
	m.legacy.requests[id] = r
	others := slices.DeleteFunc(slices.Clone(holders), func(id member.ID) bool {
		known := m.view.Lookup(id)
		return id == m.env.Self || m.env.Self == m.env.Cluster.Founder || e.grade > 0 && known != nil && known.Legacy
	})
	m.env.Rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	r.awaited = append(others[:min(len(others), 2*m.env.Cluster.Faults)], m.env.Self)
	if e.grade > 0 && len(r.awaited) <= 2*m.env.Cluster.Faults { // the upgraded members are few yet
		for _, replica := range m.replicas.Sets[e.grade-1] {
			if !slices.Contains(r.awaited, replica) {
				r.awaited = append(r.awaited, replica)
			}
		}
	}
	m.sendAll(r.awaited, &pb.Frame{Kind: &pb.Frame_Endorse{Endorse: &pb.Endorse{Request: id, Entry: e.encoded, Credential: m.env.Credential}}})
	m.after(pollTime, func() { m.closeRequest(id, nil) })
}

func (m *Machine) closeRequest(id uint64, witnessed *entry) {
	if r := m.legacy.requests[id]; r != nil {
		delete(m.legacy.requests, id)
		r.done(witnessed)
	}
}

func (m *Machine) onEndorsed(from member.ID, endorsed *pb.Endorsed) {
	r, c := m.legacy.requests[endorsed.Request], m.env.Cluster
	if r == nil || !slices.Contains(r.awaited, from) {
		return
	}
	r.awaited = slices.DeleteFunc(r.awaited, func(id member.ID) bool { return id == from })
	if w := endorsed.Witness; r.entry.witnessedBy(c, w) && member.ID(w.Id) == from {
		r.witnesses = append(r.witnesses, w)
	}
	if suffice(c, r.witnesses) {
		m.closeRequest(endorsed.Request, r.entry.edited(c, func(e *pb.Entry) { e.Witnesses = r.witnesses }))
	} else if len(r.awaited) == 0 {
		m.closeRequest(endorsed.Request, nil)
	}
}

func (m *Machine) onEndorse(from member.ID, endorse *pb.Endorse) {
	e := m.verify(endorse.Entry)
	if e == nil || e.author != from || !m.view.Admits(m.env.Cluster, from, endorse.Credential) {
		return
	}
	answer := func(valid bool) {
		endorsed := &pb.Endorsed{Request: endorse.Request}
		if valid {
			endorsed.Witness = Witness(m.env.Identity, e.signed)
		}
		m.reply(from, &pb.Frame{Kind: &pb.Frame_Endorsed{Endorsed: endorsed}})
	}
	switch {
	case e.certified():
		answer(e.grade > 0)
	case m.certifying():
		m.charge(from, proxyCost)
		m.decideFor(notary.NewProposer(m.env.Cluster, e.claim(), e.encoded), e, 3, answer)
	default:
		m.check(from, e, true, answer)
	}
}

// decideFor has the replicas certify the proposal of an author that cannot ask them.
func (m *Machine) decideFor(proposer *notary.Proposer, e *entry, attempts int, then func(bool)) {
	m.decide(proposer, e, func(v verdict) {
		if v.certified == nil && !v.taken && attempts > 1 {
			m.after(m.about(minBackoff), func() { m.decideFor(proposer, e, attempts-1, then) })
		} else {
			then(v.certified != nil)
		}
	})
}

// reserve promises to accept no rival of a proposal, unless it has promised that to a rival.
func (m *Machine) reserve(e *entry) bool {
	if e.transfer != nil {
		m.store.merge(e, m.out)
		_, locked := m.store.byID[e.id]
		return locked
	}
	if held, ok := m.store.find(e.subject, slotRecord); ok || e.record == nil {
		return ok && held.author == e.author
	}
	l, about := &m.legacy, e.subject
	old, taken := l.reservations[about]
	if taken && old.owner != e.author || !taken && l.reserved[e.author] >= maxReservations || !m.store.hasRoom(e.header) {
		return false
	}
	if l.reservations[about] = (reservation{e.author, m.now + reservationTime}); !taken {
		l.reserved[e.author]++
		m.expireReservation(about, e.author)
	}
	return true
}

func (m *Machine) onRelease(from member.ID, release *pb.Release) {
	if len(release.Subject) == len(subject{}) {
		if about := subject(release.Subject); m.legacy.reservations[about].owner == from {
			delete(m.legacy.reservations, about)
		}
	}
}

// expireReservation returns the author's share only when its time is up, also after a
// release. So the share bounds the timers too.
func (m *Machine) expireReservation(about subject, author member.ID) {
	l := &m.legacy
	if r := l.reservations[about]; r.owner == author && r.until > m.now {
		m.after(r.until-m.now, func() { m.expireReservation(about, author) })
		return
	} else if r.owner == author {
		delete(l.reservations, about)
	}
	if l.reserved[author]--; l.reserved[author] == 0 {
		delete(l.reserved, author)
	}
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
