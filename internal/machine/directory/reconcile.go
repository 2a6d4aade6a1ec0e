package directory

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

const (
	// After a change, each neighbor is sent a summary within about settleCheck. Its back-off goes
	// on from no more than settledWaits, which makes the next wait 4 s at most.
	settleCheck  = 2 * time.Second
	settledWaits = 3
	// An inventory lists every member, so a larger cluster compares less often.
	compareSpacingPerMember = 12 * time.Millisecond

	maxFrameBytes = 256 << 10
	itemsPerFrame = 1024
	// A neighbor's comparisons cost the bytes sent, plus compareCost each.
	compareCost  = 16 << 10
	compareRate  = 512 << 10
	compareBurst = 8 << 20
)

// checkBackoff spaces the summaries that a neighbor is sent. A new one gets the first at once.
var checkBackoff = timer.Backoff{First: 500 * time.Millisecond, Max: 32 * time.Second}

func (m *Machine) setPeers(now time.Duration, ids []member.ID) {
	previous := m.peers
	m.peers = make(map[member.ID]*timer.Retry, len(ids))
	for _, id := range ids {
		if m.peers[id] = previous[id]; previous[id] == nil {
			m.peers[id] = &timer.Retry{At: now}
			m.nextCheck.Set(now)
		}
	}
}

// compareSoon brings the next comparisons forward, as gossip may have missed someone.
func (m *Machine) compareSoon(now time.Duration) {
	at := (now + settleCheck).Round(settleCheck)
	for _, p := range m.peers {
		p.At, p.Waits = min(p.At, at), min(p.Waits, settledWaits)
	}
	m.nextCheck.Set(at)
}

func (m *Machine) summary() uint64 { return m.recordsHash ^ m.revocationsHash }

// check compares with the neighbor that has waited longest. If all were asked at once,
// each would send the same missing records.
func (m *Machine) check(now time.Duration, out *step.Output) {
	var to member.ID
	var next *timer.Retry
	for _, id := range m.own.neighbors.IDs {
		if p := m.peers[id]; next == nil || p.At < next.At {
			to, next = id, p
		}
	}
	switch {
	case next == nil:
		m.nextCheck.Set(now + checkBackoff.Max)
	case m.nextCheck.Reached(now, max(next.At, m.nextCompare)):
		out.Early.Send(to, wire.Encode(&directorypb.Frame{Summary: new(m.summary())}))
		next.Schedule(now, checkBackoff)
		m.nextCompare = now + min(compareSpacingPerMember*time.Duration(len(m.records)), settleCheck)
		m.nextCheck.Set(m.nextCompare)
		return
	}
	if !slices.Equal(m.own.addrs, m.addrs()) {
		m.own.soon(now)
	}
}

func (m *Machine) reconcile(now time.Duration, from member.ID, frame *directorypb.Frame, out *step.Output) {
	differs := frame.Summary != nil && *frame.Summary != m.summary()
	if !differs && frame.Inventory == nil || !m.comparisons.Allow(now, from, compareCost) {
		return
	}
	send := func(frame *directorypb.Frame) {
		encoded := wire.Encode(frame)
		m.comparisons.Of(now, from).Spend(now, len(encoded))
		out.Early.Send(from, encoded)
	}
	if differs {
		send(&directorypb.Frame{Inventory: m.inventory()})
		return
	}
	if frame.Inventory.Revocations != m.revocationsHash {
		for keys := range slices.Chunk(member.Sorted(m.revocations), itemsPerFrame) {
			answer := &directorypb.Frame{}
			for _, key := range keys {
				answer.Revocations = append(answer.Revocations, m.revocations[key])
			}
			send(answer)
		}
	}
	answer, size := &directorypb.Frame{}, 0
	for _, r := range m.lacking(frame.Inventory) {
		if size += len(r.Record) + 2*member.SignatureSize; size > maxFrameBytes {
			send(answer)
			answer, size = &directorypb.Frame{}, len(r.Record)+2*member.SignatureSize
		}
		answer.Records = append(answer.Records, r)
	}
	if len(answer.Records) > 0 {
		send(answer)
	}
}

func (m *Machine) inventory() *directorypb.Inventory {
	inventory := &directorypb.Inventory{Revocations: m.revocationsHash}
	for _, id := range member.Sorted(m.records) {
		inventory.Records = append(inventory.Records, short(id), m.records[id].version, m.records[id].hash)
	}
	return inventory
}

// lacking returns the records that are newer than those in a neighbor's inventory.
func (m *Machine) lacking(inventory *directorypb.Inventory) (records []*directorypb.SignedRecord) {
	held := map[uint64][]uint64{}
	for item := range slices.Chunk(inventory.Records, 3) {
		held[item[0]] = item
	}
	for _, id := range member.Sorted(m.records) {
		if item := held[short(id)]; len(item) < 3 || m.records[id].newerThan(item[1], item[2]) {
			records = append(records, m.records[id].signed)
		}
	}
	return records
}
