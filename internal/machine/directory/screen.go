package directory

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// A member's record may change so often a second, and so many times in a burst.
const (
	recordRate  = 5
	recordBurst = 20
)

// MaxGossipBytes bounds a gossiped frame, which holds one record or revocation.
const MaxGossipBytes = maxRecordBytes + 1<<10

// Screen limits each author's rate of records. The daemon also has gossip pass
// through one before it is forwarded. It is not safe for concurrent use.
type Screen struct {
	cluster *member.Cluster
	authors map[member.ID]ratelimit.Limiter
	newest  map[member.ID]uint64
}

// NewScreen returns a screen that has seen nothing.
func NewScreen(c *member.Cluster) *Screen {
	return &Screen{c, map[member.ID]ratelimit.Limiter{}, map[member.ID]uint64{}}
}

// Passes reports whether a gossiped frame is genuine and worth forwarding.
func (s *Screen) Passes(now time.Duration, data []byte) bool {
	var frame directorypb.Frame
	if !wire.Decode(data, &frame) || frame.Summary != nil || frame.Inventory != nil || len(frame.Records)+len(frame.Revocations) != 1 {
		return false
	}
	if len(frame.Revocations) == 1 {
		key, _ := member.IDFrom(frame.Revocations[0].Key)
		if s.newest[key] > maxVersion || !validRevocation(s.cluster, frame.Revocations[0]) {
			return false
		}
		s.newest[key] = maxVersion + 1 // passed once, and no record of that key after it
		return true
	}
	r := parseRecord(frame.Records[0])
	if r == nil || r.version <= s.newest[r.ID] || !s.patient(now, r.ID) || !r.verify(s.cluster) {
		return false
	}
	s.charge(now, r.ID)
	s.newest[r.ID] = r.version
	return true
}

func (s *Screen) patient(now time.Duration, author member.ID) bool {
	b, known := s.authors[author]
	return !known || b.Available(now)
}

// charge follows verification, so that nobody can use up another's allowance.
func (s *Screen) charge(now time.Duration, author member.ID) {
	if _, known := s.authors[author]; !known {
		if len(s.authors) >= 2*MaxMembers {
			clear(s.authors)
			clear(s.newest)
		}
		s.authors[author] = ratelimit.New(recordRate, recordBurst)
	}
	s.authors[author].Spend(now, 1)
}
