package debruijn

import "github.com/peerd/peerd/internal/core/setting"

// Limits on what other members can make this one hold.
const (
	// MaxNeighbors is the most neighbors that a member lists.
	MaxNeighbors = setting.MaxDeBruijnNeighbors

	maxAddrs     = 4
	maxAddrBytes = 128
	// maxPaths bounds those of this member's lookups under way, and maxDialling the
	// packets that it keeps while it dials.
	maxPaths    = 16384
	maxDialling = 64
	maxHops     = 64

	// So many of a peer's packets, and of its other frames, are taken a second and in a burst.
	packetRate, packetBurst   = 500, 5000
	controlRate, controlBurst = 20, 100
)

// Config holds the overlay's settings. All members should use the same.
type Config = setting.DeBruijn

// DefaultConfig returns the settings for a LAN.
func DefaultConfig() Config { return setting.DefaultDeBruijn() }

// tolerating makes the groups large enough that so many liars cannot fill one.
func tolerating(c Config, faults int) Config {
	if c.MinMembers <= faults {
		c.MinMembers, c.MaxMembers = faults+1, max(c.MaxMembers, 2*faults+2)
	}
	return c
}
