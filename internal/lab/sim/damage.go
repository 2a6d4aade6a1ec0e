package sim

import (
	"bytes"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// ScrubEvery is how long the daemon takes to come upon damage in a small store.
const ScrubEvery = 10 * time.Second

// diskFaults is how a member's disk misbehaves. It outlasts restarts.
type diskFaults struct {
	// syncDelay, if not zero, replaces Config.SyncDelay.
	syncDelay            time.Duration
	hungUntil, fullUntil time.Duration
}

// SlowDisk makes m's writes take up to d to become durable. Zero ends that.
func (m *Member) SlowDisk(d time.Duration) { m.faults.syncDelay = d }

// HangDisk lets no write of m's become durable for a while. Its machines work on.
func (m *Member) HangDisk(d time.Duration) { m.faults.hungUntil = m.world.now + d }

// FillDisk is HangDisk, and also stops each machine at its next write.
func (m *Member) FillDisk(d time.Duration) {
	m.HangDisk(d)
	m.faults.fullUntil = m.faults.hungUntil
}

// Restore crashes the member and replaces its whole home by a copy of backup, or by one
// with nothing but its key if backup is nil. Nothing then shows what it has lost. The
// member stays down until Restart.
func (m *Member) Restore(backup *Disk) {
	m.Crash()
	if backup == nil {
		backup = newDisk()
	}
	m.disk, m.Losses, m.Forgetful = backup.Backup(), m.Losses+1, true
}

// LoseData is Restore for the data alone: the marks stay, and show the loss.
func (m *Member) LoseData(backup *Disk) {
	m.Crash()
	marks, losses, forgetful := m.disk.marks, m.disk.losses, m.Forgetful || m.disk.MarksStale()
	m.Restore(backup)
	m.disk.marks, m.disk.losses, m.Forgetful = marks, losses+1, forgetful
}

// FlipInDatabase damages m's database. Checksums keep the machines from reading what
// is wrong. Once the damage is found, or at the next start, m sets its data aside
// and starts anew.
func (m *Member) FlipInDatabase() {
	m.disk.damaged = true
	m.later(m.world.between(0, ScrubEvery), m.Restart)
}

// FlipInPayload flips a bit in one of the eligible payloads that m has delivered, and
// reports whether there is one. Its machines read the wrong bit until that is mended.
func (m *Member) FlipInPayload(eligible func(step.Blob) bool) bool {
	held := slices.DeleteFunc(slices.Clone(m.disk.log[m.disk.trimmed:m.disk.durableLog]), func(d step.Delivery) bool {
		return m.disk.Blob(d.Blob) == nil || !eligible(d.Blob)
	})
	if len(held) == 0 {
		return false
	}
	d, chance := held[m.world.chance.IntN(len(held))], m.world.chance
	b := m.disk.blobs[d.Blob]
	b.data = bytes.Clone(b.data)
	b.data[chance.IntN(len(b.data))] ^= 1 << chance.IntN(8)
	m.disk.blobs[d.Blob] = b
	disk := m.disk
	m.world.After(m.world.between(0, ScrubEvery), func() { m.scrub(disk, d) })
	return true
}

// scrub reports a damaged payload to Transfer, as often as it finds it so.
func (m *Member) scrub(disk *Disk, d step.Delivery) {
	_, manifest, _ := payload.Check(d.Body)
	if data := disk.Blob(d.Blob); m.disk != disk || data == nil || Intact(manifest, data) {
		return
	}
	m.Tell(step.Transfer, step.Mend{Blob: d.Blob, Manifest: manifest})
	m.world.After(ScrubEvery, func() { m.scrub(disk, d) })
}

// Intact reports whether data is the payload that a manifest describes.
func Intact(manifest *payload.Manifest, data []byte) bool {
	return bytes.Equal(payload.ManifestOf(data).Leaves, manifest.Leaves)
}
