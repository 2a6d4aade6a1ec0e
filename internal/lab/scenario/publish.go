package scenario

import (
	"bytes"
	"fmt"
	"strconv"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// BulkyBytes is a size at which a replica logs a body apart from its block.
const BulkyBytes = 5000

// call is one publication. Its place in Cluster.calls is the topic of its messages.
type call struct {
	*sim.Result
	step.Publish
	from *sim.Member
	// index is its place in Cluster.calls. starts and losses are the counts of from at the time of
	// the call, and starts is -1 if from was down.
	index, starts, losses int
}

// Publish has m broadcast one message of the given size.
func (c *Cluster) Publish(m *sim.Member, g step.Guarantee, size int) *sim.Result {
	return c.publish(m, g, size, 1)
}

// Order has m broadcast count small ordered messages in one call.
func (c *Cluster) Order(m *sim.Member, count int) *sim.Result {
	size := 4
	if c.options.Bulky && len(c.calls)%3 == 2 {
		size = BulkyBytes
	}
	return c.publish(m, step.Ordered, size, count)
}

func (c *Cluster) publish(m *sim.Member, g step.Guarantee, size, count int) *sim.Result {
	topic := strconv.Itoa(len(c.calls))
	data := bytes.Repeat([]byte{byte(len(c.calls))}, size)
	p := step.Publish{Guarantee: g, Count: count}
	if size > payload.MaxInlineBytes {
		manifest := payload.ManifestOf(data)
		manifest.Topic = topic
		p.Body, p.Blob = manifest.Body(), step.BlobOf(step.Stream{}, uint64(len(c.calls)), nil)
		m.Disk().Upload(p.Blob, data)
	} else {
		p.Body = bytes.Repeat(payload.Append(nil, payload.Message{Topic: topic, Data: data}), count)
	}
	starts := m.Starts
	if !m.Up() {
		starts = -1
	}
	result := m.Submit(p)
	c.calls = append(c.calls, &call{result, p, m, len(c.calls), starts, m.Losses})
	return result
}

// callsIn returns the call behind each of a body's messages, or nil for one that nobody made.
func (c *Cluster) callsIn(body []byte) (calls []*call) {
	found := func(topic string) {
		i, err := strconv.Atoi(topic)
		if err == nil && i >= 0 && i < len(c.calls) && bytes.Contains(body, c.calls[i].Body) {
			calls = append(calls, c.calls[i])
		} else {
			calls = append(calls, nil)
		}
	}
	if _, large, _ := payload.Visit(body, func(_ int, m payload.Message) { found(m.Topic) }); large != nil {
		found(large.Topic)
	}
	return calls
}

// unanswered returns the first call that an honest member still waits for, or nil.
func (c *Cluster) unanswered() *call {
	for _, call := range c.calls {
		if !call.Done && call.from.Up() && call.starts == call.from.Starts && c.trusts(call.from.ID) {
			return call
		}
	}
	return nil
}

func (c *call) String() string {
	_, large, _ := payload.Check(c.Body)
	return fmt.Sprintf("%s's %s call at %v (large: %t)", c.from.Name, c.Guarantee, c.Called.Round(time.Millisecond), large != nil)
}
