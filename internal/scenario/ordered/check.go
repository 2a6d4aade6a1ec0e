package ordered

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strconv"

	"github.com/anishathalye/porcupine"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
)

// witness is what has been seen of the honest members, also what a crash undid.
type witness struct {
	// log holds the message at each position, from the first member to deliver it.
	log  []message
	cast map[ballot][32]byte
	// windows holds each member's epoch, view and replicas.
	windows                   map[*sim.Member]votes.Window
	highestView, highestEpoch uint64
	gaps                      int
	// broken is the first violation.
	broken error
}

// message is one message of the log. The zero message is not known yet.
type message struct {
	call   *call
	stream step.Stream
	seq    uint64
	index  int
}

// ballot is an occasion on which a replica may vote only once.
type ballot struct {
	voter            *sim.Member
	epoch, view, seq uint64
	phase            votes.Phase
}

func (w *witness) violate(format string, args ...any) {
	if w.broken == nil {
		w.broken = fmt.Errorf("%w: %s", ErrUnsafe, fmt.Sprintf(format, args...))
	}
}

func (c *Cluster) observe(m *sim.Member, proto step.Proto, event step.Event, out *step.Output) {
	switch e := event.(type) {
	case step.Start:
		if proto == step.PBFT {
			c.lives[m]++
		}
	case votes.Window:
		c.windows[m] = e
		c.highestView, c.highestEpoch = max(c.highestView, e.View), max(c.highestEpoch, e.Epoch)
	case votes.Cast:
		if !c.faulty[m.ID] && !c.forgetful[m] {
			c.witnessVote(m, e.Generation)
		}
	}
	if !c.faulty[m.ID] {
		for _, d := range out.Deliveries {
			c.witnessDelivery(m, d)
		}
		for _, line := range out.Logs {
			c.witnessWarning(m, line)
		}
	}
	if c.Meddle != nil {
		c.Meddle(m, proto, out)
	}
}

func (c *Cluster) witnessVote(m *sim.Member, g votes.Generation) {
	b := ballot{m, g.Epoch, g.View, g.Seq, g.Phase}
	if earlier, ok := c.cast[b]; ok && earlier != g.Digest {
		c.violate("%s voted for two blocks numbered %d in view %d", m.Name, g.Seq, g.View)
	}
	c.cast[b] = g.Digest
}

// witnessWarning checks that a warning names no member that kept to the protocol.
func (c *Cluster) witnessWarning(m *sim.Member, line step.Log) {
	for _, field := range line.Fields {
		id, isMember := field.(member.ID)
		if isMember && line.Level >= slog.LevelWarn && !c.faulty[id] && !c.forgetful[c.Member(id)] {
			c.violate("%s blamed %s: %s", m.Name, c.Member(id).Name, line.Message)
		}
	}
}

func (c *Cluster) witnessDelivery(m *sim.Member, d step.Delivery) {
	if d.Lost > 0 {
		c.gaps++
		return
	}
	calls := c.callsIn(d.Body)
	if len(calls) != d.Count {
		c.violate("%s delivered messages at position %d that nobody published", m.Name, d.Position)
		return
	}
	for i, call := range calls {
		at, seen := int(d.Position)+i, message{call, d.Stream, d.Seq, i}
		c.log = append(c.log, make([]message, max(0, at-len(c.log)))...)
		switch known := &c.log[at-1]; {
		case call.from.ID != d.Source:
			c.violate("%s delivered position %d under the wrong source", m.Name, at)
		case call.large != nil && !bytes.Equal(m.Disk().Blob(d.Blob), call.large):
			c.violate("%s delivered position %d without its payload", m.Name, at)
		case known.call != nil && *known != seen:
			c.violate("fork: %s delivered another message at position %d", m.Name, at)
		default:
			*known = seen
		}
	}
}

// callsIn returns the call behind each of a body's messages that has one.
func (c *Cluster) callsIn(body []byte) (calls []*call) {
	found := func(index int) {
		if index < len(c.calls) && bytes.Contains(body, c.calls[index].body) {
			calls = append(calls, c.calls[index])
		}
	}
	_, large, _ := payload.Visit(body, func(_ int, m payload.Message) {
		if len(m.Data) >= 4 {
			found(int(binary.BigEndian.Uint32(m.Data)))
		}
	})
	if large != nil {
		if index, err := strconv.Atoi(large.Topic); err == nil {
			found(index)
		}
	}
	return calls
}

// Check returns the first broken guarantee so far, or nil.
func (c *Cluster) Check() error {
	for _, m := range c.Honest() {
		next := uint64(1)
		for _, d := range m.Log() {
			if d.Position != next {
				c.violate("%s has position %d where %d belongs", m.Name, d.Position, next)
			}
			next += uint64(d.Count) + d.Lost
		}
	}
	positions := c.checkCalls()
	if c.broken == nil && !porcupine.CheckOperations(appendOnly, c.history(positions)) {
		c.violate("the clients' history is not linearizable")
	}
	return c.broken
}

// checkCalls holds the log against the honest sources' calls: each commits at
// most once, in its source's order, and where its answer says. It returns the
// calls' first positions.
func (c *Cluster) checkCalls() map[*call]int {
	positions, counts := map[*call]int{}, map[*call]int{}
	for i, m := range slices.Backward(c.log) {
		positions[m.call] = i + 1
		counts[m.call]++
	}
	last := map[*sim.Member]*call{}
	for i, call := range c.calls {
		at := positions[call]
		if c.faulty[call.from.ID] {
			continue
		}
		if published, ok := call.Value.(step.Published); ok {
			want := message{call, published.Stream, published.Seq, published.Index}
			if at == 0 || uint64(at) != published.Position || c.log[at-1] != want {
				c.violate("call %d was acknowledged at position %d, and is at %d", i, published.Position, at)
			}
		}
		if at == 0 {
			continue
		}
		if counts[call] != call.count {
			c.violate("call %d has %d messages, and %d are in the log", i, call.count, counts[call])
		}
		if before := last[call.from]; before != nil && before.life == call.life && positions[before] > at {
			c.violate("call %d overtook an earlier one of %s", i, call.from.Name)
		}
		last[call.from] = call
	}
	return positions
}

// appended is an operation on the model: so many messages went in at a position.
type appended struct{ count, position int }

// appendOnly models a log by its length.
var appendOnly = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, input, _ any) (bool, any) {
		length, op := state.(int), input.(appended)
		return op.position == length+1, length + op.count
	},
}

// history lists the calls that took effect. One that got no answer may have
// done so at any time after it was made.
func (c *Cluster) history(positions map[*call]int) []porcupine.Operation {
	var history []porcupine.Operation
	for i := 0; i < len(c.log); {
		op := porcupine.Operation{Input: appended{1, i + 1}, Return: math.MaxInt64}
		if call := c.log[i].call; call != nil {
			op.Input, op.Call = appended{call.count, i + 1}, int64(call.Called)
			if call.Done && call.Err == nil && positions[call] == i+1 && !c.faulty[call.from.ID] {
				op.Return = int64(call.Returned)
			}
		}
		history = append(history, op)
		i += op.Input.(appended).count
	}
	return history
}
