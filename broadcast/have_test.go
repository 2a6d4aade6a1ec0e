package broadcast_test

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/lab/scenario"
	"github.com/peerd/peerd/internal/lab/sim"
)

func TestNewsReachesTheNeighborsInTurnAndTheSourceAtOnce(t *testing.T) {
	const n, degree = 16, 10
	links := regular(n, degree)
	type link struct{ from, to member.ID }
	told := map[link]int{}
	observe := func(m *sim.Member, proto step.Proto, event step.Event, out *step.Output) {
		// Heads that answer a frame follow from a summary.
		if _, tick := event.(step.Tick); !tick || proto != step.Broadcast {
			return
		}
		for _, send := range out.Sends {
			var frame broadcastpb.Frame
			if wire.Decode(send.Data, &frame) && len(frame.GetHave().GetHeads()) > 0 {
				told[link{m.ID, send.To}]++
			}
		}
	}
	c := start(scenario.Options{Sim: sim.Config{Faults: 1}, Links: links})
	c.Watch(observe)
	source := c.Members[0]
	c.Publish(source, step.Signed, 10)
	c.Run(1500 * time.Millisecond)
	for _, i := range links[0] {
		if told[link{c.Members[i].ID, source.ID}] == 0 {
			t.Errorf("the source has not heard from its neighbor %d", i)
		}
	}
	if len(told) > 3*n {
		t.Errorf("the first round took %d frames", len(told))
	}
	c.Run(4 * time.Second)
	if len(told) != n*degree {
		t.Errorf("%d of %d links carried the news", len(told), n*degree)
	}
	c.Run(time.Minute)
	for _, times := range told {
		if times != 1 {
			t.Fatalf("a link carried the news %d times", times)
		}
	}
}
