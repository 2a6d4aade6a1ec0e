package heartbeat

import "github.com/peerd/peerd/internal/core/member"

// Detector judges links on which both ends send heartbeats unasked. It counts this member's
// own heartbeats rather than time, so a member that was paused or starved does not wake up to
// condemn everyone.
type Detector struct {
	limit int
	// missed counts the heartbeats since each linked peer was last heard.
	missed map[member.ID]int
}

// NewDetector suspects a peer once limit heartbeats have passed since its last frame.
func NewDetector(limit int) *Detector { return &Detector{limit: limit} }

// Heard records a sign of life.
func (d *Detector) Heard(peer member.ID) { delete(d.missed, peer) }

// Beat counts a heartbeat against each linked peer, and returns the suspects. It forgets
// those, and any peer that is not among links.
func (d *Detector) Beat(links []member.ID) (suspects []member.ID) {
	missed := make(map[member.ID]int, len(links))
	for _, peer := range links {
		if count := d.missed[peer] + 1; count < d.limit {
			missed[peer] = count
		} else {
			suspects = append(suspects, peer)
		}
	}
	d.missed = missed
	return suspects
}
