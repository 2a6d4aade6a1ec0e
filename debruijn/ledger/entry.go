package ledger

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/wire"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
)

const (
	kindEntry   = "ledger entry"
	kindWitness = "ledger witness"

	maxOpeningBytes = 512
	maxBodyBytes    = MaxValueBytes + 1<<10
	// maxEntryBytes leaves the largest body room for the most witnesses.
	maxEntryBytes = 12 << 10

	// copies is how many groups hold a subject, at points spread evenly.
	copies  = 3
	spacing = math.MaxUint64 / copies
)

// subject is the hash of a record's key or an account's name.
type subject [32]byte

func recordSubject(key string) subject { return sha256.Sum256([]byte(key)) }

// accountSubject is no record's, since no key has a control character.
func accountSubject(name string) subject { return sha256.Sum256([]byte("\x00" + name)) }

// point returns one of the places where the subject is held. A record's first is
// debruijn.PointOf its key.
func (s subject) point(i int) debruijn.Point {
	return debruijn.Point(binary.BigEndian.Uint64(s[:]) + uint64(i)*spacing)
}

// within has a bit for each of the subject's points that prefix covers.
func (s subject) within(prefix debruijn.Prefix) (points uint32) {
	for i := range copies {
		if prefix.Covers(s.point(i)) {
			points |= 1 << i
		}
	}
	return points
}

// A subject has one entry at most in each slot.
const (
	slotRecord  = "r"
	slotOpening = "o"
	// slotLock holds the last transfer proposed.
	slotLock = "l"
	// These two go on with the other account's name, and hold the last transfer
	// to or from it. That has the total, so no earlier one is needed.
	slotPaid     = ">"
	slotReceived = "<"
)

type entryID [16]byte

// header is what a holder keeps in memory of an entry.
type header struct {
	// id covers the body and the slot, but not who the witnesses were.
	id      entryID
	subject subject
	slot    string
	author  member.ID
	// order is a record's stamp or a transfer's number.
	order uint64
}

// supersedes is a total order on a slot's entries, so holders converge. Authors
// differ only if both sides of a partition took the same key.
func (h header) supersedes(old header) bool {
	if h.slot == slotLock {
		return h.order > old.order
	}
	return cmp.Or(old.author.Compare(h.author), cmp.Compare(h.order, old.order), bytes.Compare(h.id[:], old.id[:])) > 0
}

// entry is a parsed pb.Entry. A transfer also has its payer's opening.
type entry struct {
	header
	encoded  []byte
	signed   *pb.Entry
	record   *pb.Record
	opening  *pb.Opening
	transfer *pb.Transfer
}

// parseEntry checks an entry's form but not its signatures, and returns nil if
// it is malformed.
func parseEntry(c *member.Cluster, encoded []byte) *entry {
	e := &entry{encoded: encoded, signed: &pb.Entry{}}
	var body pb.Body
	if len(encoded) > maxEntryBytes || !wire.Decode(encoded, e.signed) ||
		len(e.signed.Body) > maxBodyBytes || !wire.Decode(e.signed.Body, &body) {
		return nil
	}
	var ok bool
	switch e.record, e.opening, e.transfer = body.GetRecord(), body.GetOpening(), body.GetTransfer(); {
	case e.record != nil:
		e.author, ok = member.IDFrom(e.record.Owner)
		e.subject, e.slot, e.order = recordSubject(e.record.Key), slotRecord, e.record.Stamp
		ok = ok && Put{e.record.Key, e.record.Value}.check() == nil
	case e.opening != nil:
		_, ok = member.IDFrom(e.opening.Owner)
		e.author, e.subject, e.slot = c.Authority, accountSubject(e.opening.Account), slotOpening
		ok = ok && checkName("", e.opening.Account) == nil && e.opening.Credit <= MaxAmount
	case e.transfer != nil:
		ok = e.parseTransfer(c)
	}
	if !ok {
		return nil
	}
	sum := sha256.Sum256(append([]byte(e.slot[:1]), e.signed.Body...))
	e.id = entryID(sum[:len(e.id)])
	return e
}

func (e *entry) parseTransfer(c *member.Cluster) bool {
	t := e.transfer
	if len(t.Opening) > maxOpeningBytes {
		return false
	}
	opened := parseEntry(c, t.Opening)
	if opened == nil || opened.slot != slotOpening {
		return false
	}
	e.opening, e.author, e.order = opened.opening, member.ID(opened.opening.Owner), t.Number
	switch e.subject, e.slot = opened.subject, slotPaid+t.To; {
	case !e.certified():
		e.slot = slotLock
	case e.signed.Incoming:
		e.subject, e.slot = accountSubject(t.To), slotReceived+e.opening.Account
	}
	return e.command().check() == nil && t.Number > 0 && t.Amount <= t.Total && t.Total <= t.Spent && t.Spent <= MaxSpent
}

func (e *entry) command() Transfer {
	return Transfer{From: e.opening.Account, To: e.transfer.To, Amount: e.transfer.Amount, Number: e.transfer.Number}
}

// certified tells an entry from a proposal. The authority needs no witness.
func (e *entry) certified() bool { return e.slot == slotOpening || len(e.signed.Witnesses) > 0 }

func (e *entry) sameBody(other *entry) bool { return bytes.Equal(e.signed.Body, other.signed.Body) }

// refiled returns the entry with the given witnesses, under the payee if incoming.
func (e *entry) refiled(c *member.Cluster, witnesses []*pb.Witness, incoming bool) *entry {
	return parseEntry(c, wire.Encode(&pb.Entry{
		Body: e.signed.Body, Signature: e.signed.Signature, Witnesses: witnesses, Incoming: incoming,
	}))
}

// verifyEntry returns the entry if its author signed it, and its witnesses, if
// it has any, suffice. Otherwise it returns nil.
func verifyEntry(c *member.Cluster, encoded []byte) *entry {
	e := parseEntry(c, encoded)
	switch {
	case e == nil || len(e.signed.Witnesses) > c.Faults+1 || !c.Verify(e.author, kindEntry, e.signed.Body, e.signed.Signature):
		return nil
	case e.transfer != nil && verifyEntry(c, e.transfer.Opening) == nil:
		return nil
	}
	for _, w := range e.signed.Witnesses {
		if !e.witnessedBy(c, w) {
			return nil
		}
	}
	if len(e.signed.Witnesses) > 0 && !suffice(c, e.signed.Witnesses) {
		return nil
	}
	return e
}

func (e *entry) witnessedBy(c *member.Cluster, w *pb.Witness) bool {
	id, ok := member.IDFrom(w.GetId())
	if ok {
		_, ok = c.Admits(id, w.Credential)
	}
	return ok && c.Verify(id, kindWitness, e.signed.Body, w.Signature)
}

// suffice reports whether one of the witnesses must be honest. The founder
// suffices alone: a cluster starts with no other member, and its machine holds
// the authority's key, with which it could make any number of witnesses.
func suffice(c *member.Cluster, witnesses []*pb.Witness) bool {
	distinct := map[member.ID]bool{}
	for _, w := range witnesses {
		distinct[member.ID(w.Id)] = true
	}
	return len(distinct) > c.Faults || distinct[c.Founder]
}
