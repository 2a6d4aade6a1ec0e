package payload

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/payloadpb"
)

// ChunkBytes is the size of every chunk of a large payload but the last.
const ChunkBytes = 64 << 10

// Manifest describes a large payload as a Merkle tree of two levels: the leaves
// hash the chunks, and the root, which the source signs, hashes the body that
// lists them. With at most 1,024 leaves, sending them once costs less than a
// proof with every chunk.
type Manifest struct {
	Topic  string
	Size   int64
	Leaves []byte
}

// ManifestOf describes a payload that is in memory.
func ManifestOf(data []byte) *Manifest {
	m := &Manifest{}
	for chunk := range slices.Chunk(data, ChunkBytes) {
		m.Add(chunk)
	}
	return m
}

// Add extends the manifest by the payload's next chunk.
func (m *Manifest) Add(chunk []byte) {
	leaf := sha256.Sum256(chunk)
	m.Leaves = append(m.Leaves, leaf[:]...)
	m.Size += int64(len(chunk))
}

// Chunks is the number of chunks.
func (m *Manifest) Chunks() int { return len(m.Leaves) / sha256.Size }

// Verify reports whether chunk is the payload's chunk number index.
func (m *Manifest) Verify(index int, chunk []byte) bool {
	if index < 0 || index >= m.Chunks() || int64(len(chunk)) != min(ChunkBytes, m.Size-int64(index)*ChunkBytes) {
		return false
	}
	leaf := sha256.Sum256(chunk)
	return bytes.HasPrefix(m.Leaves[index*sha256.Size:], leaf[:])
}

// Body encodes the manifest as a message body.
func (m *Manifest) Body() []byte {
	return wire.Encode(&payloadpb.Body{Large: &payloadpb.Manifest{Topic: m.Topic, Size: uint64(m.Size), Leaves: m.Leaves}})
}

func (m *Manifest) valid() bool {
	chunks := (m.Size + ChunkBytes - 1) / ChunkBytes
	return m.Size > MaxInlineBytes && int64(len(m.Leaves)) == chunks*sha256.Size && bounds.CheckTopic(m.Topic) == nil
}
