package setting

import (
	"fmt"
	"math/bits"
	"time"
)

const (
	// MaxDeBruijnNeighbors is the most neighbors that a member of that overlay lists.
	MaxDeBruijnNeighbors = 64
	// MaxLegacyMembers is the most members of one group that release 33f198f reads from a frame.
	MaxLegacyMembers = 64
)

// DeBruijn holds the de Bruijn overlay's settings. All members should use the same.
type DeBruijn struct {
	// MinMembers is the size below which a group borrows a member or merges.
	// Raising it makes the loss of a whole group rarer, and costs links. In a
	// cluster that tolerates f liars, it is at least f+1.
	MinMembers int
	// MaxMembers is the size above which a group splits.
	MaxMembers int
	// Degree is the paper's K, a power of two. Raising it shortens routes and
	// adds paths, and costs links.
	Degree int
	// Samples is how many random points a joiner compares. Raising it evens
	// out the groups.
	Samples int
	// Heartbeat is the time between tries of a link that has failed. Below a second,
	// it also quickens changes of place.
	Heartbeat time.Duration
	// Suspect is how long a member may be silent before its neighbors drop it.
	// Raising it forgives longer pauses, and slows repair.
	Suspect time.Duration
}

// DefaultDeBruijn returns the settings for a LAN.
func DefaultDeBruijn() DeBruijn {
	return DeBruijn{MinMembers: 3, MaxMembers: 8, Degree: 4, Samples: 3, Heartbeat: 2 * time.Second, Suspect: 7 * time.Second}
}

// Validate says what is wrong with the settings, if anything.
func (c DeBruijn) Validate() error {
	switch largest := min(MaxLegacyMembers/2, MaxDeBruijnNeighbors-3*c.Degree); {
	case c.Degree < 2 || c.Degree > 16 || c.Degree&(c.Degree-1) != 0:
		return fmt.Errorf("degree must be 2, 4, 8 or 16, not %d", c.Degree)
	case c.MinMembers < 2:
		return fmt.Errorf("min_members must be at least 2, not %d", c.MinMembers)
	case (c.MaxMembers+1)/2 < c.MinMembers:
		return fmt.Errorf("max_members must be at least %d, so that a split leaves min_members in each half, not %d",
			2*c.MinMembers-1, c.MaxMembers)
	case c.MaxMembers > largest:
		return fmt.Errorf("max_members must be at most %d at degree %d, not %d", largest, c.Degree, c.MaxMembers)
	case c.Samples < 1 || c.Samples > 16:
		return fmt.Errorf("samples must be between 1 and 16, not %d", c.Samples)
	case c.Heartbeat < 10*time.Millisecond:
		return fmt.Errorf("heartbeat must be at least 10ms, not %v", c.Heartbeat)
	case c.Suspect/3 < c.Heartbeat:
		return fmt.Errorf("suspect must be at least three heartbeats (%v), not %v", 3*c.Heartbeat, c.Suspect)
	}
	return nil
}

// Shift is the paper's M: how many bits a hop shifts in.
func (c DeBruijn) Shift() int { return bits.TrailingZeros(uint(c.Degree)) }
