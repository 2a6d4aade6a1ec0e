package courier

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

func (m *Machine) send(now time.Duration, note step.SendRouted, out *step.Output) {
	if len(note.Data) > step.MaxRoutedBytes {
		out.Log(slog.LevelError, "a message is too large to send", "machine", note.Proto, "bytes", len(note.Data))
		return
	}
	frame := &courierpb.Frame{Proto: uint32(note.Proto), Data: note.Data}
	near, far := m.splitReceivers(note.To)
	if note.To == nil && len(far) > 0 || len(far) > maxReceivers {
		m.sendByPlan(now, frame, nil, out)
		return
	}
	if len(near) > 0 {
		encoded := wire.Encode(frame)
		for _, id := range near {
			out.Send(id, encoded)
		}
	}
	lacksPaths := func(id member.ID) bool { return m.pathsTo(id) == nil }
	switch {
	case len(far) > maxPathReceivers || slices.ContainsFunc(far, lacksPaths):
		m.sendByPlan(now, frame, far, out)
	case len(far) > 0:
		m.sendByPaths(frame, far, out)
	}
}

// splitReceivers splits the receivers into neighbors and others, leaving out those that
// the view knows to be out of reach.
func (m *Machine) splitReceivers(to []member.ID) (near, far []member.ID) {
	view := m.router.View()
	if to == nil {
		near = m.router.Neighbors()
		for i := 0; view != nil && i < len(view.Members); i++ {
			if other := &view.Members[i]; other.Live && other.ID != m.env.Self && !m.router.IsNeighbor(other.ID) {
				far = append(far, other.ID)
			}
		}
		return near, far
	}
	for _, id := range to {
		if known := view.Lookup(id); m.router.IsNeighbor(id) {
			near = append(near, id)
		} else if id != m.env.Self && (known == nil || known.Live) {
			far = append(far, id)
		}
	}
	return near, far
}

// pathsTo returns f+1 disjoint paths to id, without this member, or nil.
func (m *Machine) pathsTo(id member.ID) [][]member.ID {
	view := m.router.View()
	self, knowsSelf := view.Index(m.env.Self)
	target, knowsTarget := view.Index(id)
	if paths, cached := m.paths[id]; cached || !knowsSelf || !knowsTarget {
		return paths
	}
	var paths [][]member.ID
	for _, indices := range graph.DisjointPaths(view.Links, self, target, m.faults+1) {
		var path []member.ID
		for _, i := range indices[1:] {
			path = append(path, view.Members[i].ID)
		}
		if len(path) <= maxPathHops {
			paths = append(paths, path)
		}
	}
	if len(paths) <= m.faults {
		paths = nil
	}
	m.paths[id] = paths
	return paths
}

func (m *Machine) sendByPlan(now time.Duration, frame *courierpb.Frame, to []member.ID, out *step.Output) {
	plan := m.router.Plan(out)
	m.sign(frame, &courierpb.Header{Plan: plan.Bytes(), To: member.RawIDs(to)})
	encode := func() []byte { return wire.Encode(frame) }
	m.router.Spread(now, &out.Effects, routing.Message{Source: m.env.Self, Plan: plan, Encode: encode}, new(routing.Mark))
}

func (m *Machine) sendByPaths(frame *courierpb.Frame, to []member.ID, out *step.Output) {
	header := &courierpb.Header{To: member.RawIDs(to)}
	var paths [][]member.ID
	for _, id := range to {
		paths = append(paths, m.pathsTo(id)...)
	}
	for _, path := range paths {
		header.Paths = append(header.Paths, pathID(member.RawIDs(path)))
	}
	m.sign(frame, header)
	frame.Hop = &routingpb.Hop{Credential: m.env.Credential}
	for _, path := range paths {
		frame.Path = member.RawIDs(path)
		out.Send(path[0], wire.Encode(frame))
	}
}

func (m *Machine) sign(frame *courierpb.Frame, header *courierpb.Header) {
	m.sent++
	header.Source, header.Boot, header.Run, header.Number = m.env.Self[:], m.env.Boot, m.run, m.sent
	frame.Header = wire.Encode(header)
	Sign(m.env.Identity, frame)
}

// Sign signs a message and its header.
func Sign(source *member.Identity, frame *courierpb.Frame) {
	frame.Signature = source.Sign(signatureKind, statement(frame))
}
