package pbft

import (
	"log/slog"
	"maps"
	"math"
	"slices"

	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

func newViewStatement(pb *pbftpb.NewView) []byte {
	return statement(pb.GetBase().GetDigest(), pb.Epoch, pb.View)
}

// beginView lets the next primary start its view, and reports whether it could.
// It passes over a lock whose blocks it cannot get: an honest replica supplies
// them, and the honest alone make a quorum.
func (m *Machine) beginView() bool {
	indices := slices.Sorted(maps.Keys(m.claims))
	var base *certificate
	for _, i := range indices {
		lock := m.claims[i].lock
		if lock.rank().above(base.rank()) && lock.View < m.view && (lock.Seq <= m.head.seq || m.chainTo(lock) != nil) {
			base = lock
		}
	}
	pb := &pbftpb.NewView{Epoch: m.epoch(), View: m.view, Base: base.encode()}
	for _, i := range indices {
		if c := m.claims[i]; !c.lock.rank().above(base.rank()) && len(pb.Claims) < m.quorum() {
			r := c.lock.rank()
			pb.Claims = append(pb.Claims, &pbftpb.Claim{Replica: uint32(i), LockView: r.view, LockSeq: r.seq, Signature: c.signature})
		}
	}
	if len(pb.Claims) < m.quorum() {
		return false
	}
	Sign(m.env.Identity, pb)
	announce(&m.out.Effects, &pbftpb.Routed{Kind: &pbftpb.Routed_NewView{NewView: pb}})
	m.enter(pb, false)
	m.proposeAgain = backoff{} // the base and its ancestors go out again at once
	return true
}

// onNewView takes a new view from anyone, because it proves itself.
func (m *Machine) onNewView(pb *pbftpb.NewView) {
	if pb.GetEpoch() != m.epoch() || pb.GetView() < m.view || pb.GetView() == m.view && m.active() || !m.justified(pb) {
		return
	}
	// A primary that hears of its own view from others has lost its disk, and
	// with it what it proposed.
	m.enter(pb, m.primaryOf(pb.View) == m.env.Self)
}

// justified checks a new view's proof.
func (m *Machine) justified(pb *pbftpb.NewView) bool {
	replicas := m.replicas()
	if len(pb.Claims) != m.quorum() ||
		!m.env.Cluster.Verify(m.primaryOf(pb.View), kindNewView, newViewStatement(pb), pb.Signature) {
		return false
	}
	base := parseCertificate(pb.Base)
	if pb.Base != nil && (!m.certified(base) || base.View >= pb.View) {
		return false
	}
	for i, c := range pb.Claims {
		lock := rank{c.LockView, c.LockSeq}
		if c.Replica >= uint32(len(replicas)) || i > 0 && c.Replica <= pb.Claims[i-1].Replica || lock.above(base.rank()) ||
			!m.env.Cluster.Verify(replicas[c.Replica], kindViewChange, claimStatement(pb.Epoch, pb.View, lock), c.Signature) {
			return false
		}
	}
	return true
}

// enter begins a justified view. If forgetful, the replica may have spoken in it.
func (m *Machine) enter(pb *pbftpb.NewView, forgetful bool) {
	m.newView, m.base, m.leaving = pb, parseCertificate(pb.Base), nil
	m.turnTo(pb.View)
	if forgetful {
		m.spoke, m.silentUntil = true, math.MaxUint64
	}
	m.logStanding()
	m.out.Log(slog.LevelInfo, "a view began", "view", m.view, "primary", m.primary())
	clear(m.claims)
	clear(m.proposals)
	m.tip, m.refused, m.voted = m.head, false, 0
	for _, b := range m.chainTo(m.base) {
		m.note(b)
	}
	m.sweep()
	m.advance()
	m.greetPrimary()
}
