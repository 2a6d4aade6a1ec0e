package scenario

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// manyStreams is where a source's oldest streams begin to be forgotten.
const manyStreams = 1024

// Check returns the first broken guarantee among those that must hold at every moment.
func (c *Cluster) Check() error {
	for _, m := range c.Members {
		if !c.faulty[m.ID] {
			c.checkLog(m)
		}
	}
	c.checkOrder()
	return c.broken
}

// sequence is a set of messages among which the source's order holds. A source
// that lost its data cannot know what it sent before.
type sequence struct {
	source    *sim.Member
	losses    int
	guarantee step.Guarantee
}

// checkLog demands that one member's log has no message twice, each source's in its
// order, and the ordered ones at consecutive positions.
func (c *Cluster) checkLog(m *sim.Member) {
	seen, calls, latest, position := map[batchID]bool{}, map[*call]bool{}, map[sequence]*call{}, uint64(1)
	for _, d := range m.Log() {
		if d.Guarantee == step.Ordered {
			if d.Position != position {
				c.violate(ErrFork, "%s has position %d where %d belongs", m.Name, d.Position, position)
			}
			position += uint64(d.Count) + d.Lost
		}
		id := batchID{d.Stream, d.Seq}
		if d.Lost == 0 && seen[id] {
			c.violate(ErrDuplication, "a %s batch, at %s", d.Guarantee, m.Name)
		}
		b := c.batches[id]
		if seen[id] = d.Lost == 0; b == nil || d.Lost > 0 || c.faulty[d.Source] {
			continue
		}
		for _, call := range slices.Compact(slices.Clone(b.calls)) {
			if call == nil {
				continue
			}
			among := sequence{call.from, call.losses, call.Guarantee}
			if calls[call] {
				c.violate(ErrDuplication, "%v, at %s", call, m.Name)
			} else if before := latest[among]; before != nil && call.precedes(before) {
				c.violate(ErrOrder, "%s has %v after %v", m.Name, call, before)
			}
			calls[call], latest[among] = true, call
		}
	}
}

// precedes reports whether c must be delivered before a call of the same sequence. An
// ordered call that a crash left unanswered may still commit after later ones.
func (c *call) precedes(other *call) bool {
	return c.index < other.index && (c.Guarantee != step.Ordered || c.starts == other.starts)
}

// Complete returns what is still missing, or nil once every honest member that is up has
// had its calls answered, and holds all that any of them retains.
func (c *Cluster) Complete() error { return c.missing(true) }

// missing is Complete, with or without the messages of liars.
func (c *Cluster) missing(ofLiars bool) error {
	if call := c.unanswered(); call != nil {
		return fmt.Errorf("%w: %v is not answered", ErrValidity, call)
	}
	honest := c.Honest()
	owed, holds := c.acknowledged(), map[*sim.Member]map[*batch]bool{}
	for _, m := range honest {
		c.noteTrimmed(m)
		holds[m] = map[*batch]bool{}
		for _, d := range m.Log() {
			if b := c.batches[batchID{d.Stream, d.Seq}]; b != nil && d.Lost == 0 {
				holds[m][b], owed = true, append(owed, b)
			}
		}
		if end := orderedIn(m.Log()); end != uint64(len(c.order)) && ofLiars {
			return fmt.Errorf("%w: %s has %d of %d ordered messages", ErrValidity, m.Name, end, len(c.order))
		}
	}
	streams := c.streamsOfLiars()
	for _, b := range owed {
		promised := c.trusts(b.Source) || ofLiars && (b.Guarantee == step.Ordered || b.Guarantee == step.Reliable && streams[b.Source] <= manyStreams)
		if b.trimmed || !promised {
			continue
		}
		if i := slices.IndexFunc(honest, func(m *sim.Member) bool { return !holds[m][b] }); i >= 0 {
			return fmt.Errorf("%w: %s lacks %s's %s batch %d of stream %x, which nobody's retention has removed",
				ErrValidity, honest[i].Name, c.Member(b.Source).Name, b.Guarantee, b.Seq, b.Stream[:4])
		}
	}
	return nil
}

// acknowledged lists the batches whose sources were told that they are safe. It leaves out
// those of a source that has since lost its data, which may have held the only copy.
func (c *Cluster) acknowledged() (batches []*batch) {
	for _, call := range c.calls {
		published, ok := call.Value.(step.Published)
		if !ok || !c.trusts(call.from.ID) || !call.from.Up() || call.losses != call.from.Losses {
			continue
		}
		if b := c.batches[batchID{published.Stream, published.Seq}]; b != nil && b.calls[published.Index] == call {
			batches = append(batches, b)
		} else {
			c.violate(ErrIntegrity, "%v was acknowledged under another's id", call)
		}
	}
	return batches
}

// streamsOfLiars counts the streams that honest members have delivered from, for each liar.
func (c *Cluster) streamsOfLiars() map[member.ID]int {
	seen, counts := map[step.Stream]bool{}, map[member.ID]int{}
	for _, m := range c.Honest() {
		for _, d := range m.Log() {
			if c.faulty[d.Source] && !seen[d.Stream] {
				seen[d.Stream] = true
				counts[d.Source]++
			}
		}
	}
	return counts
}

// Settle runs until the cluster is Complete, and returns what is wrong if a guarantee is
// broken or that takes more than limit.
func (c *Cluster) Settle(limit time.Duration) (err error) {
	c.RunUntil(limit, func() bool { err = c.Complete(); return err == nil || c.broken != nil })
	return cmp.Or(c.Check(), err)
}

// Accused returns whom m holds evidence against, and an error if that is unjust.
func (c *Cluster) Accused(m *sim.Member) (accused []*sim.Member, err error) {
	result := m.Call(step.Evidence, step.Inspect{})
	c.RunUntil(time.Second, func() bool { return result.Done })
	proofs, _ := result.Value.([][]byte)
	for _, encoded := range proofs {
		var proof broadcastpb.Equivocation
		wire.Decode(encoded, &proof)
		found, err := evidence.Judge(c.Cluster, &proof)
		if err != nil || !c.faulty[found.Accused] {
			return nil, fmt.Errorf("%w, by %s", ErrAccusation, m.Name)
		}
		accused = append(accused, c.Member(found.Accused))
	}
	return accused, nil
}
