package directory

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// maxAuthors is how many members a Screen, or the limit on records, keeps track of.
const maxAuthors = 2 * MaxMembers

// recordRate limits how often a member's record may change. A record is charged only once it is
// verified, so that nobody can use up another member's tokens.
var recordRate = ratelimit.Rate{Burst: 20, Tokens: 5, Per: time.Second}

// MaxGossipBytes bounds a gossiped frame, which holds one record or revocation.
const MaxGossipBytes = maxRecordBytes + 1<<10

// Screen checks gossip before the daemon forwards it, and limits each author's rate of records. It
// is not safe for concurrent use.
type Screen struct {
	cluster *member.Cluster
	authors *ratelimit.PerPeer
	newest  map[member.ID]uint64
}

// NewScreen returns a screen that has seen nothing.
func NewScreen(c *member.Cluster) *Screen {
	return &Screen{c, recordRate.PerPeer(maxAuthors), map[member.ID]uint64{}}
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
	if r == nil || r.version <= s.newest[r.ID] || s.authors.Exhausted(now, r.ID) || !r.verify(s.cluster) {
		return false
	}
	s.authors.Of(now, r.ID).Spend(now, 1)
	if _, known := s.newest[r.ID]; !known && len(s.newest) >= maxAuthors {
		clear(s.newest)
	}
	s.newest[r.ID] = r.version
	return true
}
