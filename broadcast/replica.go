package broadcast

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// takeAsk handles a source's second request for this replica's vote.
func (m *Machine) takeAsk(now time.Duration, from member.ID, batch *broadcastpb.Batch, out *step.Output) {
	c := slot.Read(batch)
	if c == nil || c.Source != from || c.Guarantee != step.Reliable ||
		!m.source(from).limiter.Allow(now, batchCost) || !c.Verify(m.env.Cluster) {
		return
	}
	if earlier := m.headerAt(c.Stream, c.Seq); earlier != nil && earlier.Digest != c.Digest {
		m.accuse(earlier, c, out)
	}
	m.vote(c, out)
}

// vote signs a verified reliable batch, if this member is one of its replicas and
// can be sure that it has signed no other for that place. The vote leaves only
// once that promise is on disk.
func (m *Machine) vote(c *slot.SignedHeader, out *step.Output) {
	source := m.source(c.Source)
	// A wiped founder is the sole replica of the only epoch that it has, which is over.
	if m.replicas.Behind || !slices.Contains(m.replicasOf(c.Epoch), m.env.Self) || m.router.View().IsRevoked(c.Source) ||
		c.Seq <= m.head(c.Stream) || m.forgotten(c) {
		return
	}
	answer := &broadcastpb.Routed{Retired: source.retired}
	if source.promise(c, out) {
		answer = &broadcastpb.Routed{Seq: c.Seq, Vote: m.env.Sign(kindVote, c.Digest[:])}
		if c.Boot >= source.signedBelow {
			source.signedBelow = c.Boot + 1
			m.storeMark(out)
		}
	} else if c.Boot >= source.retired {
		return
	}
	routed := wire.Encode(answer)
	if c.Source == m.env.Self {
		out.Tell(step.Broadcast, step.Routed{From: m.env.Self, Data: routed})
	} else {
		out.Tell(step.Courier, step.SendRouted{To: []member.ID{c.Source}, Proto: step.Broadcast, Data: routed})
	}
}

// voteKey names a place in the stream of c.
func voteKey(c *slot.SignedHeader, seq uint64) []byte {
	return key(keyVote, c.Source[:], number(c.Boot), c.Stream[:], number(seq))
}

func bootOfVote(key string) uint64 { return binary.BigEndian.Uint64([]byte(key[1+len(member.ID{}):])) }

// promise records that c is the one batch to be signed for its place.
func (s *source) promise(c *slot.SignedHeader, out *step.Output) bool {
	k := voteKey(c, c.Seq)
	if digest, voted := s.votes[string(k)]; voted {
		return digest == c.Digest
	}
	if len(s.votes) >= votesPerSource && c.Boot > s.retired {
		s.retire(c.Boot, out)
	}
	if c.Boot < s.retired || len(s.votes) >= votesPerSource {
		return false
	}
	s.votes[string(k)] = c.Digest
	out.Put(k, c.Digest[:])
	return true
}

// retire makes room by never signing again for the source's starts before boot.
func (s *source) retire(boot uint64, out *step.Output) {
	s.retired = boot
	s.forgetVotes(key(keyVote, s.id[:]), key(keyVote, s.id[:], number(boot)), out)
	out.Put(key(keyRetired, s.id[:]), number(boot))
}

// forgetVotes drops the promises whose keys are in [from, to).
func (s *source) forgetVotes(from, to []byte, out *step.Output) {
	before := len(s.votes)
	maps.DeleteFunc(s.votes, func(k string, _ [32]byte) bool { return k >= string(from) && k < string(to) })
	if len(s.votes) < before {
		out.DeleteRange(from, to)
	}
}

// forgetVote drops the promise on a delivered batch: the stream's head keeps it now.
func (s *source) forgetVote(c *slot.SignedHeader, out *step.Output) {
	k := voteKey(c, c.Seq)
	if _, voted := s.votes[string(k)]; voted {
		delete(s.votes, string(k))
		out.Delete(k)
	}
}
