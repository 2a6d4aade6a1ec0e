// Package fixed stands in for an overlay when a file says who links to whom. It
// finds the members by name in the directory, and reports those that answer. It assumes
// that all members were given the same file, and adds no link when one fails.
//
// The machine takes its peers' heartbeats, LinkDown and the directory's View. It tells Everyone
// its Neighbors.
package fixed

import (
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/fixedpb"
)

// NamePrefix turns a file's node id into a member's name. A member may also be
// named by the id alone.
const NamePrefix = "node"

// Config describes this member's place in the graph.
type Config struct {
	// Adjacent lists the ids of its node's neighbors in the file.
	Adjacent           []string
	Heartbeat, Suspect time.Duration
}

// Machine is the step.Overlay machine for a fixed topology.
type Machine struct {
	config Config
	// silent counts, for each adjacent member that the directory knows, the beats
	// since it was heard. Counting beats, not time, forgives this member's own pause.
	silent    map[member.ID]int
	maxSilent int
	neighbors []member.ID
	beatAt    time.Duration
	beat      []byte
}

// New returns a member that has heard from nobody.
func New(config Config) *Machine {
	return &Machine{
		config: config, maxSilent: int(config.Suspect/config.Heartbeat) + 1,
		beat: wire.Encode(&fixedpb.Heartbeat{Fixed: true}),
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration { return m.beatAt }

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case step.Start:
		m.tell(out)
	case *step.View:
		m.resolve(event, out)
	case step.Frame:
		var beat fixedpb.Heartbeat
		if silent, adjacent := m.silent[event.From]; adjacent && wire.Decode(event.Data, &beat) && beat.Fixed {
			if m.silent[event.From] = 0; silent >= m.maxSilent {
				out.Send(event.From, m.beat)
			}
		}
	case step.LinkDown:
		if _, adjacent := m.silent[event.Peer]; adjacent {
			m.silent[event.Peer] = m.maxSilent
		}
	case step.Tick:
		m.beatAt = now + m.config.Heartbeat
		for _, id := range member.Sorted(m.silent) {
			m.silent[id] = min(m.silent[id]+1, m.maxSilent)
			out.Send(id, m.beat)
		}
	}
	heard := slices.DeleteFunc(member.Sorted(m.silent), func(id member.ID) bool { return m.silent[id] >= m.maxSilent })
	if !slices.Equal(heard, m.neighbors) {
		m.neighbors = heard
		m.tell(out)
	}
}

func (m *Machine) resolve(view *step.View, out *step.Output) {
	previous := m.silent
	m.silent = map[member.ID]int{}
	for _, other := range view.Members {
		id, _ := strings.CutPrefix(other.Name, NamePrefix)
		if !other.Present() || !slices.Contains(m.config.Adjacent, id) && !slices.Contains(m.config.Adjacent, other.Name) {
			continue
		}
		silent, known := previous[other.ID]
		if !known {
			silent = m.maxSilent
			out.Meet(other.ID, other.Addrs)
			out.Send(other.ID, m.beat)
		}
		m.silent[other.ID] = silent
	}
}

func (m *Machine) tell(out *step.Output) {
	note := step.Neighbors{IDs: m.neighbors, Fixed: len(m.config.Adjacent)}
	if len(m.neighbors) == 0 && len(m.config.Adjacent) > 0 {
		note.Unready = "none of its neighbors in the topology file has answered"
	}
	out.Tell(step.Everyone, note)
}
