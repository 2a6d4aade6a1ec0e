package step

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
)

// Guarantee is what a broadcast promises. The values are stored and sent.
type Guarantee uint8

// The three guarantees.
const (
	Signed   Guarantee = 1
	Reliable Guarantee = 2
	Ordered  Guarantee = 3
)

func (g Guarantee) String() string {
	switch g {
	case Signed:
		return "signed"
	case Reliable:
		return "reliable"
	case Ordered:
		return "ordered"
	}
	return "unknown"
}

// Stream names one source's numbered batches under one guarantee. A source
// opens new streams whenever it starts, so one that lost its disk never reuses
// a number.
type Stream [16]byte

// StreamOf derives a stream's name. Nobody can choose a label that gives the
// name of another source's stream.
func StreamOf(source member.ID, g Guarantee, label []byte) Stream {
	sum := sha256.Sum256(append(append(source[:], byte(g)), label...))
	return Stream(sum[:16])
}

// MessageID is the id that users see for a message of a batch.
func (s Stream) MessageID(seq uint64, index int) string {
	id := append(hex.AppendEncode(make([]byte, 0, 64), s[:]), '-')
	id = append(strconv.AppendUint(id, seq, 10), '-')
	return string(strconv.AppendInt(id, int64(index), 10))
}

// MessageIDs returns MessageID for one batch. Runs of the ids that it makes share
// their memory, since a reader of the log needs one for every message.
func (s Stream) MessageIDs(seq uint64, count int) func(index int) string {
	first := s.MessageID(seq, 0)
	prefix := first[:len(first)-1]
	longest := len(prefix) + len(strconv.Itoa(count))
	var run strings.Builder
	return func(index int) string {
		if run.Cap()-run.Len() < longest {
			run.Reset()
			run.Grow(min(count, 32) * longest)
		}
		start := run.Len()
		run.WriteString(prefix)
		run.Write(strconv.AppendInt(make([]byte, 0, 20), int64(index), 10))
		return run.String()[start:]
	}
}

// ParseMessageID is the inverse of MessageID.
func ParseMessageID(id string) (s Stream, seq uint64, index int, err error) {
	var raw []byte
	_, err = fmt.Sscanf(id, "%x-%d-%d", &raw, &seq, &index)
	if copy(s[:], raw); err != nil || index < 0 || s.MessageID(seq, index) != id {
		return Stream{}, 0, 0, errs.WithHint(fmt.Errorf("%q is not a message id", id), "`peerctl log --json` shows them")
	}
	return s, seq, index, nil
}

// Delivery is one batch for the delivery log, or a gap in it.
type Delivery struct {
	Source    member.ID
	Guarantee Guarantee
	Stream    Stream
	// Seq numbers the batch within its stream.
	Seq uint64
	// Body is in the format of package payload, and holds Count messages. A batch
	// of none takes a cursor, which readers pass in silence: it is there for its Proof.
	Body  []byte
	Count int
	// BodyKey, if set, is a key of the machine's that holds Body. The log takes it
	// over and writes no second copy, so the machine must not touch it again.
	BodyKey []byte
	// Position is the first message's place in the ordered log, from 1.
	Position uint64
	// Proof is kept with the batch for the machine's own use.
	Proof []byte
	// Blob holds the payload if Body is a manifest. The log takes it over.
	Blob Blob
	// Joined makes retention remove this batch together with the one before it.
	Joined bool
	// Lost, if not zero, makes this a gap: so many batches (ordered: messages)
	// are past every neighbor's retention. A gap has no body.
	Lost uint64
}

// Publish is the command to broadcast, for Broadcast or PBFT. Its messages stay
// together, and the reply is Published.
type Publish struct {
	Guarantee Guarantee
	// Body has passed payload.Check, and holds Count messages.
	Body  []byte
	Count int
	// Blob holds the payload if Body is a manifest. The machine renames it to
	// BlobOf the batch, or drops it.
	Blob Blob
}

// Published says that a Publish is on disk, certified or committed.
type Published struct {
	Stream Stream
	Seq    uint64
	// Index and Position are those of the first message.
	Index    int
	Position uint64
}

// Blob names a file that holds a large payload. The zero Blob is none.
type Blob [32]byte

// BlobOf is the name that every member uses for a batch's payload.
func BlobOf(stream Stream, seq uint64, body []byte) Blob {
	return sha256.Sum256(append(binary.BigEndian.AppendUint64(stream[:], seq), body...))
}

func (b Blob) String() string { return hex.EncodeToString(b[:]) }

// partialMark begins the name of a blob that is still arriving. No hash can be made to begin so.
const partialMark = "\x00\x00\x00\x00partial\x00"

// Partial is the name under which the blob is fetched, in any order. It takes its own name once
// it is whole. A partial blob outlives a restart for a while, but any part of it may be lost.
func (b Blob) Partial() Blob {
	copy(b[:], partialMark)
	return b
}

// IsPartial reports whether Partial made the name.
func (b Blob) IsPartial() bool { return b == b.Partial() }

// BlobOp is what a BlobChange does.
type BlobOp uint8

// The changes to a blob. A blob that is neither kept, delivered nor partial is gone
// after a restart.
const (
	// BlobWrite writes Data at Offset. What lies before it and was never written reads as zeros.
	BlobWrite BlobOp = iota + 1
	// BlobRename gives a blob that is not kept yet the name To.
	BlobRename
	// BlobFlush holds the step's effects until the blob's bytes are on disk, so
	// that keeping or delivering it later does not make another machine wait.
	BlobFlush
	// BlobKeep makes the blob durable, with the step's writes.
	BlobKeep
	// BlobDrop removes the blob, unless the log has taken it over.
	BlobDrop
)

// BlobChange is applied before the step's writes.
type BlobChange struct {
	Op     BlobOp
	Blob   Blob
	To     Blob
	Offset int64
	Data   []byte
}

// ChangeBlob queues a change to a blob.
func (o *Output) ChangeBlob(c BlobChange) { o.Blobs = append(o.Blobs, c) }
