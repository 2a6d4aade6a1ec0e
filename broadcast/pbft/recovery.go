package pbft

import (
	"errors"
	"log/slog"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// ErrNothingLost is the answer to a Resume that is not needed.
var ErrNothingLost = errors.New("this member is not waiting for a lost part of the ordered log")

// Resume is the operator's word that no other member holds what this one has lost of
// the log. The reply is the Status that follows. If that is untrue, the log forks.
type Resume struct{}

// recovery is how a replica keeps its promises when it loses its data.
//
// Its mark, which lies outside the data, repeats its view, its lock and its height.
// With those it is as after any restart, only further behind. Say a sole replica had
// locked block 90. After a wipe its log is empty, but its lock still names block 90,
// and no view can begin below a lock. So it orders nothing until it has fetched 90
// blocks from the others. If it had added replicas since, its mark names a later
// epoch, and in the earlier ones it only follows.
type recovery struct {
	// anchor is the latest epoch known: from the token, the mark or the log.
	anchor member.Anchor
	// promised is the mark that this run started with.
	promised *pbftpb.Mark
	// markDue says that the mark is out of date.
	markDue bool
	// told is the last note.
	told step.Recovering
}

// LatestAnchor returns the latest epoch that a member knows, from its token or its mark.
func LatestAnchor(self *member.Identity, mark []byte) member.Anchor {
	var r recovery
	r.load(self, mark)
	return r.anchor
}

func (r *recovery) load(self *member.Identity, mark []byte) {
	r.promised = &pbftpb.Mark{}
	mustBeIntact([]byte("mark"), wire.Decode(mark, r.promised))
	r.markDue = true
	r.learn(self.Anchor)
	r.learn(member.AnchorFrom(r.promised.Anchor))
}

func (r *recovery) learn(anchor member.Anchor) {
	if anchor.Epoch > r.anchor.Epoch {
		r.anchor = anchor
	}
}

// promisesIn returns what the mark said of an epoch when this run started, or nil.
func (r *recovery) promisesIn(epoch uint64) *pbftpb.Mark {
	if r.promised.GetAnchor().GetEpoch() != epoch {
		return nil
	}
	return r.promised
}

// behindAnchor reports whether the log is in an epoch that is known to be over.
func (m *Machine) behindAnchor() bool { return m.epoch() < m.recovery.anchor.Epoch }

// lostEpochs reports whether only its mark keeps the member from acting as a replica.
func (m *Machine) lostEpochs() bool {
	return m.behindAnchor() && m.env.Anchor.Epoch <= m.epoch() && slices.Contains(m.replicas(), m.env.Self)
}

// lacksLock reports whether the replica has lost blocks that it voted to commit.
func (m *Machine) lacksLock() bool {
	return m.isReplica() && m.lock.rank().seq > m.head.seq && m.chainTo(m.lock) == nil
}

func (m *Machine) recovering() bool { return m.lostEpochs() || m.lacksLock() }

// storeMark ends each step. A mark of a later epoch stands until the log is there.
func (m *Machine) storeMark() {
	r := &m.recovery
	if !r.markDue || m.behindAnchor() {
		return
	}
	mark := &pbftpb.Mark{Anchor: r.anchor.Wire()}
	if m.isReplica() {
		mark.Standing, mark.Lock = m.standing(), m.lock.encode()
		mark.Height = max(m.head.seq, r.promisesIn(m.epoch()).GetHeight())
	}
	// A mark is never empty, so that it can replace an earlier one.
	m.out.Mark, r.markDue = append([]byte{}, wire.Encode(mark)...), false
}

// resume takes up the member's standing in the epoch, from its data or from its mark,
// whichever is further on.
func (m *Machine) resume(standing *pbftpb.Standing) {
	promised := m.recovery.promisesIn(m.epoch())
	if progressOf(promised.GetStanding()).above(progressOf(standing)) {
		standing = promised.Standing
	}
	if lock := parseCertificate(promised.GetLock()); lock.rank().above(m.lock.rank()) {
		m.lock = lock
	}
	m.view, m.newView, m.leaving, m.spoke = standing.GetView(), standing.GetNewView(), standing.GetViewChange(), standing.GetSpoke()
	m.base = parseCertificate(m.newView.GetBase())
	if m.spoke {
		m.silentUntil = max(m.head.seq, promised.GetHeight()) + window
	}
	if m.leaving != nil {
		m.noteClaim(m.self, m.leaving)
	}
}

// progressOf orders standings: by view, and within one by waiting, entering and speaking.
func progressOf(s *pbftpb.Standing) rank {
	switch {
	case s.GetViewChange() != nil:
		return rank{s.GetView(), 0}
	case !s.GetSpoke():
		return rank{s.GetView(), 1}
	}
	return rank{s.GetView(), 2}
}

// reviewRecovery asks for a new view, which brings a lost block back if another replica
// has locked it. Among four or more, the others settle its fate without this one.
//
// The replica never gives the block up by itself: a liar could deny having it, and show
// it once another had committed in its place.
func (m *Machine) reviewRecovery() {
	if r := &m.recovery; r.told != step.Recovering(m.recovering()) {
		r.told = !r.told
		m.out.Early.Tell(step.Everyone, r.told)
	}
	if member.Tolerated(len(m.replicas())) == 0 && m.lacksLock() && m.active() && m.lock.View == m.view {
		m.suspect()
	}
}

func (m *Machine) onResume(id step.CallID) {
	if !m.recovering() {
		m.out.Early.Fail(id, ErrNothingLost)
		return
	}
	if m.lostEpochs() {
		m.recovery.anchor, m.recovery.promised = m.lastAnchor(), nil
		m.self = slices.Index(m.replicas(), m.env.Self)
		m.out.Tell(step.Everyone, m.replicaSets())
	}
	m.giveUpLost()
	m.out.Reply(id, m.status())
}

// giveUpLost lets the replica go on from the blocks that it has.
func (m *Machine) giveUpLost() {
	m.out.Log(slog.LevelWarn, "giving up the last blocks of the ordered log, which this member lost with its data",
		"position", m.head.after.position)
	if m.lock = nil; m.head.change == nil {
		m.lock = m.headProof
	}
	m.recovery.promised, m.doubt.over = nil, true
	m.logLock(nil)
	if !m.active() {
		m.leave(m.view, m.leaving.Suspicions) // its claim named the lost lock
	}
	m.wake(m.now)
}

// lastAnchor is that of the epoch which the log has reached.
func (m *Machine) lastAnchor() member.Anchor {
	if b, _ := parseHeader(m.endOf(m.epoch() - 1).GetHeader()); b != nil {
		return b.anchor()
	}
	return member.Anchor{}
}

// anchor is that of the epoch after b, which holds a change.
func (b *block) anchor() member.Anchor {
	return member.Anchor{Epoch: b.epoch + 1, Height: b.seq, Digest: b.digest}
}
