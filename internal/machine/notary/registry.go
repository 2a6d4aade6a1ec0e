package notary

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

const (
	// KeyRow begins the key of each row in the owner's store.
	KeyRow = 'n'
	// KeyCoverage is the other key that the package takes there.
	KeyCoverage = 'y'

	// MaxKeys is how many keys a replica keeps for one owner.
	MaxKeys = 1 << 18

	pageLocks = 256
	pageBytes = 512 << 10
)

// Registry is a replica's promises and locks, on its disk. A step may change each subject once.
type Registry struct {
	env step.Env
	// keys counts each owner's rows.
	keys map[member.ID]int
}

// NewRegistry reads what the store holds.
func NewRegistry(env step.Env) *Registry {
	r := &Registry{env, map[member.ID]int{}}
	r.scan(nil, func(row *pb.Row) bool {
		r.count(row.Author, 1)
		return true
	})
	return r
}

func rowKey(subject []byte) []byte { return append([]byte{KeyRow}, subject...) }

func (r *Registry) scan(after []byte, visit func(*pb.Row) bool) {
	r.env.Store.Scan(append(rowKey(after), 0), []byte{KeyRow + 1}, func(_, value []byte) bool {
		row := &pb.Row{}
		return !wire.Decode(value, row) || visit(row)
	})
}

func (r *Registry) count(author []byte, delta int) {
	if id, ok := member.IDFrom(author); ok {
		r.keys[id] += delta
	}
}

// Row returns what the replica has promised for a subject, which may be nothing.
func (r *Registry) Row(subject []byte) *pb.Row {
	row := &pb.Row{}
	value, _ := r.env.Store.Get(rowKey(subject))
	wire.Decode(value, row)
	return row
}

// put stores a row that now concerns b. A ballot of number 0 is about a key, and its value is the
// owner, against whose MaxKeys the row counts.
func (r *Registry) put(row *pb.Row, b *pb.Ballot, out *step.Output) {
	r.count(row.Author, -1)
	if row.Author = nil; b.Number == 0 {
		row.Author = b.Value
	}
	r.count(row.Author, 1)
	out.Put(rowKey(b.Subject), wire.Encode(row))
}

// Locked returns the ballot of a row's lock, or nil.
func Locked(row *pb.Row) *pb.Ballot { return row.GetLock().GetPrepared().GetBallot() }

// contested reports whether a row has prepared something that rules b out: a later number
// or epoch, or another value in b's round or a later one.
func contested(row *pb.Row, b *pb.Ballot) bool {
	p := row.Promise
	switch {
	case b.Number < Locked(row).GetNumber():
		return true
	case p == nil || p.Number != b.Number || p.Epoch != b.Epoch:
		return compare(p, b) > 0
	case rivals(p, b):
		return b.Round <= p.Round
	}
	return b.Round < row.Floor
}

// promise records b as prepared. The row's floor is the first round after the last in which it
// prepared another value.
func promise(row *pb.Row, b *pb.Ballot, entry []byte) {
	switch p := row.Promise; {
	case p == nil || p.Number != b.Number || p.Epoch != b.Epoch:
		row.Floor = 0
	case rivals(p, b):
		row.Floor = p.Round + 1
	case b.Round < p.Round:
		return
	}
	row.Promise, row.Entry = b, entry
}

// Refusal is the vote that says why a row stands in the way.
func Refusal(row *pb.Row) *pb.Vote { return &pb.Vote{Round: row.Promise.GetRound(), Lock: row.Lock} }

// Objection returns the refusal of a well-formed ballot, or nil if the replica may prepare
// it. justification is nil, or a verified prepare certificate for the same claim.
func (r *Registry) Objection(b *pb.Ballot, justification *pb.Certificate) *pb.Vote {
	row, earlier := r.Row(b.Subject), justification.GetBallot()
	if contested(row, b) || compare(earlier, b) > 0 || rivals(Locked(row), b) && compare(earlier, Locked(row)) < 0 {
		return Refusal(row)
	}
	if b.Number == 0 && earlier == nil && string(row.Author) != string(b.Value) && r.keys[member.ID(b.Value)] >= MaxKeys {
		return &pb.Vote{Full: true}
	}
	return nil
}

// Prepare casts the first vote, unless there is an Objection. The caller has checked that
// the value is a valid one, and sends the vote once the step's writes are on disk.
// entry is the proposal, unless that is a record.
func (r *Registry) Prepare(b *pb.Ballot, justification *pb.Certificate, entry []byte, out *step.Output) *pb.Vote {
	if refusal := r.Objection(b, justification); refusal != nil {
		return refusal
	}
	row := r.Row(b.Subject)
	// Keep the justification as the lock. A later proposer that is refused because of this promise
	// is then shown the certificate, and can finish the decision.
	if promise(row, b, entry); compare(Locked(row), justification.GetBallot()) < 0 {
		row.Lock = &pb.Lock{Prepared: justification, Entry: entry}
	}
	r.put(row, b, out)
	return &pb.Vote{Signature: Sign(r.env.Identity, Prepare, b)}
}

// Commit casts the second vote for a verified lock of the current epoch.
func (r *Registry) Commit(lock *pb.Lock, out *step.Output) *pb.Vote {
	b := lock.Prepared.Ballot
	row := r.Row(b.Subject)
	// A quorum has prepared b, so a rival that this replica prepared in the same round has lost.
	if p := row.Promise; rivals(p, b) && compare(p, b) == 0 {
		row.Promise = b
		row.Floor = b.Round
	}
	if contested(row, b) || rivals(Locked(row), b) && compare(Locked(row), b) >= 0 {
		return Refusal(row)
	}
	if promise(row, b, lock.Entry); compare(Locked(row), b) < 0 {
		row.Lock = lock
	}
	r.put(row, b, out)
	return &pb.Vote{Signature: Sign(r.env.Identity, Commit, b)}
}

// page returns the locks that follow a subject.
func (r *Registry) page(after []byte) (locks []*pb.Lock) {
	size := 0
	r.scan(after, func(row *pb.Row) bool {
		if row.Lock != nil {
			locks, size = append(locks, row.Lock), size+len(row.Lock.Entry)+len(row.Lock.Prepared.Signatures)
		}
		return len(locks) < pageLocks && size < pageBytes
	})
	return locks
}

// adopt takes another replica's lock, if it is higher than this one's. It reports false
// for one that is higher but not valid.
func (r *Registry) adopt(lock *pb.Lock, valid func(*pb.Lock) bool, out *step.Output) bool {
	b := lock.Prepared.Ballot
	row := r.Row(b.Subject)
	if compare(Locked(row), b) >= 0 {
		return true
	}
	if !valid(lock) {
		return false
	}
	row.Lock = lock
	r.put(row, b, out)
	return true
}
