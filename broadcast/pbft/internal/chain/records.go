package chain

import (
	"encoding/binary"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/wire"
)

// The first byte of each stored key. The rest of the key is before the colon, and the values
// are messages of package pbftpb.
const (
	KeyHead       = 'h' // the Checkpoint of the last executed block
	KeyViewState  = 'v' // the ViewState in this epoch
	KeyLock       = 'l' // the Certificate last voted on in this epoch
	KeyBlock      = 'b' // number, digest: a Block on the way to the lock
	KeyBody       = 'd' // number, digest, index: a body that such a Block leaves empty
	KeyPayload    = 'p' // blob: the Submission whose payload this replica has acknowledged
	KeyArchived   = 'a' // number: an Archived block
	KeyCheckpoint = 'c' // number: a Checkpoint within history
	KeyEpoch      = 'e' // number: the Checkpoint that ended an epoch, kept for good
	KeyConflict   = 'x' // the Conflict that this member has met
)

// NumberedKey is the key of a record about one block.
func NumberedKey(kind byte, seq uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{kind}, seq)
}

// NumberOf is the block's number in a NumberedKey.
func NumberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[1:]) }

// Scan visits the records of one kind, numbered from or later, while visit
// returns true.
func (x *Context) Scan(kind byte, from uint64, visit func(key, value []byte) bool) {
	x.Env.Store.Scan(NumberedKey(kind, from), []byte{kind + 1}, visit)
}

// Load reads the record under key into pb, and reports whether there is one.
func (x *Context) Load(key []byte, pb proto.Message) bool {
	value, ok := x.Env.Store.Get(key)
	if ok {
		MustBeIntact(key, wire.Decode(value, pb))
	}
	return ok
}

// MustBeIntact stops a member whose own records make no sense: a replica that
// went on without them could break its promises.
func MustBeIntact(key []byte, intact bool) {
	if !intact {
		panic(fmt.Sprintf("the ordered log's record %q is damaged: restore this member's data, or remove it", key))
	}
}
