package misbehave

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Coalition is the members that lie together. Each holds the keys of all, and draws the
// same victims and the same moments from the seed.
type Coalition struct {
	Seed uint64
	Keys []*member.Identity
	// PayloadBytes is the size of the large payloads that they send.
	PayloadBytes int
	// FloodFrames is the most frames in one of Random's floods, for each receiver.
	FloodFrames int
	// Dormant makes them honest for now. Only a simulator may change it while they run.
	Dormant bool
}

// Alone is the coalition of a daemon, which has no key but its own. The cluster's id is
// its seed, so daemons that misbehave still act in concert.
func Alone(self *member.Identity) *Coalition {
	return &Coalition{
		Seed: binary.BigEndian.Uint64(self.Cluster.ID[:]), Keys: []*member.Identity{self},
		PayloadBytes: 8 << 20, FloodFrames: 1100,
	}
}

// strategies holds the modes that an agent plays. The others have wrappers of their own.
var strategies = map[Mode]func(*agent) strategy{
	Stall: stall, Drip: drip, Inflate: inflate, Spray: spray, Reopen: reopen, Usurp: usurp, Random: random,
}

// Colludes reports whether a Coalition plays the mode.
func (m Mode) Colludes() bool { return strategies[m] != nil }

// Corrupt makes a member's machines play mode, if that is one of the strategies.
func (c *Coalition) Corrupt(mode Mode, machines step.Machines, env func(step.Proto) step.Env) {
	for p, machine := range machines {
		if play := strategies[mode]; play != nil && mode.liesIn(p) {
			a := &agent{Machine: machine, coalition: c, env: env(p), proto: p, freeAt: map[member.ID]time.Duration{}}
			a.strategy = play(a)
			machines[p] = a
		}
	}
}

// liesIn reports whether a mode applies to a machine. Only Usurp and Random lie in the
// overlay, the ring, the directory and the ledger.
func (m Mode) liesIn(p step.Proto) bool {
	return m == Usurp || m == Random || p != step.Overlay && p != step.Ring && p != step.Directory && p != step.Ledger
}

// key returns the coalition's key for an id off the wire, or nil.
func (c *Coalition) key(id []byte) *member.Identity {
	for _, key := range c.Keys {
		if own := key.ID(); bytes.Equal(own[:], id) {
			return key
		}
	}
	return nil
}

// draw returns random numbers that every member of the coalition gets for the same labels.
func (c *Coalition) draw(labels ...uint64) *rand.Rand {
	stream := uint64(len(labels))
	for _, label := range labels {
		stream = rand.NewPCG(stream, label).Uint64()
	}
	return rand.New(rand.NewPCG(c.Seed, stream))
}

func label(id member.ID) uint64 { return binary.BigEndian.Uint64(id[:]) }

func pick[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }
