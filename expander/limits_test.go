package expander

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/expander/tree"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
	"github.com/peerd/peerd/internal/core/wire/treepb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// lie lets edit rewrite every frame that liar sends.
func (c *cluster) lie(liar *sim.Member, edit func(*expanderpb.Frame)) {
	c.liars[liar.ID] = true
	c.Observe = func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		if m != liar {
			return
		}
		for i, send := range out.Sends {
			var frame expanderpb.Frame
			wire.Decode(send.Data, &frame)
			edit(&frame)
			out.Sends[i].Data = wire.Encode(&frame)
		}
	}
}

// stateIn returns the frame's tree state, or a spare one.
func stateIn(frame *expanderpb.Frame) *treepb.State {
	if state := frame.GetHeartbeat().GetState(); state != nil {
		return state
	}
	if state := frame.GetTree().GetState(); state != nil {
		return state
	}
	return &treepb.State{}
}

// framesIn counts the frames that honest members send while d passes.
func (c *cluster) framesIn(d time.Duration) (frames int) {
	c.Filter = func(from, _ *sim.Member, _ step.Proto, _ []byte) bool {
		if !c.liars[from.ID] {
			frames++
		}
		return true
	}
	c.Run(d)
	c.Filter = nil
	return frames
}

func TestAnExpanderFormsBesideALiarThatDrawsAndSwallowsTheWalks(t *testing.T) {
	seeds(t, 5, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed).grow(2)
		c.lie(c.Members[1], func(frame *expanderpb.Frame) {
			stateIn(frame).Weight = math.MaxUint32
			if frame.GetWalk() != nil || frame.GetTree().GetJoin().GetHops() > 0 || stateIn(frame).Welcome != 0 {
				frame.Body = nil
			}
		})
		c.Run(time.Second)
		c.grow(30)
		t.Log("settled in", c.await(time.Minute, func() error { return c.expands(c.honest()) }))
		if size := c.machines[c.Members[0].ID].tree.Size(); size != tree.MaxSize {
			t.Errorf("the root counts %d members", size)
		}
	})
}

func TestALyingParentCannotKeepANewcomerToItself(t *testing.T) {
	seeds(t, 3, func(t *testing.T, seed uint64) {
		c := newCluster(t, seed).grow(16)
		c.Run(5 * time.Second)
		liar := c.Members[slices.IndexFunc(c.Members, func(m *sim.Member) bool { return c.machines[m.ID].tree.Weight() == 1 })]
		c.lie(liar, func(frame *expanderpb.Frame) {
			stateIn(frame).Size = 2
			if frame.GetWalk() != nil {
				frame.Body = nil
			}
		})
		newcomer := c.add()
		newcomer.Tell(step.Overlay, step.Found{Peer: liar.ID})
		c.Run(5 * time.Second)
		if newcomer.Neighbors.Parent != liar.ID || len(newcomer.Neighbors.IDs) > 1 {
			t.Fatalf("the newcomer was not caught: %+v", newcomer.Neighbors)
		}
		newcomer.Discover(time.Second, func() *sim.Member { return c.shuffled()[0] })
		if !c.RunUntil(time.Minute, c.machines[newcomer.ID].isExpanderNode) {
			t.Errorf("the newcomer has %d neighbors", len(newcomer.Neighbors.IDs))
		}
	})
}

func TestAWaveringWeightStirsLittle(t *testing.T) {
	c := newCluster(t, 0).grow(32)
	c.Run(10 * time.Second)
	idle := c.framesIn(time.Minute)
	liar := c.Members[20]
	c.lie(liar, func(frame *expanderpb.Frame) { stateIn(frame).Weight = 1 << c.Rand.IntN(20) })
	var waver func()
	waver = func() {
		state := &treepb.State{Rank: &treepb.Rank{}, Role: treepb.Role_ROLE_PARENT, Weight: 1 << c.Rand.IntN(20)}
		c.Member(liar.Neighbors.Parent).Tell(step.Overlay, step.Frame{From: liar.ID, Data: treeFrame(&treepb.Message{Body: &treepb.Message_State{State: state}})})
		c.After(10*time.Millisecond, waver)
	}
	waver()
	if frames := c.framesIn(time.Minute); frames > 3*idle {
		t.Errorf("%d frames, against %d when idle", frames, idle)
	}
	c.await(5*time.Second, func() error { return c.expands(c.honest()) })
}

func treeFrame(message *treepb.Message) []byte {
	return wire.Encode(&expanderpb.Frame{Body: &expanderpb.Frame_Tree{Tree: message}})
}

func TestAFalseRootMovesNobody(t *testing.T) {
	c := newCluster(t, 0).grow(17)
	c.Members[0].Crash()
	c.await(20*time.Second, c.settled)
	root := c.Members[slices.IndexFunc(c.Members, func(m *sim.Member) bool { return m.Up() && m.Neighbors.Parent.IsZero() })]
	// The liar heads a tree of its own, and passes it off as the founder's.
	liar, rank := c.add(), &treepb.Rank{Root: tree.TagOf(c.Cluster.Founder)}
	c.liars[liar.ID] = true
	if liar.ID.Compare(root.ID) < 0 {
		t.Fatal("the liar's own key outranks the root's")
	}
	tokens := 0
	c.Observe = func(m *sim.Member, _ step.Proto, event step.Event, out *step.Output) {
		var frame expanderpb.Frame
		if got, ok := event.(step.Frame); ok && m == liar && wire.Decode(got.Data, &frame) && frame.GetTree().GetToken() != nil {
			tokens++
			token := frame.GetTree().GetToken()
			token.Rank = rank
			out.Send(got.From, treeFrame(&treepb.Message{Body: &treepb.Message_Returned{Returned: token}}))
		}
	}
	invite := &treepb.Invite{Host: &memberpb.Contact{Id: liar.ID[:]}, Rank: rank}
	for range 100 {
		for _, m := range c.honest() {
			m.Tell(step.Overlay, step.Frame{From: liar.ID, Data: treeFrame(&treepb.Message{Body: &treepb.Message_Invite{Invite: invite}})})
		}
		c.Run(50 * time.Millisecond)
		if !root.Neighbors.Parent.IsZero() {
			t.Fatal("the root joined the liar")
		}
	}
	if tokens == 0 || tokens > 50 {
		t.Errorf("1,600 invitations made the root send %d tokens", tokens)
	}
}

func TestWalksAreCutToLength(t *testing.T) {
	c := irregular(t, 0)
	from := c.machines[c.Members[0].ID].edges[0].peer
	origin := &memberpb.Contact{Id: from[:]}
	for name, test := range map[string]struct {
		walk *expanderpb.Walk
		most int
	}{
		"endless MD-walk":    {&expanderpb.Walk{Origin: origin, Stage: expanderpb.Stage_STAGE_MD, Steps: math.MaxUint32}, int(mdSteps(32)) + 1},
		"endless blind walk": {&expanderpb.Walk{Origin: origin, Stage: expanderpb.Stage_STAGE_BLIND, Steps: math.MaxUint32}, maxBlindSteps + 1},
		"too many hops":      {&expanderpb.Walk{Origin: origin, Stage: expanderpb.Stage_STAGE_MD, Steps: 20, Hops: math.MaxUint32}, 0},
		"too many addresses": {&expanderpb.Walk{Origin: &memberpb.Contact{Id: from[:], Addrs: make([]string, 9)}, Stage: expanderpb.Stage_STAGE_MD, Steps: 20}, 0},
	} {
		c.Members[0].Tell(step.Overlay, step.Frame{From: from, Data: walkFrame(test.walk)})
		if frames := c.framesIn(time.Second); frames > test.most || frames == 0 && test.most > 0 {
			t.Errorf("%s: %d frames, and the limit is %d", name, frames, test.most)
		}
	}
}

func TestAnEdgeThatNobodyAskedForIsRefused(t *testing.T) {
	c := newCluster(t, 0).grow(16)
	c.Run(10 * time.Second)
	m, liar := c.Members[3], c.add()
	before := m.Neighbors.IDs
	for _, frame := range []*expanderpb.Frame{
		{Body: &expanderpb.Frame_Offer{Offer: &expanderpb.Offer{Nonce: 1}}},
		{Body: &expanderpb.Frame_Heartbeat{Heartbeat: &expanderpb.Heartbeat{Edge: true}}},
	} {
		m.Tell(step.Overlay, step.Frame{From: liar.ID, Data: wire.Encode(frame)})
		c.Run(0)
		if !slices.Equal(before, m.Neighbors.IDs) {
			t.Errorf("%v changed the neighbors", frame)
		}
	}
}

func TestAFloodOfForgedWalksIsThrottled(t *testing.T) {
	c := newCluster(t, 0).grow(16)
	c.Run(10 * time.Second)
	m := c.machines[c.Members[3].ID]
	before := m.neighbors()
	var out step.Output
	for i := range 5000 {
		origin := member.ID{1, byte(i), byte(i >> 8)}
		walk := &expanderpb.Walk{Origin: &memberpb.Contact{Id: origin[:]}, Stage: expanderpb.Stage_STAGE_MD}
		m.Step(c.Now(), step.Frame{From: before[0], Data: walkFrame(walk)}, &out)
	}
	if len(out.Contacts) != offerRate.Burst || !slices.Equal(before, m.neighbors()) {
		t.Errorf("%d dials, and neighbors went from %v to %v", len(out.Contacts), before, m.neighbors())
	}
}

func TestAPeerCannotLinkAndUnlinkAtWill(t *testing.T) {
	c := newCluster(t, 0).grow(16)
	c.Run(10 * time.Second)
	m, liar := c.machines[c.Members[3].ID], member.ID{1}
	walk := &expanderpb.Walk{Origin: &memberpb.Contact{Id: liar[:]}, Stage: expanderpb.Stage_STAGE_BLIND}
	var out step.Output
	for range 100 {
		m.Step(c.Now(), step.Frame{From: m.tree.Parent(), Data: walkFrame(walk)}, &out)
		for _, edge := range []bool{true, false} {
			frame := &expanderpb.Frame{Body: &expanderpb.Frame_Heartbeat{Heartbeat: &expanderpb.Heartbeat{Edge: edge}}}
			m.Step(c.Now(), step.Frame{From: liar, Data: wire.Encode(frame)}, &out)
		}
	}
	if len(out.Notes) != 2*edgeRate.Burst {
		t.Errorf("the neighbors changed %d times", len(out.Notes))
	}
}

// FuzzFrame gives a frame to a root, an inner member and an orphan, from every
// other member, and lets the cluster carry on.
func FuzzFrame(f *testing.F) {
	const n = 7
	corpus := newCluster(f, 0)
	corpus.config.Degree, corpus.config.Epsilon = 3, 1
	kinds := map[[2]int]bool{}
	corpus.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool {
		if kind := [2]int{int(data[0]), len(data) / 4}; !kinds[kind] {
			kinds[kind] = true
			f.Add(data)
		}
		return true
	}
	corpus.grow(n).Run(3 * time.Second)

	f.Fuzz(func(t *testing.T, data []byte) {
		c := newCluster(t, 0)
		c.config = corpus.config
		c.grow(n).Run(300 * time.Millisecond)
		c.Members[2].Tell(step.Overlay, step.LinkDown{Peer: c.Members[2].Neighbors.Parent})
		for _, m := range c.Members[:3] {
			for _, from := range c.Members {
				m.Tell(step.Overlay, step.Frame{From: from.ID, Data: data})
			}
		}
		c.Run(time.Second)
		for id, m := range c.machines {
			if s := m.Status(); len(s.Neighbors) > c.config.MaxDegree() || len(s.Children) > c.config.MaxChildren ||
				s.Depth > tree.MaxDepth || s.TreeSize > tree.MaxSize || slices.Contains(m.links(), id) {
				t.Errorf("out of bounds: %+v", s)
			}
		}
	})
}
