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

	"github.com/peerd/peerd/internal/core/heartbeat"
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
	// adjacent lists, in order, the adjacent members that the directory knows. up holds those that
	// answer, and neighbors is what Everyone was last told of that.
	adjacent  []member.ID
	up        map[member.ID]bool
	neighbors []member.ID
	detector  *heartbeat.Detector
	beatAt    time.Duration
	beat      []byte
}

// New returns a member that has heard from nobody.
func New(config Config) *Machine {
	return &Machine{
		config: config, up: map[member.ID]bool{}, detector: heartbeat.NewDetector(int(config.Suspect/config.Heartbeat) + 1),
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
		if slices.Contains(m.adjacent, event.From) && wire.Decode(event.Data, &beat) && beat.Fixed {
			if m.detector.Heard(event.From); !m.up[event.From] {
				m.up[event.From] = true
				out.Send(event.From, m.beat)
			}
		}
	case step.LinkDown:
		delete(m.up, event.Peer)
	case step.Tick:
		m.beatAt = now + m.config.Heartbeat
		for _, id := range m.detector.Beat(m.neighbors) {
			delete(m.up, id)
		}
		for _, id := range m.adjacent {
			out.Send(id, m.beat)
		}
	}
	heard := slices.DeleteFunc(slices.Clone(m.adjacent), func(id member.ID) bool { return !m.up[id] })
	if !slices.Equal(heard, m.neighbors) {
		m.neighbors = heard
		m.tell(out)
	}
}

func (m *Machine) resolve(view *step.View, out *step.Output) {
	previous := m.adjacent
	m.adjacent = nil
	for _, other := range view.Members {
		id, _ := strings.CutPrefix(other.Name, NamePrefix)
		if !other.Present() || !slices.Contains(m.config.Adjacent, id) && !slices.Contains(m.config.Adjacent, other.Name) {
			continue
		}
		if !slices.Contains(previous, other.ID) {
			delete(m.up, other.ID) // it may have answered before it left
			out.Meet(other.ID, other.Addrs)
			out.Send(other.ID, m.beat)
		}
		m.adjacent = append(m.adjacent, other.ID)
	}
}

func (m *Machine) tell(out *step.Output) {
	note := step.Neighbors{IDs: m.neighbors, Fixed: len(m.config.Adjacent)}
	if len(m.neighbors) == 0 && len(m.config.Adjacent) > 0 {
		note.Unready = "none of its neighbors in the topology file has answered"
	}
	out.Tell(step.Everyone, note)
}
