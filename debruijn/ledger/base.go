package ledger

import (
	"slices"
	"sort"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// A peer's requests are charged in tokens of about a microsecond's work.
const (
	workRate, workBurst = 250_000, 1_000_000
	// A request costs frameCost and a token for every bytesPerToken. It costs entryCost or
	// lockCost for each that is read for it, and pollCost if it makes this member ask the holders.
	frameCost, bytesPerToken = 20, 4
	entryCost, lockCost      = 20, 10
	pollCost, proxyCost      = 300, 1000
)

// base is what all the machine's parts stand on: the step under way, what is known of the
// cluster, and the means to wait, to send, and to ask a quorum (poll.go and certify.go).
type base struct {
	env step.Env
	now time.Duration
	out *step.Output

	view     *step.View
	replicas step.Replicas
	// least is f+1, or the size of a cluster that is smaller. legacyMembers counts the live members
	// that have not upgraded.
	least, legacyMembers int
	// retired says that the replicas have taken over from the witnesses for good. It is on disk.
	retired bool

	// timers is in the order of their times.
	timers []callback
	work   *ratelimit.PerPeer
	// These hold what waits for an answer from the overlay, from holders, and from replicas.
	locating map[uint64]func(*debruijn.Group)
	polls    map[uint64]*poll
	attempts map[uint64]*attempt
}

type callback struct {
	at time.Duration
	do func()
}

func (b *base) setView(view *step.View) {
	b.view, b.least, b.legacyMembers = view, b.env.Cluster.Faults+1, 0
	if !view.Hidden {
		b.least = min(b.least, view.Size())
	}
	for i := range view.Members {
		if other := &view.Members[i]; other.Live && other.Legacy {
			b.legacyMembers++
		}
	}
}

func (b *base) after(d time.Duration, do func()) {
	at := b.now + d
	i := sort.Search(len(b.timers), func(i int) bool { return b.timers[i].at > at })
	b.timers = slices.Insert(b.timers, i, callback{at, do})
}

// jitter returns between a half and one and a half times d.
func (b *base) jitter(d time.Duration) time.Duration {
	return d/2 + time.Duration(b.env.Rand.Int64N(int64(d)))
}

// locate passes on the group that covers point, or nil if none was found.
func (b *base) locate(point debruijn.Point, then func(*debruijn.Group)) {
	tag := b.env.Rand.Uint64()
	b.locating[tag] = then
	b.out.Early.Tell(step.Overlay, debruijn.Locate{Tag: tag, Point: point})
}

// sendAll sends a frame, to this member too, once all writes so far are on disk.
func (b *base) sendAll(to []member.ID, frame *pb.Frame) {
	encoded := wire.Encode(frame)
	for _, id := range to {
		if id == b.env.Self {
			b.out.Tell(step.Ledger, step.Frame{From: id, Data: encoded})
		} else {
			b.out.Send(id, encoded)
		}
	}
}

func (b *base) reply(to member.ID, frame *pb.Frame) { b.sendAll([]member.ID{to}, frame) }

func (b *base) charge(peer member.ID, tokens int) { b.work.Of(b.now, peer).Spend(b.now, tokens) }

// sign makes a proposal of a body that has been checked.
func (b *base) sign(body *pb.Body) *entry {
	signed := &pb.Entry{Body: wire.Encode(body)}
	Sign(b.env.Identity, signed)
	return parseEntry(b.env.Cluster, wire.Encode(signed))
}
