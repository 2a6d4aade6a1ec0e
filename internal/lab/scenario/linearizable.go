package scenario

import (
	"math"
	"slices"

	"github.com/anishathalye/porcupine"

	"github.com/peerd/peerd/internal/core/step"
)

// checkOrder holds the ordered log against the honest sources' calls: each commits at
// most once, where its answer says, and at a moment between the call and the answer.
func (c *Cluster) checkOrder() {
	positions, counts := map[*call]int{}, map[*call]int{}
	for i := range slices.Backward(c.order) {
		call := c.callAt(i)
		positions[call] = i + 1
		counts[call]++
	}
	for _, call := range c.calls {
		at := positions[call]
		if call.Guarantee != step.Ordered || c.faulty[call.from.ID] {
			continue
		}
		if published, ok := call.Value.(step.Published); ok && (at == 0 || uint64(at) != published.Position) {
			c.violate(ErrFork, "%v was acknowledged at position %d, and is at %d", call, published.Position, at)
		}
		if at > 0 && counts[call] != call.Count {
			c.violate(ErrFork, "%v has %d messages, and %d are in the log", call, call.Count, counts[call])
		}
	}
	if c.broken == nil && !porcupine.CheckOperations(appendOnly, c.operations()) {
		c.violate(ErrFork, "the clients' history is not linearizable")
	}
}

// callAt returns the honest call behind the message with the given index, or nil.
func (c *Cluster) callAt(i int) *call {
	if m := c.order[i]; m.batch != nil && !c.faulty[m.batch.Source] {
		return m.batch.calls[m.index]
	}
	return nil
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

// operations lists the calls that took effect. One that got no answer may have
// done so at any time after it was made, and a liar's at any time at all.
func (c *Cluster) operations() (operations []porcupine.Operation) {
	for i := 0; i < len(c.order); {
		op := porcupine.Operation{Input: appended{1, i + 1}, Return: math.MaxInt64}
		if call := c.callAt(i); call != nil {
			op.Input, op.Call = appended{call.Count, i + 1}, int64(call.Called)
			if call.OK() {
				op.Return = int64(call.Returned)
			}
		}
		operations = append(operations, op)
		i += op.Input.(appended).count
	}
	return operations
}
