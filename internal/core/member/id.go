// Package member defines who belongs to a cluster: identities, the genesis
// record, credentials, tokens and signatures.
//
// Every signature covers the cluster id and a kind, so none can be replayed in
// another cluster or passed off as another sort of message.
package member

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
)

// ID is a member's Ed25519 public key. The zero ID names nobody.
type ID [32]byte

// IDFrom reads an ID off the wire. It rejects a wrong length and the zero ID.
func IDFrom(b []byte) (ID, bool) {
	if len(b) != len(ID{}) {
		return ID{}, false
	}
	return ID(b), ID(b) != ID{}
}

// IDsFrom reads a list of distinct IDs off the wire.
func IDsFrom(raw [][]byte) ([]ID, bool) {
	ids := make([]ID, len(raw))
	seen := make(map[ID]bool, len(raw))
	for i, b := range raw {
		id, ok := IDFrom(b)
		if !ok || seen[id] {
			return nil, false
		}
		ids[i], seen[id] = id, true
	}
	return ids, true
}

// RawIDs is the inverse of IDsFrom.
func RawIDs(ids []ID) [][]byte {
	raw := make([][]byte, len(ids))
	for i, id := range ids {
		raw[i] = id[:]
	}
	return raw
}

// IsZero reports whether id names nobody.
func (id ID) IsZero() bool { return id == ID{} }

// Compare orders IDs by their bytes.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// String is a short form for logs. It is not unique.
func (id ID) String() string { return hex.EncodeToString(id[:4]) }

// MarshalText writes the whole key in hexadecimal.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ID) UnmarshalText(text []byte) error {
	raw, err := hex.AppendDecode(nil, text)
	if err != nil || len(raw) != len(id) {
		return fmt.Errorf("a key is %d hexadecimal digits", 2*len(id))
	}
	*id = ID(raw)
	return nil
}

// Sorted returns a map's keys in order. Machines range over this, never over
// the map, wherever order could reach their output.
func Sorted[V any](m map[ID]V) []ID {
	return slices.SortedFunc(maps.Keys(m), ID.Compare)
}
