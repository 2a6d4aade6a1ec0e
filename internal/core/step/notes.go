package step

import (
	"fmt"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// Neighbors is the overlay's note to Everyone, at Start and on every change.
// The driver keeps the connections to these members open. It closes others
// that have carried nothing for 15 seconds.
type Neighbors struct {
	// IDs is sorted.
	IDs []member.ID
	// Ring lists those of them that the ring keeps.
	Ring []member.ID
	// Lost lists, in order, former neighbors that have stopped answering.
	Lost []member.ID
	// Parent is the member's parent in the tree, if it has one.
	Parent member.ID
	// Group is the member's de Bruijn group, in bits, if InGroup.
	Group   string
	InGroup bool
	// Fixed is the number of links that a topology file gives the member, or zero.
	Fixed int
	// Unready says why the member has not taken its place yet, or is empty.
	Unready string
	// TooFew says that the reason is too few neighbors for the size of the cluster.
	TooFew bool
}

// Equal reports whether two notes say the same.
func (n Neighbors) Equal(o Neighbors) bool {
	return slices.Equal(n.IDs, o.IDs) && slices.Equal(n.Ring, o.Ring) && slices.Equal(n.Lost, o.Lost) &&
		n.Parent == o.Parent && n.Group == o.Group && n.InGroup == o.InGroup && n.Fixed == o.Fixed && n.Unready == o.Unready
}

// With adds the ring's links to an overlay's own.
func (n Neighbors) With(ring RingLinks) Neighbors {
	union := func(a, b []member.ID) []member.ID {
		return slices.Compact(slices.SortedFunc(slices.Values(slices.Concat(a, b)), member.ID.Compare))
	}
	n.IDs, n.Ring = union(n.IDs, ring.IDs), ring.IDs
	n.Lost = slices.DeleteFunc(union(n.Lost, ring.Lost), func(id member.ID) bool { return slices.Contains(n.IDs, id) })
	if len(n.IDs) < ring.Needed {
		n.TooFew = true
		n.Unready = fmt.Sprintf("has too few neighbors: %d of the %d that a cluster of this size calls for", len(n.IDs), ring.Needed)
	}
	return n
}

// RingLinks is the ring's note to the overlay, on every change.
type RingLinks struct {
	// IDs and Lost are as in Neighbors.
	IDs, Lost []member.ID
	// Needed is how many neighbors of any kind the member needs to be ready.
	Needed int
}

// Replicas is pBFT's note to Everyone, at Start and on every change. Sets[e] is
// the replica set of epoch e; Sets[0] is the genesis record's.
type Replicas struct {
	Sets [][]member.ID
	// Behind says that there are later epochs, which the log here has yet to reach.
	Behind bool
}

// Vouch reports whether the word of these members is as good as a proof: it takes
// more of the current replicas than may lie.
func (r Replicas) Vouch(members []member.ID) bool {
	current := r.Sets[len(r.Sets)-1]
	replicas := slices.DeleteFunc(slices.Clone(members), func(id member.ID) bool { return !slices.Contains(current, id) })
	return !r.Behind && len(replicas) > member.Tolerated(len(current))
}

// MaxRoutedBytes is the largest SendRouted.
const MaxRoutedBytes = MaxFrameBytes - 64<<10

// SendRouted asks the Courier to carry Data to the machine Proto at other members,
// over the overlay's links, along f+1 disjoint routes. Nothing is stored or
// retried: it arrives if at most f relays fail.
type SendRouted struct {
	// To lists the receivers. Nil means every other member. The sender gets no
	// copy either way.
	To    []member.ID
	Proto Proto
	Data  []byte
}

// Routed is a SendRouted on arrival. From is a member, and did send Data, but a relay
// can replay or reorder routed messages, or pass one for everyone to only some.
type Routed struct {
	From member.ID
	Data []byte
}

// Mend is the driver's note to Transfer that a delivered blob is damaged or missing.
// Transfer fetches it again, and writes the verified chunks over the old ones. It
// gives up if no chunk comes for a minute. Repeating a Mend under way does nothing.
type Mend struct {
	Blob     Blob
	Manifest *payload.Manifest
}

// Recovering is pBFT's note to Everyone whenever it changes: this replica has lost
// data, and orders nothing until it has caught up.
type Recovering bool

// Conflict is pBFT's note to Everyone of evidence that the replicas of an epoch committed two
// histories. More of them lied, or lost their whole homes, than that set tolerates.
type Conflict struct {
	Epoch, Height uint64
	// Halts says that this member's own log may be the false one, and has stopped. It
	// goes on if a later epoch has built on its log: or the key of a replica that was
	// retired long ago could stop the cluster.
	Halts bool
	// Past says that it does not halt, and that nobody has shown a conflict since the start.
	Past bool
	// Evidence is an encoded pbftpb.Conflict: both blocks, with their certificates.
	Evidence []byte
}

// Equivocation is a note to Evidence that a member has signed two things that conflict.
type Equivocation struct{ Proof *broadcastpb.Equivocation }

// Placed is the de Bruijn overlay's note to the ledger whenever its group changes. Group
// is nil while the member has none. G is the overlay's type for a group.
type Placed[G any] struct{ Group G }

// Locate is the ledger's note that asks the de Bruijn overlay which group holds a point.
type Locate[P any] struct {
	Tag   uint64
	Point P
}

// Located answers a Locate at once. Group is nil if there is none with a member.
type Located[G any] struct {
	Tag   uint64
	Group G
}

// Synced is a machine's note to itself. Like all Effects it waits for the disk, so it
// arrives when all that the machine had written before it is durable.
type Synced[T any] struct{ Value T }
