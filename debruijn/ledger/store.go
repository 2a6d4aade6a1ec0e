package ledger

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// The first bytes of the stored keys.
const (
	keyEntry   = 'e'
	keyJournal = 'j'
	// keyStarted is present from the second start on.
	keyStarted = 's'
	// keySettled is followed by the id of a transfer that is settled.
	keySettled = 'd'
	// keyRetired is present once the replicas certify writes. Package notary has two more.
	keyRetired = 'r'
)

// maxSlots leaves room for payers that raced past MaxCounterparts.
const maxSlots = 3 * MaxCounterparts

// store is the entries that a member holds: on disk, with their headers in memory.
type store struct {
	env       step.Env
	bySubject map[subject][]header
	byID      map[entryID]header
	// counts holds each author's number of records or openings.
	counts  tally
	settled map[entryID]bool
}

// tally counts something for each member, and keeps no entry for a count of zero.
type tally map[member.ID]int

func (t tally) decrement(id member.ID) {
	if t[id]--; t[id] == 0 {
		delete(t, id)
	}
}

func newStore(env step.Env) store {
	return store{env, map[subject][]header{}, map[entryID]header{}, tally{}, map[entryID]bool{}}
}

func (h header) key() []byte { return append(append([]byte{keyEntry}, h.subject[:]...), h.slot...) }

// quota is how many such entries an author may have here, or zero if the number
// of slots is what bounds them.
func (h header) quota() int {
	switch h.slot {
	case slotRecord:
		return MaxRecords
	case slotOpening:
		return MaxAccounts
	}
	return 0
}

func (s *store) load() {
	s.env.Store.Scan([]byte{keyEntry}, []byte{keyEntry + 1}, func(_, value []byte) bool {
		if e := parseEntry(s.env.Cluster, value); e != nil {
			s.index(e.header)
		}
		return true
	})
	s.env.Store.Scan([]byte{keySettled}, []byte{keySettled + 1}, func(key, _ []byte) bool {
		s.settled[entryID(key[1:])] = true
		return true
	})
}

func settledKey(id entryID) []byte { return append([]byte{keySettled}, id[:]...) }

// unsettled reports whether h is one side of a transfer whose other side may be missing.
func (s *store) unsettled(h header) bool {
	return (strings.HasPrefix(h.slot, slotPaid) || strings.HasPrefix(h.slot, slotReceived)) && !s.settled[h.id]
}

// settle notes that a quorum holds both sides of a transfer, if it is here.
func (s *store) settle(id entryID, out *step.Output) {
	if h, held := s.byID[id]; held && s.unsettled(h) {
		s.settled[id] = true
		out.Put(settledKey(id), nil)
	}
}

func (s *store) find(about subject, slot string) (header, bool) {
	for _, h := range s.bySubject[about] {
		if h.slot == slot {
			return h, true
		}
	}
	return header{}, false
}

func (s *store) index(h header) {
	s.bySubject[h.subject], s.byID[h.id] = append(s.bySubject[h.subject], h), h
	if h.quota() > 0 {
		s.counts[h.author]++
	}
}

func (s *store) unindex(h header, out *step.Output) {
	if s.settled[h.id] {
		delete(s.settled, h.id)
		out.Delete(settledKey(h.id))
	}
	delete(s.byID, h.id)
	s.bySubject[h.subject] = slices.DeleteFunc(s.bySubject[h.subject], func(other header) bool { return other == h })
	if len(s.bySubject[h.subject]) == 0 {
		delete(s.bySubject, h.subject)
	}
	if h.quota() > 0 {
		s.counts.decrement(h.author)
	}
}

// hasRoom reports whether h may take a new slot.
func (s *store) hasRoom(h header) bool {
	return len(s.bySubject[h.subject]) < maxSlots && (h.quota() == 0 || s.counts[h.author] < h.quota())
}

// merge stores a verified entry unless it is superseded, and reports whether it did.
func (s *store) merge(e *entry, out *step.Output) bool {
	old, taken := s.find(e.subject, e.slot)
	if taken && !e.supersedes(old) || !taken && !s.hasRoom(e.header) {
		return false
	}
	if taken {
		s.unindex(old, out)
	}
	s.index(e.header)
	out.Put(e.key(), e.encoded)
	return true
}

func (s *store) remove(id entryID, out *step.Output) {
	if h, held := s.byID[id]; held {
		s.unindex(h, out)
		out.Delete(h.key())
	}
}

// read returns the entries, as many as fit in a frame.
func (s *store) read(headers []header) (entries [][]byte) {
	room := step.MaxFrameBytes - maxEntryBytes
	for _, h := range headers {
		if value, ok := s.env.Store.Get(h.key()); ok && len(value) <= room {
			entries, room = append(entries, value), room-len(value)
		}
	}
	return entries
}

// subjects returns those that match, in order.
func (s *store) subjects(match func(subject) bool) []subject {
	found := slices.DeleteFunc(slices.Collect(maps.Keys(s.bySubject)), func(about subject) bool { return !match(about) })
	slices.SortFunc(found, func(a, b subject) int { return bytes.Compare(a[:], b[:]) })
	return found
}

func (s *store) ids(subjects []subject) (ids []entryID) {
	for _, about := range subjects {
		for _, h := range s.bySubject[about] {
			ids = append(ids, h.id)
		}
	}
	return ids
}
