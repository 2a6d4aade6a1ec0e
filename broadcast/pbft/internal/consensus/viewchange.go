package consensus

import (
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// A view change takes three steps. Here f is how many of the replicas may lie.
//
//  1. A replica whose timeout runs out sends a suspicion (Suspect). That binds nobody: it
//     goes on voting, so one that is merely slow or cut off does not drop out alone.
//  2. On f+1 suspicions, of which one is honest, it stops voting and sends a view change with
//     its lock (leave). The suspicions go along as proof, so every other replica follows.
//  3. The next primary gathers a quorum of view changes, and begins the view (newview.go).
//     If it does not, the replicas suspect it in turn (PursueView).

const (
	kindSuspicion  = "pbft suspicion"
	kindViewChange = "pbft view change"

	// suspicionLife is how long a suspicion counts unless it is repeated.
	suspicionLife = 3 * chain.MaxRetry
)

// viewChanging is the state of the way from one view to the next.
type viewChanging struct {
	// leaving is this replica's view change, until the view begins.
	leaving *pbftpb.ViewChange
	// suspicions and viewChanges hold each replica's latest, by its index.
	suspicions  map[int]suspicion
	viewChanges map[int]*viewChange
	// quorumAt is when a quorum of view changes was here, if gathered.
	quorumAt time.Duration
	gathered bool
	// served counts the blocks sent to the next primary: see onWant.
	served int

	suspectAgain, leaveAgain timer.Retry
}

// suspicion is a replica's request for a later view.
type suspicion struct {
	view      uint64
	signature []byte
	heard     time.Duration
}

// viewChange is a replica's promise to vote in no view before this one, with its lock.
type viewChange struct {
	view      uint64
	lock      *chain.Certificate
	signature []byte
}

// viewChangeStatement is what a view change signs. It covers only the lock's rank, so that
// a new view can repeat a quorum of them without their certificates.
func viewChangeStatement(epoch, view uint64, lock chain.Rank) []byte {
	return chain.Statement(nil, epoch, view, lock.View, lock.Seq)
}

// Suspect asks for the view after the current one. Calling it often does no harm.
func (a *Agreement) Suspect() {
	if !a.Due(&a.suspectAgain) {
		return
	}
	pb := &pbftpb.Suspicion{Epoch: a.Epoch(), View: a.View + 1}
	Sign(a.Env.Identity, pb)
	a.SendTo(&a.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Suspicion{Suspicion: pb}}, a.Replicas()...)
	a.countSuspicion(a.Self, pb)
}

func (a *Agreement) onSuspicion(from member.ID, pb *pbftpb.Suspicion) {
	index := slices.Index(a.Replicas(), from)
	if !a.IsReplica() || index < 0 || pb.GetEpoch() != a.Epoch() || pb.GetView() <= a.View ||
		!a.Env.Cluster.Verify(from, kindSuspicion, chain.Statement(nil, pb.Epoch, pb.View), pb.Signature) {
		return
	}
	a.countSuspicion(index, pb)
	if from == a.Primary() && pb.View == a.View+1 {
		a.Suspect() // a primary that gives up is taken at its word
	}
}

// countSuspicion leaves the view once f+1 replicas ask for the same later one.
func (a *Agreement) countSuspicion(index int, pb *pbftpb.Suspicion) {
	if last := a.suspicions[index]; pb.View < last.view && a.Now-last.heard < suspicionLife {
		return
	}
	a.suspicions[index] = suspicion{pb.View, pb.Signature, a.Now}
	agreeing := map[int][]byte{}
	for i, s := range a.suspicions {
		if s.view == pb.View && a.Now-s.heard < suspicionLife {
			agreeing[i] = s.signature
		}
	}
	if len(agreeing) > a.Faults() {
		a.leave(pb.View, chain.Gather(agreeing))
	}
}

// leave stops voting in all views before the given one, which f+1 replicas have asked for.
// PursueView sends the view change, once this promise is on disk.
func (a *Agreement) leave(view uint64, suspicions *pbftpb.Signatures) {
	a.leaving = &pbftpb.ViewChange{Epoch: a.Epoch(), View: view, Suspicions: suspicions, Lock: a.Lock.Encode()}
	Sign(a.Env.Identity, a.leaving)
	a.turnTo(view)
	a.FailedViews++
	a.Out.Log(slog.LevelInfo, "changing the primary", "view", view, "primary", a.Primary())
	a.Out.Count("pbft_view_changes", 1)
	a.logViewState()
	a.countViewChange(a.Self, a.leaving)
}

// turnTo forgets what held only for earlier views.
func (a *Agreement) turnTo(view uint64) {
	a.View, a.spoke, a.silentUntil, a.gathered = view, false, 0, false
	a.suspectAgain, a.leaveAgain = timer.Retry{}, timer.Retry{}
	a.host.ViewEnded()
	a.TellWindow()
	a.Wake()
}

func (a *Agreement) onViewChange(from member.ID, pb *pbftpb.ViewChange) {
	index := slices.Index(a.Replicas(), from)
	if !a.IsReplica() || index < 0 || pb.GetEpoch() != a.Epoch() || pb.GetView() < a.View {
		return
	}
	if pb.GetView() > a.View {
		if !a.SignedBy(a.Faults()+1, pb.Suspicions, kindSuspicion, chain.Statement(nil, pb.Epoch, pb.View)) {
			return
		}
		a.leave(pb.View, pb.Suspicions)
	}
	if known := a.viewChanges[index]; a.Active() || known != nil && known.view == a.View {
		return
	}
	// Only the primary uses what a view change says. The others just count it.
	if lock := chain.ParseCertificate(pb.Lock); a.Primary() == a.Env.Self {
		if lock != nil && !a.Certified(lock) ||
			!a.Env.Cluster.Verify(from, kindViewChange, viewChangeStatement(pb.Epoch, pb.View, lock.Rank()), pb.Signature) {
			return
		}
	} else {
		pb = &pbftpb.ViewChange{View: pb.View}
	}
	a.countViewChange(index, pb)
}

func (a *Agreement) countViewChange(index int, pb *pbftpb.ViewChange) {
	maps.DeleteFunc(a.viewChanges, func(_ int, c *viewChange) bool { return c.view != a.View })
	a.viewChanges[index] = &viewChange{pb.View, chain.ParseCertificate(pb.Lock), pb.Signature}
	a.Wake()
}

// Joined counts the replicas that are known to wait for View, while it has not begun.
func (a *Agreement) Joined() int { return len(a.viewChanges) }

// PursueView repeats this replica's view change until the view begins, and begins it if this is
// its primary. The timeout for that runs only once a quorum is waiting. Otherwise an outage would
// carry a minority through view after view, and double its timeouts each time.
func (a *Agreement) PursueView() {
	if a.Active() {
		return
	}
	again := a.Due(&a.leaveAgain)
	if again {
		a.served = 0
		a.SendTo(&a.Out.Effects, &pbftpb.Routed{Kind: &pbftpb.Routed_ViewChange{ViewChange: a.leaving}}, a.Replicas()...)
	}
	if len(a.viewChanges) < a.Quorum() {
		return
	}
	first := !a.gathered
	if first {
		a.gathered, a.quorumAt = true, a.Now
	}
	if a.Primary() == a.Env.Self {
		if a.beginView() {
			return
		}
		if first || again {
			a.askForLocks()
		}
	}
	if a.Reached(a.quorumAt + a.host.Timeout()) {
		a.Suspect()
	}
}
