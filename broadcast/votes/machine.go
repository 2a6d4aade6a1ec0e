// Package votes spreads pBFT's prepare and commit votes over the overlay's
// links, by random linear network coding or by store-and-forward, after
// "Efficient practical Byzantine consensus using random linear network coding"
// (Braun, Wiesmaier and Alnahawi).
//
// It reports a quorum only of votes whose signatures it has verified. A member
// that has opened a generation gets its quorum if that many replicas cast their
// votes and paths of honest members that opened it lead from them, however the
// others lie and whatever frames are lost meanwhile. Members relay generations
// that they have not opened too, within bounds. Nothing is stored: after a
// restart pBFT opens and casts again.
//
// coding.go recodes and decodes, and pollution.go deals with bad packets. request.go asks a
// neighbor for the last few votes, and retry.go polls when a generation makes no progress.
//
// The machine takes its neighbors' frames, LinkUp, the overlay's Neighbors, and pBFT's Window,
// Open and Cast. It tells pBFT each Quorum.
package votes

import (
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/gf256/rlnc"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

// Mode is how a member relays votes. It understands its neighbors in either.
type Mode string

// The modes.
const (
	// Coded sends each neighbor a few random combinations of the votes.
	Coded Mode = "coded"
	// Forward sends each neighbor every vote that it is not known to hold.
	Forward Mode = "forward"
)

// ParseMode reads a mode's name.
func ParseMode(name string) (Mode, error) { return setting.ParseVoteMode[Mode](name) }

// Config is a member's settings. The zero Mode is Coded.
type Config struct{ Mode Mode }

// The counters.
const (
	// CountBytes is the length of the frames sent, with their length prefixes.
	CountBytes = "vote_bytes_sent"
	// CountRecoded is the number of coded packets sent.
	CountRecoded = "coded_packets_recoded"
	// CountStalls is how often a generation's timer ran out short of a quorum.
	CountStalls = "vote_stalls"
	// CountPolluted is the number of generations that bad packets spoiled.
	CountPolluted = "vote_generations_polluted"
)

// Machine is the step.Votes machine.
type Machine struct {
	self    member.ID
	cluster *member.Cluster
	rand    *rand.Rand
	mode    Mode

	window Window
	// current is the Window's epoch and previous the one before. Either may be nil.
	current, previous *epoch
	// direct says that every other replica is a neighbor.
	direct bool

	// links is in the order of their IDs. Every link's slot is below slots.
	links []*link
	slots int
	// generations is in the order of creation, and byKey indexes it.
	generations []*generation
	byKey       map[Generation]*generation
	// spare holds decoders of the current epoch's size, for reuse.
	spare []*rlnc.Decoder

	// strikes counts the generations in a row on which coding got stuck, the last
	// at struckAt.
	strikes  int
	struckAt time.Duration

	// timeout is how long a generation may go without progress before the first poll.
	timeout time.Duration
	// flushes rings when a link has a frame to send, and timeouts no later than any generation must
	// be retried or forgotten.
	flushes, timeouts timer.Alarm

	// now and out are the current step's.
	now time.Duration
	out *step.Output
}

// New returns a member's machine. It is idle until pBFT tells it a Window.
func New(env step.Env, config Config) *Machine {
	return &Machine{
		self: env.Self, cluster: env.Cluster, rand: env.Rand, mode: config.Mode,
		byKey: map[Generation]*generation{}, timeout: minTimeout,
	}
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	m.now, m.out = now, out
	switch e := event.(type) {
	case step.Frame:
		m.receive(e)
	case step.Tick:
		if m.timeouts.Rings(now) {
			m.runTimers()
		}
		m.flush()
	case step.Neighbors:
		m.setNeighbors(e.IDs)
	case step.LinkUp:
		if l := m.link(e.Peer); l != nil {
			m.greet(l)
		}
	case Window:
		m.setWindow(e)
	case Open:
		m.open(e.Generation)
	case Cast:
		m.cast(e)
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return min(m.flushes.At(), m.timeouts.At()) }
