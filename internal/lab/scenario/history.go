package scenario

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// The guarantees. A failed check wraps one of them.
var (
	ErrIntegrity   = errors.New("integrity is broken")
	ErrDuplication = errors.New("a message was delivered twice")
	ErrOrder       = errors.New("the source's order is broken")
	ErrAgreement   = errors.New("agreement is broken")
	ErrFork        = errors.New("the ordered log broke a guarantee")
	ErrAccusation  = errors.New("an honest member was accused")
	// ErrValidity: a message is missing, although the faults are over.
	ErrValidity = errors.New("validity is broken")
	// ErrStarved: liars alone held an honest message up.
	ErrStarved = errors.New("liars held up honest messages")
	// ErrRestless: with nothing left to do, the members go on working or growing.
	ErrRestless = errors.New("the cluster does not come to rest")
)

// history is what has been seen of the honest members, also what a crash undid.
type history struct {
	// batches holds what was first delivered under each id.
	batches map[batchID]*batch
	// order holds the message at each position of the ordered log.
	order []message
	cast  map[ballot][32]byte
	// windows holds each member's epoch, view and replicas.
	windows                   map[*sim.Member]votes.Window
	highestView, highestEpoch uint64
	gaps                      int
	// broken is the first violation.
	broken error
}

type batchID struct {
	stream step.Stream
	seq    uint64
}

type batch struct {
	step.Delivery
	// calls has the call behind each message. A liar's messages may have none.
	calls []*call
	// trimmed says that retention has removed it at an honest member.
	trimmed bool
}

// message is one message of the ordered log. The zero message is not known yet.
type message struct {
	batch *batch
	index int
}

// ballot is an occasion on which a replica may vote only once.
type ballot struct {
	voter            *sim.Member
	epoch, view, seq uint64
	phase            votes.Phase
}

func newHistory() history {
	return history{batches: map[batchID]*batch{}, cast: map[ballot][32]byte{}, windows: map[*sim.Member]votes.Window{}}
}

func (h *history) violate(guarantee error, format string, args ...any) {
	if h.broken == nil {
		h.broken = fmt.Errorf("%w: %s", guarantee, fmt.Sprintf(format, args...))
	}
}

func (c *Cluster) observe(m *sim.Member, proto step.Proto, event step.Event, out *step.Output) {
	switch e := event.(type) {
	case votes.Window:
		c.windows[m] = e
		c.highestView, c.highestEpoch = max(c.highestView, e.View), max(c.highestEpoch, e.Epoch)
	case votes.Cast:
		if !c.faulty[m.ID] && !m.Forgetful {
			c.seeVote(m, e.Generation)
		}
	}
	if len(out.Deliveries)+len(out.Logs) > 0 && !c.faulty[m.ID] {
		for _, d := range out.Deliveries {
			c.seeDelivery(m, d, out.Blobs)
		}
		for _, line := range out.Logs {
			c.seeWarning(m, line)
		}
	}
	if c.Meddle != nil {
		c.Meddle(m, proto, out)
	}
}

func (c *Cluster) seeVote(m *sim.Member, g votes.Generation) {
	b := ballot{m, g.Epoch, g.View, g.Seq, g.Phase}
	if earlier, ok := c.cast[b]; ok && earlier != g.Digest {
		c.violate(ErrFork, "%s voted for two blocks numbered %d in view %d", m.Name, g.Seq, g.View)
	}
	c.cast[b] = g.Digest
}

// seeWarning checks that a warning names no member that kept to the protocol.
func (c *Cluster) seeWarning(m *sim.Member, line step.Log) {
	for _, field := range line.Fields {
		id, isMember := field.(member.ID)
		if isMember && line.Level >= slog.LevelWarn && !c.faulty[id] && !c.Member(id).Forgetful {
			c.violate(ErrAccusation, "%s blamed %s: %s", m.Name, c.Member(id).Name, line.Message)
		}
	}
}

func (c *Cluster) seeDelivery(m *sim.Member, d step.Delivery, changes []step.BlobChange) {
	if d.Lost > 0 {
		c.gaps++
		return
	}
	if d.Count == 0 {
		return
	}
	blob := d.Blob
	if i := slices.IndexFunc(changes, func(c step.BlobChange) bool { return c.Op == step.BlobRename && c.To == blob }); i >= 0 {
		blob = changes[i].Blob // the source's upload, until this step is applied
	}
	if _, large, err := payload.Check(d.Body); err != nil || large != nil && !sim.Intact(large, m.Disk().Blob(blob)) {
		c.violate(ErrIntegrity, "%s delivered a malformed batch, or one without its payload", m.Name)
	}
	if !c.allAgreeOn(d) {
		return
	}
	b := c.batches[batchID{d.Stream, d.Seq}]
	if b == nil {
		b = c.firstDelivery(m, d)
	}
	if !bytes.Equal(b.Body, d.Body) || b.Source != d.Source {
		c.violate(ErrAgreement, "%s delivered other %s messages than the rest under one id", m.Name, d.Guarantee)
	}
	for i := 0; d.Guarantee == step.Ordered && i < d.Count; i++ {
		at := int(d.Position) + i
		c.order = append(c.order, make([]message, max(0, at-len(c.order)))...)
		if known := c.order[at-1]; known.batch != nil && known != (message{b, i}) || b.Position != d.Position {
			c.violate(ErrFork, "%s delivered another message at position %d", m.Name, at)
		}
		c.order[at-1] = message{b, i}
	}
}

// allAgreeOn reports whether the members must agree on a delivery.
func (c *Cluster) allAgreeOn(d step.Delivery) bool {
	return d.Guarantee != step.Signed || !c.faulty[d.Source]
}

func (c *Cluster) firstDelivery(m *sim.Member, d step.Delivery) *batch {
	b := &batch{Delivery: d, calls: c.callsIn(d.Body)}
	c.batches[batchID{d.Stream, d.Seq}] = b
	if c.faulty[d.Source] {
		b.calls = make([]*call, d.Count)
	} else if len(b.calls) != d.Count || slices.ContainsFunc(b.calls, func(call *call) bool {
		return call == nil || call.from.ID != d.Source || call.Guarantee != d.Guarantee
	}) {
		c.violate(ErrIntegrity, "%s delivered a message that its source did not publish", m.Name)
		b.calls = make([]*call, d.Count)
	}
	return b
}

// Trim plays retention at one member, which keeps its last so many deliveries.
func (c *Cluster) Trim(m *sim.Member, keep int) {
	m.Disk().Trim(keep)
	c.noteTrimmed(m)
}

func (c *Cluster) noteTrimmed(m *sim.Member) {
	for _, d := range m.Log()[:m.Disk().Trimmed()] {
		if b := c.batches[batchID{d.Stream, d.Seq}]; b != nil && d.Lost == 0 && !c.faulty[m.ID] {
			b.trimmed = true
		}
	}
}
