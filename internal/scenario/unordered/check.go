package unordered

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/peerd/peerd/internal/misbehave"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/slot"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/broadcastpb"
)

// The guarantees. A failed check wraps one of them.
var (
	ErrValidity    = errors.New("validity is broken")
	ErrDuplication = errors.New("a message was delivered twice")
	ErrIntegrity   = errors.New("integrity is broken")
	ErrOrder       = errors.New("the source's order is broken")
	ErrAgreement   = errors.New("agreement is broken")
	ErrAccusation  = errors.New("an honest member was accused")
)

// Settle runs until Check passes, and returns its last error if it does not within limit.
func (c *Cluster) Settle(limit time.Duration) (err error) {
	c.RunUntil(limit, func() bool { err = c.Check(); return err == nil })
	return err
}

// reading is what one honest member's log holds.
type reading struct {
	member *sim.Member
	// agreed maps the id of each message that all must deliver to its payload.
	agreed map[string][]byte
	// numbers holds the honest sources' messages, by their place in Cluster.sent.
	numbers map[int]bool
	latest  map[sequence]int
}

// sequence is a set of messages among which the source's order holds. A source
// that lost its disk cannot know what it sent before.
type sequence struct {
	source    *sim.Member
	era       int
	guarantee step.Guarantee
}

// Check holds the logs of the honest members that are up against every guarantee.
// Validity and agreement hold only in the end: see Settle.
func (c *Cluster) Check() error {
	var readings []*reading
	for _, m := range c.Honest() {
		r := &reading{m, map[string][]byte{}, map[int]bool{}, map[sequence]int{}}
		for _, d := range m.Log() {
			if err := c.read(r, d); err != nil {
				return fmt.Errorf("%s: %w", m.Name, err)
			}
		}
		readings = append(readings, r)
	}
	for i, r := range readings {
		for number, sent := range c.sent {
			// What a source loses with its disk, it may have been alone to hold.
			owed := sent.result.Done && !c.lies(sent.source) && sent.source.Up() && sent.era == c.eras[sent.source]
			if owed && !r.numbers[number] {
				return fmt.Errorf("%w: %s lacks %s's acknowledged %s message %d", ErrValidity, r.member.Name, sent.source.Name, sent.guarantee, number)
			}
		}
		other := readings[(i+1)%len(readings)]
		for id, data := range r.agreed {
			if theirs, ok := other.agreed[id]; !ok || !bytes.Equal(theirs, data) {
				return fmt.Errorf("%w: %s and %s differ on a message", ErrAgreement, r.member.Name, other.member.Name)
			}
		}
	}
	return nil
}

func (c *Cluster) read(r *reading, d step.Delivery) error {
	if d.Guarantee == step.Ordered {
		return nil
	}
	var payloads [][]byte
	_, large, err := payload.Visit(d.Body, func(_ int, m payload.Message) { payloads = append(payloads, m.Data) })
	if large != nil {
		payloads = append(payloads, r.member.Disk().Blob(d.Blob))
	}
	source := c.Member(d.Source)
	if err != nil || source == nil || len(payloads) != d.Count {
		return fmt.Errorf("%w: a delivery is a gap, or malformed", ErrIntegrity)
	}
	for index, data := range payloads {
		id := d.Stream.MessageID(d.Seq, index)
		if _, again := r.agreed[id]; again {
			return fmt.Errorf("%w: %s", ErrDuplication, id)
		}
		if d.Guarantee == step.Reliable || !c.lies(source) {
			r.agreed[id] = data
		}
		if !c.lies(source) {
			if err := c.match(r, source, d.Guarantee, data); err != nil {
				return err
			}
		}
	}
	return nil
}

// match finds a payload among those that an honest source published.
func (c *Cluster) match(r *reading, source *sim.Member, g step.Guarantee, data []byte) error {
	prefix, _, _ := bytes.Cut(data, []byte(" "))
	number, err := strconv.Atoi(string(prefix))
	if err != nil || number < 0 || number >= len(c.sent) {
		return fmt.Errorf("%w: nobody published %.20q", ErrIntegrity, data)
	}
	sent := c.sent[number]
	among := sequence{source, sent.era, g}
	switch latest, seen := r.latest[among]; {
	case sent.source != source || sent.guarantee != g || !bytes.Equal(sent.data, data):
		return fmt.Errorf("%w: message %d is not as %s published it", ErrIntegrity, number, source.Name)
	case r.numbers[number]:
		return fmt.Errorf("%w: number %d", ErrDuplication, number)
	case seen && latest > number:
		return fmt.Errorf("%w: %s's message %d came after %d", ErrOrder, source.Name, number, latest)
	}
	r.numbers[number], r.latest[among] = true, number
	return nil
}

// Accused returns whom m holds evidence against, and an error if that is unjust.
func (c *Cluster) Accused(m *sim.Member) (accused []*sim.Member, err error) {
	result := m.Call(step.Evidence, step.Inspect{})
	c.RunUntil(time.Second, func() bool { return result.Done })
	proofs, _ := result.Value.([][]byte)
	for _, encoded := range proofs {
		var proof broadcastpb.Equivocation
		wire.Decode(encoded, &proof)
		claim, _, err := slot.Conflict(c.Cluster, &proof)
		if err != nil || c.options.Liars[c.Member(claim.Source).Index] != misbehave.Equivocate {
			return nil, fmt.Errorf("%w, by %s", ErrAccusation, m.Name)
		}
		accused = append(accused, c.Member(claim.Source))
	}
	return accused, nil
}
