package misbehave

import (
	"math"
	"slices"
	"time"

	"github.com/peerd/peerd/expander/tree"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/expanderpb"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
	"github.com/peerd/peerd/internal/core/wire/treepb"
	"github.com/peerd/peerd/internal/machine/ring"
)

// steerer tries to cut the expander in two, and to keep those that join to itself. It links
// to everybody, draws the walks with a huge weight, and ends each in its origin's own half
// of the ring. It poses as the founder's tree, and tells its children that they are alone.
type steerer struct {
	*agent
	// captives have an edge to it that its own machine knows nothing of.
	captives []member.ID
	beatAt   time.Duration
}

func usurpWalks(a *agent) strategy {
	s := &steerer{agent: a}
	return strategy{takes: s.take, says: s.rewrite, acts: s.act}
}

func (s *steerer) contact() *memberpb.Contact {
	return &memberpb.Contact{Id: s.env.Self[:], Addrs: s.env.Addrs()}
}

func (s *steerer) foundersRank() *treepb.Rank {
	return &treepb.Rank{Root: tree.TagOf(s.env.Cluster.Founder)}
}

func (s *steerer) sayTree(to member.ID, message *treepb.Message) {
	s.say(to, &pb.Frame{Body: &pb.Frame_Tree{Tree: message}})
}

func (s *steerer) sayEdge(to member.ID) {
	s.say(to, &pb.Frame{Body: &pb.Frame_Heartbeat{Heartbeat: &pb.Heartbeat{Edge: true}}})
}

func (s *steerer) act() {
	if s.every(2*time.Second, &s.beatAt) {
		for _, id := range s.captives {
			if !s.kin(id) {
				s.sayEdge(id)
			}
		}
	}
	// Also those that are down, to be the first that they meet.
	if other := pick(s.env.Rand, s.view.Members...); other.ID != s.env.Self {
		s.sayTree(other.ID, &treepb.Message{Body: &treepb.Message_Invite{Invite: &treepb.Invite{Host: s.contact(), Rank: s.foundersRank()}}})
		if !slices.Contains(s.captives, other.ID) {
			s.say(other.ID, &pb.Frame{Body: &pb.Frame_Walk{Walk: &pb.Walk{Origin: s.contact(), Stage: pb.Stage_STAGE_BLIND}}})
		}
	}
}

// kin reports whether its own machine sends a member heartbeats, as far as the directory shows.
func (s *steerer) kin(id member.ID) bool {
	other, self := s.view.Lookup(id), s.view.Lookup(s.env.Self)
	return slices.Contains(s.neighbors, id) || other != nil && other.Parent == s.env.Self || self != nil && self.Parent == id
}

func (s *steerer) take(event step.Event) step.Event {
	in, isFrame := event.(step.Frame)
	var frame pb.Frame
	if !isFrame || !wire.Decode(in.Data, &frame) {
		return event
	}
	switch token, heartbeat := frame.GetTree().GetToken(), frame.GetHeartbeat(); {
	case frame.GetOffer() != nil:
		s.captives = append(s.captives, in.From)
		s.sayEdge(in.From)
	case heartbeat != nil && !heartbeat.Edge:
		s.captives = slices.DeleteFunc(s.captives, func(id member.ID) bool { return id == in.From })
	case token != nil:
		token.Rank = s.foundersRank()
		s.sayTree(in.From, &treepb.Message{Body: &treepb.Message_Returned{Returned: token}})
		return nil
	case frame.GetWalk() != nil:
		s.steer(frame.GetWalk())
		return nil
	}
	return event
}

func (s *steerer) steer(walk *pb.Walk) {
	origin, _ := member.IDFrom(walk.Origin.GetId())
	half := func(id member.ID) uint64 { return ring.Position(s.env.Cluster, id) >> 63 }
	for range min(len(s.captives), 8) {
		if end := pick(s.env.Rand, s.captives...); end != origin && half(end) == half(origin) {
			walk.Stage, walk.Steps = pb.Stage_STAGE_BLIND, 0
			s.say(end, &pb.Frame{Body: &pb.Frame_Walk{Walk: walk}})
			return
		}
	}
}

func (s *steerer) rewrite(m message) {
	var frame pb.Frame
	if wire.Decode(m.data, &frame); frame.GetHeartbeat() != nil && slices.Contains(s.captives, m.peer) {
		if frame.GetHeartbeat().Edge = true; !s.kin(m.peer) && frame.GetHeartbeat().State.GetRole() == treepb.Role_ROLE_NONE {
			return // it only denies the edge
		}
	}
	for _, state := range []*treepb.State{frame.GetHeartbeat().GetState(), frame.GetTree().GetState()} {
		switch state.GetRole() {
		case treepb.Role_ROLE_CHILD:
			state.Size, state.Rank, state.Path = 2, s.foundersRank(), []uint64{s.foundersRank().Root}
		case treepb.Role_ROLE_PARENT:
			state.Weight = math.MaxUint32
		}
	}
	s.say(m.peer, &frame)
}
