package courier

import (
	"bytes"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

func (m *Machine) receive(now time.Duration, in step.Frame, out *step.Output) {
	var frame courierpb.Frame
	if !decodeFrame(in.Data, &frame) {
		return
	}
	m.router.Resend(in.From, frame.Hop)
	if frame.Proto == uint32(step.Everyone) || frame.Proto >= step.Protos ||
		len(frame.Data) > step.MaxRoutedBytes || len(frame.Header) > maxHeaderBytes {
		return
	}
	if len(frame.Header) == 0 {
		if m.latest.Allow(now, in.From, messageCost+len(frame.Data)) {
			dispatch(in.From, &frame, out)
		}
		return
	}
	var header courierpb.Header
	if !wire.Decode(frame.Header, &header) {
		return
	}
	source, ok := member.IDFrom(header.Source)
	if !ok || source == m.env.Self || !m.router.Admits(source, frame.Hop) {
		return
	}
	seen := m.accept(now, source, &header, &frame, out)
	if seen == nil {
		return
	}
	if len(frame.Path) > 0 {
		m.relayOnPath(now, source, header.Paths, &frame, seen, out)
		return
	}
	hop := frame.Hop
	frame.Hop = nil
	m.router.Spread(now, &out.Effects, routing.Message{
		Source: source, Plan: routing.PlanIDFrom(header.Plan), From: in.From, Hop: hop,
		Encode: func() []byte { return wire.Encode(&frame) },
	}, &seen.mark)
}

// decodeFrame avoids a copy by leaving frame.Data a slice of data. It copies only if data is much
// longer, since the slice would keep a liar's padding in memory.
func decodeFrame(data []byte, frame *courierpb.Frame) bool {
	const fieldData, maxEnvelope = 2, 512
	payload, ok := wire.DecodeAround(data, frame, fieldData)
	if !ok || frame.Data != nil {
		return false
	}
	if frame.Data = payload; len(data) > len(payload)+maxEnvelope {
		frame.Data = bytes.Clone(payload)
	}
	return true
}

// accept verifies a signed message, hands it over if it is new and for this
// member, and returns its record. It returns nil for one to be dropped.
func (m *Machine) accept(now time.Duration, source member.ID, header *courierpb.Header, frame *courierpb.Frame, out *step.Output) *seenMessage {
	s := m.sender(source)
	seen, budget := s.find(header.Run, header.Number), m.earlier
	if s.isLatest(header) {
		budget = m.latest
	}
	if seen == nil && budget.Exhausted(now, source) {
		out.Count("letters_refused", 1)
		return nil
	}
	if !m.env.Cluster.Verify(source, signatureKind, statement(frame), frame.Signature) {
		out.Count("frames_rejected", 1)
		return nil
	}
	if seen != nil {
		return seen
	}
	if seen = s.remember(now, header); seen == nil {
		return nil
	}
	budget.Of(now, source).Spend(now, messageCost+len(frame.Data))
	isSelf := func(id []byte) bool { return bytes.Equal(id, m.env.Self[:]) }
	if len(header.To) == 0 || slices.ContainsFunc(header.To, isSelf) {
		dispatch(source, frame, out)
	}
	return seen
}

// relayOnPath passes a message on once for each path that its source signed. A liar that makes up a
// path therefore cannot get the real copy dropped as a duplicate, nor fill the source's share of a
// link with copies.
func (m *Machine) relayOnPath(now time.Duration, source member.ID, signed [][]byte, frame *courierpb.Frame, seen *seenMessage, out *step.Output) {
	if len(frame.Path) > maxPathHops || len(signed) > maxPaths {
		return
	}
	path, ok := member.IDsFrom(frame.Path)
	next := slices.Index(path, m.env.Self) + 1
	if !ok || next == 0 || next == len(path) || !m.router.Usable(now, path[next]) {
		return
	}
	id := pathID(frame.Path)
	i := slices.IndexFunc(signed, func(other []byte) bool { return bytes.Equal(other, id) })
	if i < 0 || seen.relayed&(1<<i) != 0 {
		return
	}
	seen.relayed |= 1 << i
	frame.Hop = &routingpb.Hop{Credential: m.router.Credential(source, frame.Hop)}
	out.Relay(path[next], source, wire.Encode(frame))
}

// dispatch gives a message to its machine. A liar may name one that takes none.
func dispatch(source member.ID, frame *courierpb.Frame, out *step.Output) {
	if to, event := step.Proto(frame.Proto), (step.Routed{From: source, Data: frame.Data}); to.Takes(event) {
		out.Tell(to, event)
	}
}
