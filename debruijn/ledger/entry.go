package ledger

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

const (
	kindEntry   = "ledger entry"
	kindWitness = "ledger witness"

	maxOpeningBytes  = 512
	maxTransferBytes = 1 << 10
	maxBodyBytes     = MaxValueBytes + 1<<10
	// maxEntryBytes leaves the largest body room for the most signatures.
	maxEntryBytes = 15 << 10

	// copies is how many groups hold a subject, at points spread evenly.
	copies  = 3
	spacing = math.MaxUint64 / copies
)

// subject is the hash of a record's key or an account's name.
type subject [32]byte

func recordSubject(key string) subject { return sha256.Sum256([]byte(key)) }

// accountSubject never equals a record's subject, since no key has a control character.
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
	// slotLock holds the last transfer reserved: see legacy.go.
	slotLock = "l"
	// These two are followed by the other account's name. The slot holds the last transfer to or
	// from that account, which carries the running total, so no earlier one is needed.
	slotPaid     = ">"
	slotReceived = "<"
)

type entryID [16]byte

// header is what a holder keeps in memory of an entry.
type header struct {
	// id covers the body and the slot, but not who certified them.
	id      entryID
	subject subject
	slot    string
	author  member.ID
	// order is a record's stamp or a transfer's number.
	order uint64
	// grade is one more than the epoch of its certificate, or zero if it has none.
	grade uint64
}

// supersedes reports whether h replaces old in their slot. It is a total order, so holders end up
// with the same entry in whatever order they get them. Two records for one key have different
// authors only if witnesses gave the key away twice, or the founder certified one alone. The later
// certificate then wins.
func (h header) supersedes(old header) bool {
	if h.slot == slotLock {
		return h.order > old.order
	}
	if h.author != old.author {
		return cmp.Or(cmp.Compare(h.grade, old.grade), old.author.Compare(h.author)) > 0
	}
	return cmp.Or(cmp.Compare(h.order, old.order), cmp.Compare(h.grade, old.grade), bytes.Compare(h.id[:], old.id[:])) > 0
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
	if certificate := e.signed.Certificate; certificate != nil {
		e.grade = min(certificate.Ballot.GetEpoch(), math.MaxUint64-1) + 1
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
	if len(t.Opening) > maxOpeningBytes || len(e.signed.Body) > maxTransferBytes {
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
	return e.command().check() == nil && t.Number > 0 && t.Number <= t.Spent && t.Amount <= t.Total && t.Total <= t.Spent && t.Spent <= MaxSpent
}

func (e *entry) command() Transfer {
	return Transfer{From: e.opening.Account, To: e.transfer.To, Amount: e.transfer.Amount, Number: e.transfer.Number}
}

// certified reports whether e is more than a proposal. For an account with a floor, that takes a
// certificate from the epoch of its opening or a later one. Witnesses do not count, nor do earlier
// replicas, which may have been retired because they lie.
func (e *entry) certified() bool {
	if floor := e.opening.GetFloor(); floor > 0 {
		return e.grade >= floor
	}
	return e.grade > 0 || e.slot == slotOpening || len(e.signed.Witnesses) > 0
}

// storable reports whether an honest holder may have the entry.
func (e *entry) storable() bool { return e.certified() || e.slot == slotLock }

func (e *entry) sameBody(other *entry) bool { return bytes.Equal(e.signed.Body, other.signed.Body) }

// claim is what the replicas certify. For a record that is only its owner, who then
// writes the key again without them. An account's opening takes its place 1, and transfer n
// its place n+1.
func (e *entry) claim() notary.Claim {
	switch {
	case e.record != nil:
		return notary.Claim{Subject: e.subject, Value: e.author}
	case e.transfer != nil:
		return notary.Claim{Subject: accountSubject(e.opening.Account), Number: e.order + 1, Value: sha256.Sum256(e.signed.Body)}
	}
	return notary.Claim{Subject: e.subject, Number: 1, Value: sha256.Sum256(e.signed.Body)}
}

// edited returns a changed copy of the entry. The change must leave the body alone.
func (e *entry) edited(c *member.Cluster, change func(*pb.Entry)) *entry {
	signed := proto.CloneOf(e.signed)
	change(signed)
	return parseEntry(c, wire.Encode(signed))
}

func (e *entry) withCertificate(c *member.Cluster, certificate *pb.Certificate) *entry {
	return e.edited(c, func(signed *pb.Entry) { signed.Certificate = certificate })
}

// side returns a transfer as it is filed under the payee if incoming, or else under the payer.
func (e *entry) side(c *member.Cluster, incoming bool) *entry {
	return e.edited(c, func(signed *pb.Entry) { signed.Incoming = incoming })
}

// bare is the entry with nothing that its signature does not cover.
func (e *entry) bare() []byte {
	return wire.Encode(&pb.Entry{Body: e.signed.Body, Signature: e.signed.Signature})
}

// forLock is what a replica keeps of a proposal, so that anybody can finish it.
func (e *entry) forLock() []byte {
	if e.record != nil {
		return nil
	}
	return e.bare()
}

// verifySigned returns the entry if its author signed it, and otherwise nil.
func verifySigned(c *member.Cluster, encoded []byte) *entry {
	e := parseEntry(c, encoded)
	if e == nil || !c.Verify(e.author, kindEntry, e.signed.Body, e.signed.Signature) || e.transfer != nil && verifySigned(c, e.transfer.Opening) == nil {
		return nil
	}
	return e
}

// verify returns the entry if its author signed it, its certificate is valid if it has one, and its
// witnesses are enough if it has any. Otherwise it returns nil.
func (b *base) verify(encoded []byte) *entry {
	c := b.env.Cluster
	e := verifySigned(c, encoded)
	if e == nil || len(e.signed.Witnesses) > c.Faults+1 {
		return nil
	}
	if certificate := e.signed.Certificate; certificate != nil &&
		(!e.certified() || !e.claim().Is(certificate.Ballot) || !notary.Verify(c, b.replicas.Sets, notary.Commit, certificate)) {
		return nil
	}
	forged := func(w *pb.Witness) bool { return !e.witnessedBy(c, w) }
	if witnesses := e.signed.Witnesses; len(witnesses) > 0 && (slices.ContainsFunc(witnesses, forged) || !suffice(c, witnesses)) {
		return nil
	}
	e.encoded = wire.Encode(e.signed) // without any padding
	return e
}

// Description is what a liar or a test needs to know of an entry.
type Description struct {
	ID     [16]byte
	Author member.ID
	// Subject is where it is filed, and Claim what the replicas certify for it.
	Subject [32]byte
	Claim   notary.Claim
}

// Describe reads an entry, and checks no signature.
func Describe(c *member.Cluster, encoded []byte) (Description, bool) {
	if e := parseEntry(c, encoded); e != nil {
		return Description{e.id, e.author, e.subject, e.claim()}, true
	}
	return Description{}, false
}

// Sign signs an entry's body as its author.
func Sign(author *member.Identity, e *pb.Entry) { e.Signature = author.Sign(kindEntry, e.Body) }

// Witness returns a member's word for an entry, as earlier releases took it.
func Witness(witness *member.Identity, e *pb.Entry) *pb.Witness {
	id := witness.ID()
	return &pb.Witness{Id: id[:], Credential: witness.Credential, Signature: witness.Sign(kindWitness, e.Body)}
}
