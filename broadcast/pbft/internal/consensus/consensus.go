// Package consensus is the protocol of Castro and Liskov's "Practical Byzantine Fault
// Tolerance": how the replicas of one epoch agree on the next blocks, and replace a primary.
//
//	normal.go      the normal case (their section 4.2): pre-prepare, prepare, commit, execute
//	viewchange.go  leaving a view (4.4): suspicions and view-change messages
//	newview.go     beginning the next one: the new-view message and its proof
//	wal.go         what a replica writes down, so that it keeps its word across a restart
//	blocks.go      the blocks that are not executed yet
//
// Clients, the choice of requests, timeouts and state transfer are the Host's. Prepares and
// commits are told to the Votes machine, which spreads them and reports each quorum.
//
// It departs from Castro and Liskov in one way: each block names its parent, and the state
// that follows from it, by hash. So a certificate vouches for a whole prefix of the log, a
// view change carries one certificate where theirs carries a set, and any commit certificate
// also certifies a checkpoint.
//
// Certificates are ranked by view, and within a view by block number. Safety rests on three rules:
//
//  1. Within a view, a replica prepares blocks of one chain only (accept, Prepare).
//  2. It votes to commit a block only when a prepare certificate of at least that rank is on
//     its disk. That certificate is its lock (commit). The commit certificate of a block that
//     it has executed serves as a lock too.
//  3. A view starts from a certificate, its base, that no lock in a quorum outranks. Only
//     that block and its descendants are prepared in the view (justified, acceptable).
//
// If a block commits, a quorum has voted to commit it. So every quorum holds an honest replica
// whose lock has at least the block's rank. All such locks descend from the block: by rule 1
// within its view, and by rule 3 in later ones.
//
// # Locks across views
//
// Say the replicas are A, B, C and D, so a quorum is 3, and all have executed block 9. Ranks
// are written (view, block number).
//
// In view 0, A proposes X as block 10. A, B and C each see three prepares, lock on (0, 10),
// and vote to commit. Only A sees the three commits. It executes X, and is then cut off.
//
// B, C and D change to view 1, whose primary is B. Their view changes report the locks
// (0, 10), (0, 10) and (0, 9). The base is the highest whose blocks B can get, so B proposes X
// again as block 10, and new blocks after it.
//
// B cannot hide X even if it lies: it must show three signed reports, any
// three include A's or C's, and a base below a reported lock is refused.
//
// Had nobody but A locked on X, it could not have committed, and view 1 might lock another
// block Y as (1, 10). That outranks A's lock, even if A has gone on to (0, 11), because a
// rank compares the views first. So if any report names Y, as one must if Y has committed, view 2
// continues from Y.
package consensus

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Host is the rest of the member's machine.
type Host interface {
	// Pick chooses the requests for a child of parent, and returns the state after them, or
	// nil if there is nothing worth a block. If bulkOnly, that takes half a block of requests.
	Pick(parent *chain.State, bulkOnly bool) (*chain.State, []*chain.Request, *pbftpb.Change)
	// Valid reports whether all that a proposed block holds may be ordered.
	Valid(b *chain.Block) bool
	// Encode returns a block for its pre-prepare, without the bodies that members pull.
	Encode(b *chain.Block) *pbftpb.Block
	// Execute delivers committed blocks, the last of which proof certifies, and moves the
	// head. It reports false, and does nothing, if a large payload has yet to arrive.
	Execute(run []*chain.Block, proof *chain.Certificate) bool
	// MustWait reports whether the replica must hold back a proposal or a prepare that is ready.
	MustWait() bool
	// Timeout is how long a quorum waits for the next primary to begin its view.
	Timeout() time.Duration
	// ViewEnded follows each move out of a view, and ViewBegan each new view that is entered.
	ViewEnded()
	ViewBegan()
}

// Agreement is one member's part in the protocol. Every member has one: those that are no
// replicas cast no votes, and follow by the certificates. Others may read its exported fields.
type Agreement struct {
	*chain.Context
	host Host

	// View is the highest view that the member has entered or is waiting for.
	View uint64
	// NewView began the last view entered, from base. View 0 needs neither.
	NewView *pbftpb.NewView
	base    *chain.Certificate
	// Lock is the highest certificate that this replica has voted to commit on, or executed.
	Lock *chain.Certificate

	// blocks holds the unexecuted blocks that something here refers to.
	blocks []*chain.Block
	// proposals holds the view's pre-prepares by number. Those up to Tip are valid and form
	// a chain. If refused, the next one is invalid.
	proposals map[uint64]*chain.Block
	Tip       *chain.Block
	refused   bool
	// voted is the last number that this replica prepared in the view.
	voted uint64
	// prepared and decided hold prepare and commit certificates by number.
	prepared, decided map[uint64]*chain.Certificate
	proposeAgain      timer.Retry

	viewChanging
	silence
	// FailedViews counts the views that this replica has left since a block last committed.
	FailedViews int
}

// New returns an Agreement that is idle until BeginEpoch.
func New(x *chain.Context, host Host) *Agreement { return &Agreement{Context: x, host: host} }

// BeginEpoch starts view 0 of the latest epoch, from the head.
func (a *Agreement) BeginEpoch() {
	a.FindSelf()
	*a = Agreement{
		Context: a.Context, host: a.host, FailedViews: a.FailedViews, Tip: a.Head, proposals: map[uint64]*chain.Block{},
		prepared: map[uint64]*chain.Certificate{}, decided: map[uint64]*chain.Certificate{},
		viewChanging: viewChanging{suspicions: map[int]suspicion{}, viewChanges: map[int]*viewChange{}},
	}
}

func (a *Agreement) primaryOf(view uint64) member.ID {
	return a.Replicas()[view%uint64(len(a.Replicas()))]
}

// Primary is that of View. The replicas take turns.
func (a *Agreement) Primary() member.ID { return a.primaryOf(a.View) }

// Active reports whether View has begun. If not, the replica is waiting for it, and casts no vote.
func (a *Agreement) Active() bool { return a.leaving == nil }

// Leading reports whether this member is the primary of a view that has begun.
func (a *Agreement) Leading() bool { return a.Active() && a.IsReplica() && a.Primary() == a.Env.Self }

// Advance takes every block as far through the three phases as it can go.
func (a *Agreement) Advance() {
	if a.Halted {
		return
	}
	a.execute()
	if !a.Active() {
		return
	}
	a.accept()
	if a.IsReplica() {
		a.Prepare()
		a.commit()
	}
}

// OnRouted handles one of the protocol's own messages, and passes over any other.
func (a *Agreement) OnRouted(from member.ID, routed *pbftpb.Routed) {
	switch kind := routed.Kind.(type) {
	case *pbftpb.Routed_Decided:
		a.OnDecided(chain.ParseCertificate(kind.Decided))
	case *pbftpb.Routed_Suspicion:
		a.onSuspicion(from, kind.Suspicion)
	case *pbftpb.Routed_ViewChange:
		a.onViewChange(from, kind.ViewChange)
	case *pbftpb.Routed_Want:
		a.onWant(from, kind.Want)
	case *pbftpb.Routed_Wanted:
		a.onWanted(kind.Wanted)
	case *pbftpb.Routed_NewView:
		a.OnNewView(kind.NewView)
	}
}

// Sign fills in the signature of a suspicion, a view change or a new view, and leaves any
// other message as it is.
func Sign(signer *member.Identity, message proto.Message) {
	switch pb := message.(type) {
	case *pbftpb.Suspicion:
		pb.Signature = signer.Sign(kindSuspicion, chain.Statement(nil, pb.Epoch, pb.View))
	case *pbftpb.ViewChange:
		pb.Signature = signer.Sign(kindViewChange, viewChangeStatement(pb.Epoch, pb.View, chain.ParseCertificate(pb.Lock).Rank()))
	case *pbftpb.NewView:
		pb.Signature = signer.Sign(kindNewView, newViewStatement(pb))
	}
}
