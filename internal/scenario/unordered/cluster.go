// Package unordered runs signed and reliable broadcast through seeded faults in
// the simulator, and checks validity, no duplication, integrity, order and agreement.
package unordered

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/broadcast/transfer"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/misbehave"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/probe"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/stack"
	"github.com/peerd/peerd/internal/step"
)

// Options describes a Cluster.
type Options struct {
	Sim sim.Config
	// Links fixes the topology, and only the broadcast machines run. If it is nil,
	// Members run all of the daemon's machines, and form the overlay themselves.
	Links   [][]int
	Members int
	// NoRepair turns repair off.
	NoRepair bool
	// Liars maps a member's index to its way of misbehaving.
	Liars map[int]misbehave.Mode
	// Alter, if set, wraps every broadcast machine.
	Alter func(step.Machine) step.Machine
}

// Cluster is a simulated cluster, and the record of what was published in it.
type Cluster struct {
	*sim.World
	options Options
	sent    []*message
	// eras counts how often each member has lost its disk.
	eras map[*sim.Member]int
}

// message is one published message. Its payload begins with its place in sent.
type message struct {
	source    *sim.Member
	era       int
	guarantee step.Guarantee
	data      []byte
	result    *sim.Result
}

// NewCluster starts the members.
func NewCluster(options Options) *Cluster {
	c := &Cluster{World: sim.New(options.Sim), options: options, eras: map[*sim.Member]int{}}
	for i := range max(len(options.Links), options.Members) {
		c.Add(func(env func(step.Proto) step.Env) step.Machines {
			machines := c.build(i, env)
			if options.Alter != nil {
				machines[step.Broadcast] = options.Alter(machines[step.Broadcast])
			}
			return machines
		})
	}
	if options.Links != nil {
		c.Wire(options.Links)
		return c
	}
	for _, m := range c.Members {
		m.Discover(time.Second, func() *sim.Member {
			other := c.Members[c.Rand.IntN(len(c.Members))]
			if known := m.View.Lookup(other.ID); known != nil && known.Live {
				return nil
			}
			return other
		})
	}
	return c
}

func (c *Cluster) build(index int, env func(step.Proto) step.Env) step.Machines {
	mode := c.options.Liars[index]
	if c.options.Links == nil {
		settings := config.Default("")
		settings.Name, settings.Misbehave, settings.Broadcast.Repair = fmt.Sprint("node", index), string(mode), !c.options.NoRepair
		return stack.Build(settings, nil, env)
	}
	settings := broadcast.Config{Faults: c.Cluster.Faults, Repair: !c.options.NoRepair}
	return step.Machines{
		step.Broadcast: misbehave.Broadcast(mode, env(step.Broadcast), func(env step.Env) step.Machine { return broadcast.New(env, settings) }),
		step.Courier:   misbehave.Courier(mode, env(step.Courier), courier.New(env(step.Courier), courier.Config{Faults: settings.Faults})),
		step.Transfer:  misbehave.Transfer(mode, env(step.Transfer), transfer.New(env(step.Transfer))),
		step.Evidence:  evidence.New(env(step.Evidence)),
		step.Probe:     probe.New(env(step.Probe)),
	}
}

// Publish has m broadcast one message of at least size bytes.
func (c *Cluster) Publish(m *sim.Member, g step.Guarantee, size int) *sim.Result {
	data := fmt.Appendf(nil, "%d ", len(c.sent))
	data = append(data, bytes.Repeat([]byte{byte(len(c.sent))}, max(size-len(data), 0))...)
	publish := step.Publish{Guarantee: g, Count: 1}
	if len(data) <= payload.MaxInlineBytes {
		publish.Body = payload.Append(nil, payload.Message{Data: data})
	} else {
		var manifest payload.Manifest
		for chunk := range slices.Chunk(data, payload.ChunkBytes) {
			manifest.Add(chunk)
		}
		publish.Body, publish.Blob = manifest.Body(), step.BlobOf(step.Stream{}, uint64(len(c.sent)), nil)
		m.Disk().Upload(publish.Blob, data)
	}
	result := m.Call(step.Broadcast, publish)
	c.sent = append(c.sent, &message{m, c.eras[m], g, data, result})
	return result
}

// Rewind restarts m from a backup, or from an empty disk if that is nil.
func (c *Cluster) Rewind(m *sim.Member, backup *sim.Disk) {
	c.eras[m]++
	m.Restore(backup)
	m.Restart()
}

// Honest lists the members that are up and do not lie.
func (c *Cluster) Honest() (honest []*sim.Member) {
	for _, m := range c.Members {
		if m.Up() && !c.lies(m) {
			honest = append(honest, m)
		}
	}
	return honest
}

func (c *Cluster) lies(m *sim.Member) bool { return c.options.Liars[m.Index] != "" }

// Total sums a counter over all members.
func (c *Cluster) Total(counter string) (sum int) {
	for _, m := range c.Members {
		sum += int(m.Counters[counter])
	}
	return sum
}
