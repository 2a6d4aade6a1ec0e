// Package evidence keeps proofs that a member signed two things for one place,
// and spreads them between neighbors.
//
// A proof is two signatures of the accused, so nobody can frame an honest
// member. Nor can it frame itself by losing its disk: all that it signs names
// the run, which is drawn afresh at every start.
package evidence

import (
	"encoding/binary"
	"log/slog"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

const (
	// checkEvery is how often a member that holds proofs compares with its neighbors.
	checkEvery = 30 * time.Second
	// A neighbor may have so many proofs a second verified or sent.
	proofRate  = 16
	proofBurst = 256
)

// Machine is the step.Evidence machine. It is told each step.Equivocation
// that another machine finds, and answers step.Inspect with a slice of encoded ones.
type Machine struct {
	env  step.Env
	view *step.View
	// proofs holds one proof for each accused member: a second adds nothing.
	proofs    map[member.ID][]byte
	summary   uint64
	neighbors map[member.ID]ratelimit.Limiter
	checkAt   time.Duration
}

// New returns a member's evidence machine, with the proofs that its disk holds.
func New(env step.Env) *Machine {
	m := &Machine{env: env, proofs: map[member.ID][]byte{}, checkAt: step.Never}
	env.Store.Scan(nil, nil, func(key, value []byte) bool {
		m.add(member.ID(key), value)
		return true
	})
	return m
}

func (m *Machine) add(accused member.ID, proof []byte) {
	m.proofs[accused] = proof
	m.summary ^= binary.BigEndian.Uint64(accused[:])
	m.checkAt = 0
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.checkAt }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case *step.View:
		m.view = event
	case step.Neighbors:
		m.setNeighbors(now, event.IDs)
	case step.Equivocation:
		m.consider(event.Proof, out)
	case step.Frame:
		m.receive(now, event, out)
	case step.Tick:
		m.checkAt = now + checkEvery
		m.sendAll(&broadcastpb.EvidenceFrame{Summary: &m.summary}, out)
	case step.Call:
		proofs := [][]byte{}
		for _, accused := range member.Sorted(m.proofs) {
			proofs = append(proofs, m.proofs[accused])
		}
		out.Reply(event.ID, proofs)
	}
}

func (m *Machine) setNeighbors(now time.Duration, ids []member.ID) {
	previous := m.neighbors
	m.neighbors = map[member.ID]ratelimit.Limiter{}
	for _, id := range ids {
		b, known := previous[id]
		if !known {
			b = ratelimit.New(proofRate, proofBurst)
			if len(m.proofs) > 0 {
				m.checkAt = min(m.checkAt, now+time.Second)
			}
		}
		m.neighbors[id] = b
	}
}

func (m *Machine) receive(now time.Duration, in step.Frame, out *step.Output) {
	var frame broadcastpb.EvidenceFrame
	b, isNeighbor := m.neighbors[in.From]
	if !isNeighbor || !b.Allow(now, 1) || !wire.Decode(in.Data, &frame) {
		return
	}
	if frame.Proof != nil {
		m.consider(frame.Proof, out)
	}
	if frame.Summary == nil || *frame.Summary == m.summary {
		return
	}
	if len(m.proofs) == 0 { // only a member that holds proofs opens a comparison
		out.Send(in.From, wire.Encode(&broadcastpb.EvidenceFrame{Summary: &m.summary}))
	}
	b.Spend(now, len(m.proofs))
	for _, accused := range member.Sorted(m.proofs) {
		var proof broadcastpb.Equivocation
		if wire.Decode(m.proofs[accused], &proof) {
			out.Send(in.From, wire.Encode(&broadcastpb.EvidenceFrame{Proof: &proof}))
		}
	}
}

func (m *Machine) consider(proof *broadcastpb.Equivocation, out *step.Output) {
	if claim := slot.Parse(proof.First); claim != nil && m.proofs[claim.Source] != nil {
		return // which spares the signatures
	}
	found, err := Judge(m.env.Cluster, proof)
	if err != nil || m.proofs[found.Accused] != nil || m.view.Lookup(found.Accused) == nil {
		return
	}
	m.add(found.Accused, wire.Encode(found.Proof))
	out.Put(found.Accused[:], m.proofs[found.Accused])
	out.Log(slog.LevelWarn, "a member signed two messages for one place; see `peerctl evidence`", "member", found.Accused, "kind", found.Kind)
	m.sendAll(&broadcastpb.EvidenceFrame{Proof: found.Proof}, out)
}

func (m *Machine) sendAll(frame *broadcastpb.EvidenceFrame, out *step.Output) {
	encoded := wire.Encode(frame)
	for _, id := range member.Sorted(m.neighbors) {
		out.Send(id, encoded)
	}
}
