// Package step is the contract between the protocols and their two drivers,
// the daemon and the simulator.
//
// A member runs one Machine for each Proto. A machine is deterministic: it has
// no goroutine, socket, wall clock or global random source. It takes an event
// and says in an Output what to persist, send and deliver. Machines share no
// memory: the daemon runs each on a goroutine of its own, so one that hashes
// or waits for the disk does not delay another's timers. They talk through
// notes, whose contents nobody changes once they are told.
//
// A driver promises:
//   - A step's writes and deliveries are applied atomically, and the next step
//     can read them. The step itself cannot.
//   - A step's sends, notes and replies leave in order, and only once all that
//     the machine has written so far is durable. Those in Output.Early leave at
//     once.
//   - A step's Mark is stored after its writes are durable, and before its
//     effects leave.
//   - A frame comes from the admitted member that it names. Frames between two
//     machines keep their order if they have one Origin, but any may be lost.
//   - A Tick comes when the deadline has passed, after the events already
//     waiting. So a deadline of "now" batches whatever arrived together.
//   - The first event is Start.
package step

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// Never is the deadline of a machine that waits for no timer.
const Never = time.Duration(math.MaxInt64)

// MaxFrameBytes is the largest frame that a driver carries.
const MaxFrameBytes = 1 << 20

// Machine is one protocol at one member. Times count from the member's start.
type Machine interface {
	// Step handles one event, and ignores those it does not know. It must not
	// panic on anything that a peer sent.
	Step(now time.Duration, event Event, out *Output)
	// Deadline is when the machine next wants a Tick. It is asked after every
	// step, so it must be cheap.
	Deadline() time.Duration
}

// Machines is what one member runs.
type Machines map[Proto]Machine

// Env is what a machine is built from.
type Env struct {
	Self member.ID
	// Identity signs, and its Cluster verifies.
	*member.Identity
	// Store reads what the machine has written, in this run or earlier ones.
	Store Store
	// Rand belongs to this machine alone.
	Rand *rand.Rand
	// Boot rises with every start. It is the wall clock in milliseconds unless
	// that would repeat an earlier start, so it usually rises across a wipe
	// too, but safety must not rest on that.
	Boot uint64
	// Mark is the machine's last Output.Mark, or nil. It is kept apart from Store,
	// so it may be ahead of what that holds: then the member has lost data.
	Mark []byte
	// Losses counts the times that the member's data was found to lack writes that
	// had been durable: it was damaged, removed, or replaced by an older copy.
	Losses uint64
	// Addrs returns the addresses at which others can dial this member.
	Addrs func() []string
}

// Proto names a machine within a member, and its streams on the wire. The
// values prefix stored keys, so they never change.
type Proto uint8

// The machines of a member.
const (
	// Everyone addresses a note to all the other machines and to the driver.
	Everyone  Proto = 0
	Overlay   Proto = 1
	Directory Proto = 2
	Courier   Proto = 3
	Broadcast Proto = 4
	Transfer  Proto = 5
	Votes     Proto = 6
	PBFT      Proto = 7
	Ledger    Proto = 8
	Agree     Proto = 9
	Probe     Proto = 10
	Evidence  Proto = 11
	Query     Proto = 12
	Ring      Proto = 13

	// Protos is one more than the highest Proto. It must stay last.
	Protos = iota
)

// protoNames names each machine's stream and its mark file.
var protoNames = [...]string{
	"everyone", "overlay", "directory", "courier", "broadcast", "transfer", "votes",
	"pbft", "ledger", "agree", "probe", "evidence", "query", "ring",
}

var _ [Protos]string = protoNames // every Proto needs a name

func (p Proto) String() string {
	if p >= Protos {
		return "unknown"
	}
	return protoNames[p]
}

// Store is a machine's view of the member's disk. The caller owns what it
// returns. A driver that cannot read its disk stops the member.
type Store interface {
	// Get returns the value of one of this machine's keys.
	Get(key []byte) (value []byte, ok bool)
	// Scan visits this machine's keys in [from, to) in order, while visit
	// returns true. A nil to means no upper bound.
	Scan(from, to []byte, visit func(key, value []byte) bool)
	// Delivered returns the first batch of stream, numbered seq or later, that
	// the delivery log still holds.
	Delivered(stream Stream, seq uint64) (Delivery, bool)
	// ReadBlob returns up to n bytes of a blob from offset, or none.
	ReadBlob(blob Blob, offset int64, n int) []byte
}
