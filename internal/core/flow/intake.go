package flow

import "github.com/peerd/peerd/internal/core/step"

// The intake bounds what waits to be accepted under one guarantee: 8 MiB, or
// 16,384 calls, or 8 large payloads. Further senders wait their turn.
const (
	IntakeBytes = 8 << 20
	LargeWeight = 1 << 20
	leastWeight = 512
)

// Weight is what a body of small messages takes of the intake.
func Weight(size int) int64 { return int64(max(size, leastWeight)) }

// HoldsBack reports whether a member's own broadcasts must wait, given how many of its neighbors
// are congested. If repair can fill in later, up to f neighbors may fall behind, so that a liar
// cannot slow the member down by reading slowly.
func HoldsBack(congested, neighbors, faults int, repair bool) bool {
	return congested > 0 && (!repair || congested >= min(faults+1, neighbors))
}

// MachineFor is the machine that takes a step.Publish under g.
func MachineFor(g step.Guarantee) step.Proto {
	if g == step.Ordered {
		return step.PBFT
	}
	return step.Broadcast
}
