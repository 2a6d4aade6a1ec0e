package fixed

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

func FuzzFrame(f *testing.F) {
	config := Config{Adjacent: []string{"1"}, Heartbeat: time.Second, Suspect: 3 * time.Second}
	adjacent, other := member.ID{1}, member.ID{2}
	view := &step.View{Members: []step.Member{{ID: adjacent, Name: "node1"}, {ID: other, Name: "node2"}}}
	f.Add(New(config).beat)
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, data []byte) {
		m := New(config)
		for _, event := range []step.Event{
			step.Start{}, view, step.Frame{From: other, Data: data}, step.Frame{From: adjacent, Data: data},
			step.Frame{From: adjacent, Data: m.beat},
		} {
			m.Step(0, event, new(step.Output))
		}
		if !slices.Equal(m.neighbors, []member.ID{adjacent}) {
			t.Errorf("the neighbors are %v", m.neighbors)
		}
	})
}
