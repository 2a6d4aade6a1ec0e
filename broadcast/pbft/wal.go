package pbft

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// The first byte of each stored key.
const (
	keyHead       = 'h' // the Checkpoint of the last executed block
	keyStanding   = 'v' // the Standing in this epoch
	keyLock       = 'l' // the Certificate last voted on in this epoch
	keyBlock      = 'b' // number, digest: a Block on the way to the lock
	keyBody       = 'd' // number, digest, index: a body that such a Block leaves empty
	keyParcel     = 'p' // blob: the Submission that a receipt was given for
	keyArchived   = 'a' // number: an Archived block
	keyCheckpoint = 'c' // number: a Checkpoint within history
	keyEpoch      = 'e' // number: the Checkpoint that ended an epoch, kept for good
	keyConflict   = 'x' // the Conflict that this member has met
)

// A body of apartBytes or more is logged under a key of its own, which the delivery
// log takes over. That halves what a busy replica writes ahead.
const apartBytes = 4 << 10

func numberedKey(kind byte, seq uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{kind}, seq)
}

func numberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[1:]) }

func blockKey(b *block) []byte { return append(numberedKey(keyBlock, b.seq), b.digest[:]...) }

func bodyKey(seq uint64, d digest, index int) []byte {
	return binary.BigEndian.AppendUint16(append(numberedKey(keyBody, seq), d[:]...), uint16(index))
}

func (m *Machine) standing() *pbftpb.Standing {
	return &pbftpb.Standing{View: m.view, NewView: m.newView, ViewChange: m.leaving, Spoke: m.spoke}
}

func (m *Machine) logStanding() {
	m.out.Put([]byte{keyStanding}, wire.Encode(m.standing()))
	m.recovery.markDue = true
}

// logLock stores the lock, and the chain that leads to it.
func (m *Machine) logLock(chain []*block) {
	for _, b := range chain {
		if !b.logged {
			m.logBlock(b)
		}
	}
	m.out.Put([]byte{keyLock}, wire.Encode(m.lock.encode()))
	m.recovery.markDue = true
}

func (m *Machine) logBlock(b *block) {
	b.logged, b.apart = true, map[int][]byte{}
	pb := b.encode()
	for i, body := range pb.Bodies {
		if len(body) >= apartBytes {
			b.apart[i], pb.Bodies[i] = bodyKey(b.seq, b.digest, i), nil
			m.out.Put(b.apart[i], body)
		}
	}
	m.out.Put(blockKey(b), wire.Encode(pb))
}

// unlog removes what is left of b in the write-ahead log.
func (m *Machine) unlog(b *block) {
	if !b.logged {
		return
	}
	m.out.Delete(blockKey(b))
	for i := range b.requests {
		if key := b.apart[i]; key != nil {
			m.out.Delete(key)
		}
	}
}

// scan visits the records of one kind, numbered from or later, while visit
// returns true.
func (m *Machine) scan(kind byte, from uint64, visit func(key, value []byte) bool) {
	m.env.Store.Scan(numberedKey(kind, from), []byte{kind + 1}, visit)
}

// load reads the record under key into pb, and reports whether there is one.
func (m *Machine) load(key []byte, pb proto.Message) bool {
	value, ok := m.env.Store.Get(key)
	if ok {
		mustBeIntact(key, wire.Decode(value, pb))
	}
	return ok
}

// mustBeIntact stops a member whose own records make no sense: a replica that
// went on without them could break its promises.
func mustBeIntact(key []byte, intact bool) {
	if !intact {
		panic(fmt.Sprintf("the ordered log's record %q is damaged: restore this member's data, or remove it", key))
	}
}

// recover resumes from the disk.
func (m *Machine) recover() {
	m.recovery.load(m.env.Identity, m.env.Mark)
	m.scan(keyEpoch, 0, func(key, value []byte) bool {
		last, _ := storedCheckpoint(key, value)
		m.addEpoch(last)
		return true
	})
	if value, ok := m.env.Store.Get([]byte{keyHead}); ok {
		m.head, m.headProof = storedCheckpoint([]byte{keyHead}, value)
	}
	m.beginEpoch()
	m.out.Early.Tell(step.Everyone, m.replicaSets())
	m.recoverLock()
	var standing pbftpb.Standing
	m.load([]byte{keyStanding}, &standing)
	m.resume(&standing)
	if conflict := new(pbftpb.Conflict); m.load([]byte{keyConflict}, conflict) {
		m.conflict = conflictOf(conflict)
		m.conflict.Past = !conflict.Halts
		m.out.Early.Tell(step.Everyone, *m.conflict)
	}
	m.recoverParcels()
	m.tellWindow()
	m.wake(m.now)
}

func (m *Machine) recoverLock() {
	var lock pbftpb.Certificate
	m.load([]byte{keyLock}, &lock)
	m.lock = parseCertificate(&lock)
	if m.head.change == nil && m.headProof.rank().above(m.lock.rank()) {
		m.lock = m.headProof
	}
	m.scan(keyBlock, 0, func(key, value []byte) bool {
		var pb pbftpb.Block
		mustBeIntact(key, wire.Decode(value, &pb))
		apart, d := map[int][]byte{}, sha256.Sum256(pb.Header)
		for i := range pb.Bodies {
			at := bodyKey(numberOf(key), d, i)
			if body, ok := m.env.Store.Get(at); ok {
				apart[i], pb.Bodies[i] = at, body
			}
		}
		b := parseBlock(&pb)
		mustBeIntact(key, b != nil)
		b = m.hold(b)
		b.logged, b.apart = true, apart
		return true
	})
}
