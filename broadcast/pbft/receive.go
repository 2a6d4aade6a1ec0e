package pbft

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// onRouted handles a message that the Courier has brought from any member.
func (m *Machine) onRouted(e step.Routed) {
	var routed pbftpb.Routed
	if m.ctx.Halted || !decodeRouted(e.Data, &routed) {
		return
	}
	switch kind := routed.Kind.(type) {
	case *pbftpb.Routed_Submission:
		if m.bodies.takeSent(kind.Submission) {
			m.ctx.Wake()
		}
		if r := m.submitted(e.From, kind.Submission.GetRequest()); r != nil {
			m.pool.onSubmission(r.RequestID, kind.Submission)
		}
	case *pbftpb.Routed_DetachedSubmission:
		if r := m.submitted(e.From, kind.DetachedSubmission); r != nil {
			m.bodies.onSubmission(e.From, r)
		}
	case *pbftpb.Routed_DetachedOffer:
		m.bodies.onOffer(e.From, kind.DetachedOffer)
	case *pbftpb.Routed_BodyHeld:
		m.sender.onBodyHeld(e.From, nameOf(kind.BodyHeld))
	case *pbftpb.Routed_BodyWanted:
		m.bodies.onWanted(e.From, kind.BodyWanted)
	case *pbftpb.Routed_PrePrepare:
		m.parking.onPrePrepare(e.From, kind.PrePrepare)
	case *pbftpb.Routed_Change:
		m.pool.addChange(kind.Change)
	case *pbftpb.Routed_Offer:
		m.payloads.onOffer(kind.Offer)
	case *pbftpb.Routed_PayloadAck:
		m.sender.onPayloadAck(e.From, kind.PayloadAck.GetSignature())
	case *pbftpb.Routed_Ping:
		m.trips.onPing(e.From, kind.Ping)
	default:
		m.consensus.OnRouted(e.From, &routed)
	}
}

// submitted returns a request without its body, or nil if it is malformed or executed.
func (m *Machine) submitted(from member.ID, pb *pbftpb.Request) *chain.Request {
	r := chain.ParseBareRequest(pb)
	if r != nil && from == r.Source && m.ctx.Readiness(r.RequestID) == chain.Stale {
		m.neighbors.answerLate(from)
		return nil
	}
	return r
}

// decodeRouted spares a pre-prepare's larger bodies a copy: they stay slices of data. A small
// one is copied, or it could keep a liar's padding in memory along with it.
func decodeRouted(data []byte, routed *pbftpb.Routed) bool {
	const fieldPrePrepare, fieldBlock, fieldBodies = 5, 2, 2
	bodies, ok := wire.DecodeAroundAll(data, routed, chain.MaxBlockRequests, fieldPrePrepare, fieldBlock, fieldBodies)
	if block := routed.GetPrePrepare().GetBlock(); block != nil {
		for i, body := range bodies {
			if len(body) < len(data)/4 {
				bodies[i] = slices.Clone(body)
			}
		}
		block.Bodies = append(bodies, block.Bodies...)
	}
	return ok
}

// onFrame handles a message from a neighbor.
func (m *Machine) onFrame(e step.Frame) {
	var frame pbftpb.Frame
	n := m.neighbors.find(e.From)
	if n == nil || !wire.Decode(e.Data, &frame) {
		return
	}
	switch kind := frame.Kind.(type) {
	case *pbftpb.Frame_Progress:
		m.forks.compareLogs(n, kind.Progress)
		m.neighbors.onProgress(n, kind.Progress)
	case *pbftpb.Frame_NewView:
		m.consensus.OnNewView(kind.NewView)
	case *pbftpb.Frame_Fetch:
		if !m.ctx.Halted { // or it would lead others into its fork
			n.wants, n.bare = kind.Fetch, nil
		}
	case *pbftpb.Frame_BareFetch:
		if !m.ctx.Halted {
			n.wants, n.bare = kind.BareFetch.GetFrom(), kind.BareFetch
		}
	case *pbftpb.Frame_History:
		m.transfer.onHistory(n, kind.History.GetBlocks())
	case *pbftpb.Frame_Checkpoint:
		m.transfer.onCheckpoint(n, kind.Checkpoint)
	case *pbftpb.Frame_Trace:
		n.traces = kind.Trace
	case *pbftpb.Frame_Ancestry:
		m.transfer.onAncestry(n, kind.Ancestry.GetHeaders())
	case *pbftpb.Frame_Conflict:
		m.forks.onConflict(n, kind.Conflict)
	}
	m.ctx.Wake()
}

// Sign fills in the signature of a request, a suspicion, a view change or a new view,
// and leaves any other message as it is.
func Sign(signer *member.Identity, message proto.Message) {
	if request, ok := message.(*pbftpb.Request); ok {
		chain.SignRequest(signer, request)
	}
	consensus.Sign(signer, message)
}
