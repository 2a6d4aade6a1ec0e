package step

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
)

// Transfer moves two kinds of bulk for Broadcast and PBFT: large payloads, from disk to disk,
// and detached bodies, from memory to memory. These are the notes about them.

// Pull asks Transfer to fetch a large payload from the neighbors, verifying
// each chunk, until it is whole or abandoned. Members serve any blob that they
// hold, also while it arrives. Repeating a Pull adds to From.
type Pull struct {
	Blob     Blob
	Manifest *payload.Manifest
	// Source is charged for the transfer: each has a bounded number under way,
	// and the rest wait their turn. The asker bounds how many it asks for.
	Source member.ID
	// From lists the members that are likely to have it soonest, best first.
	From []member.ID
	// Notify is told Pulled.
	Notify Proto
	// Stream and Seq name the batch, for Fetching.
	Stream Stream
	Seq    uint64
}

// Pulled says that a blob is whole. It is not durable until kept or delivered.
type Pulled struct{ Blob Blob }

// Seed tells Transfer that this member is the source of a large payload, and is about to
// announce it. Transfer then hands each chunk out once, and leaves the rest to the neighbors.
type Seed struct {
	Blob     Blob
	Manifest *payload.Manifest
}

// Detached names the body of a batch that travels apart from its signed header.
type Detached struct {
	Stream Stream
	Seq    uint64
	Digest [32]byte
}

// Blob is Transfer's name for the body. No file has it.
func (d Detached) Blob() Blob { return BlobOf(d.Stream, d.Seq, d.Digest[:]) }

// PullBody is Pull for a detached body. The asker bounds how many it asks for.
type PullBody struct {
	Detached
	Source member.ID
	// Notify is told BodyPulled.
	Notify Proto
	// Overdue says that others have had it for a while, and will not mention it unless asked.
	// Repeating a PullBody can add that.
	Overdue bool
}

// BodyPulled brings a body that matches its digest. Transfer serves it from memory until
// it is told Abandon, and after that from the delivery log.
type BodyPulled struct {
	Detached
	Body []byte
}

// ShareBody has Transfer serve a body that it has not pulled, until it is told Abandon.
type ShareBody struct {
	Detached
	Body []byte
	// Notify is set at the source, which hands the body out, and is told BodySpread.
	Notify Proto
}

// BodySpread says that a body of this member's has reached half of its neighbors, or that
// they have stopped taking any. Either way, the source need not wait for it.
type BodySpread struct{ Detached }

// Starved is Transfer's note to those who asked for a blob or a body, every few seconds,
// that nothing of it has come for so long.
type Starved struct {
	Blob Blob
	For  time.Duration
}

// Fetching is Transfer's note to Probe, a few times a second, of how far a large payload has got here.
type Fetching struct {
	// Stream and Seq name the batch.
	Stream Stream
	Seq    uint64
	// Have and Size are in bytes.
	Have, Size int64
}

// Abandon ends a Pull, and drops what it fetched. It must also follow every PullBody and
// ShareBody, once the body is delivered or no longer wanted.
type Abandon struct{ Blob Blob }

// Uplink is Transfer's note to Broadcast and PBFT of what it costs to send to the neighbors.
type Uplink struct {
	// Rate is the bytes a second that the link has been seen to carry. It is zero if bodies
	// are not to be detached: every neighbor is on this host, or old members could not follow.
	Rate int
	// Neighbors is how many of them are on other hosts.
	Neighbors int
}

// Gauge tells Transfer that the rate in Uplink holds a source back. Transfer measures the link,
// unless it has lately.
type Gauge struct{}
