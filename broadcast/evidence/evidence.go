// Package evidence keeps proofs that a member signed two different things for one place,
// and spreads them between neighbors. The place is a batch's number in a stream, a
// transfer's number in an account, or a directory record's version.
//
// A proof holds two signatures of the accused, so nobody can frame an honest member. Nor
// can a member frame itself by losing its disk and signing a number again: all that it
// signs names its run, which is drawn afresh at every start.
//
// A new proof goes to every neighbor at once. To make up for lost frames, a member that holds
// proofs also sends its neighbors a summary of whom it accuses. One whose own summary
// differs answers with all its proofs, or with its summary if it has none.
//
// The machine takes step.Equivocation from the machine that found the lie, *step.View,
// step.Neighbors and frames. It answers step.Inspect with its proofs, encoded. It sends no notes.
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

// Machine is the step.Evidence machine.
type Machine struct {
	env  step.Env
	view *step.View
	// proofs holds one proof for each accused member: a second adds nothing.
	proofs map[member.ID][]byte
	// summary is the exclusive or of the first eight bytes of their keys.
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
		if _, ok := event.Command.(step.Inspect); !ok {
			out.FailUnknown(event)
			return
		}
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
		limit, known := previous[id]
		if !known {
			limit = ratelimit.New(proofRate, proofBurst)
			if len(m.proofs) > 0 {
				m.checkAt = min(m.checkAt, now+time.Second)
			}
		}
		m.neighbors[id] = limit
	}
}

func (m *Machine) receive(now time.Duration, in step.Frame, out *step.Output) {
	var frame broadcastpb.EvidenceFrame
	limit, isNeighbor := m.neighbors[in.From]
	if !isNeighbor || !limit.Allow(now, 1) || !wire.Decode(in.Data, &frame) {
		return
	}
	if frame.Proof != nil {
		m.consider(frame.Proof, out)
	}
	if frame.Summary == nil || *frame.Summary == m.summary {
		return
	}
	if len(m.proofs) == 0 { // it sends no summary unasked, and this one makes the neighbor send its proofs
		out.Send(in.From, wire.Encode(&broadcastpb.EvidenceFrame{Summary: &m.summary}))
	}
	limit.Spend(now, len(m.proofs))
	for _, accused := range member.Sorted(m.proofs) {
		var proof broadcastpb.Equivocation
		if wire.Decode(m.proofs[accused], &proof) {
			out.Send(in.From, wire.Encode(&broadcastpb.EvidenceFrame{Proof: &proof}))
		}
	}
}

// consider stores and spreads a proof if it holds, and is the first against a known member.
func (m *Machine) consider(proof *broadcastpb.Equivocation, out *step.Output) {
	if header := slot.Parse(proof.First); header != nil && m.proofs[header.Source] != nil {
		return // already accused, so the signatures need no checking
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
