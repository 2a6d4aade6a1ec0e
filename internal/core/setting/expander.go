package setting

import (
	"fmt"
	"time"
)

// maxDegree bounds Degree and MaxChildren, and with them what a member holds.
const maxDegree = 64

// Expander holds the expander overlay's settings. Degree and Epsilon should be the same at
// every member, or MD-walks are not uniform.
type Expander struct {
	// Degree is the paper's d: a member with fewer neighbors looks for more.
	// Raising it buys connectivity with connections and heartbeats.
	Degree int
	// Epsilon is the paper's ε: degrees stay within Epsilon of Degree. Lowering
	// it makes new edges displace old ones more often.
	Epsilon int
	// Climb is the paper's p: the chance that a request moves on to the parent
	// instead of turning into an MD-walk. Raising it loads the root.
	Climb float64
	// MaxChildren is how many children a member takes before it hands joiners
	// down. Raising it makes the tree shallower and its inner members busier.
	MaxChildren int

	// Heartbeat is the time between heartbeats, which are all that an idle member sends.
	Heartbeat time.Duration
	// Suspect is how long a linked member may be silent, to within a heartbeat.
	// Raising it tolerates longer pauses, and delays repair by as much.
	Suspect time.Duration
	// Repair is how long an orphan looks for the root before it becomes one. It
	// should cover a dial and a trip up the tree.
	Repair time.Duration

	// Refresh is the mean time from a disturbance to the next sample that the
	// member does not need. The time doubles with each such sample, up to Rest.
	// Each changes an edge, which every member's directory then has to learn.
	Refresh, Rest time.Duration
	// Paced leaves only those samples, as in the paper: the member does not
	// sample faster when it is short of neighbors, nor when the tree has grown.
	Paced bool
}

// DefaultExpander has the paper's d, ε and p.
func DefaultExpander() Expander {
	return Expander{
		Degree: 10, Epsilon: 5, Climb: 0.5, MaxChildren: 4,
		Heartbeat: 2 * time.Second, Suspect: 7 * time.Second, Repair: time.Second,
		Refresh: 10 * time.Minute, Rest: 2 * time.Hour,
	}
}

// Validate names the first setting that cannot work.
func (c Expander) Validate() error {
	switch {
	case c.Degree < 3 || c.Degree > maxDegree:
		return fmt.Errorf("degree must be between 3 and %d, not %d", maxDegree, c.Degree)
	case c.Epsilon < 1 || c.Epsilon >= c.Degree:
		return fmt.Errorf("epsilon must be between 1 and %d (below the degree), not %d", c.Degree-1, c.Epsilon)
	case !(c.Climb >= 0 && c.Climb <= 1):
		return fmt.Errorf("climb is a probability, between 0 and 1, not %v", c.Climb)
	case c.MaxChildren < 2 || c.MaxChildren > maxDegree:
		return fmt.Errorf("max children must be between 2 and %d, not %d", maxDegree, c.MaxChildren)
	case c.Heartbeat < 10*time.Millisecond || c.Heartbeat > time.Hour:
		return fmt.Errorf("heartbeat must be between 10ms and 1h, not %v", c.Heartbeat)
	case c.Suspect < 3*c.Heartbeat || c.Suspect > 24*time.Hour:
		return fmt.Errorf("suspect must be between three heartbeats (%v) and 24h, not %v", 3*c.Heartbeat, c.Suspect)
	case c.Repair < 10*time.Millisecond || c.Repair > time.Hour:
		return fmt.Errorf("repair must be between 10ms and 1h, not %v", c.Repair)
	case c.Refresh <= 0 || c.Rest < c.Refresh || c.Rest > 1000*time.Hour:
		return fmt.Errorf("refresh (%v) must be positive and at most rest (%v), and rest at most 1000h", c.Refresh, c.Rest)
	}
	return nil
}

// MinDegree is the fewest neighbors of a member that counts as part of the expander: d−ε.
func (c Expander) MinDegree() int { return c.Degree - c.Epsilon }

// MaxDegree is the most neighbors that a member keeps: d+ε.
func (c Expander) MaxDegree() int { return c.Degree + c.Epsilon }
