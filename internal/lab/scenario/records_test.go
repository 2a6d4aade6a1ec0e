package scenario

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/debruijnpb"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// lieInRecord has lie alter what a liar's directory is told to sign. The result signs again.
func lieInRecord(c *Cluster, liar *sim.Member, lie func(*step.Neighbors)) (again func()) {
	c.Distrust(liar)
	truth, earlier := liar.Neighbors, c.Meddle
	c.Meddle = func(m *sim.Member, p step.Proto, out *step.Output) {
		if earlier != nil {
			earlier(m, p, out)
		}
		for _, notes := range [][]step.Note{out.Early.Notes, out.Notes} {
			for i := range notes {
				if n, ok := notes[i].Event.(step.Neighbors); ok && m == liar {
					truth = n
					lie(&n)
					notes[i].Event = n
				}
			}
		}
	}
	again = func() {
		n := truth
		lie(&n)
		liar.Tell(step.Directory, n)
	}
	again()
	return again
}

// sendAs returns a function that has the liar's overlay send frames.
func sendAs(c *Cluster, liar *sim.Member) func(to *sim.Member, frames ...[]byte) {
	c.Distrust(liar)
	var pending []func(*step.Output)
	earlier := c.Meddle
	c.Meddle = func(m *sim.Member, p step.Proto, out *step.Output) {
		if earlier != nil {
			earlier(m, p, out)
		}
		if m == liar && p == step.Overlay {
			for _, f := range pending {
				f(out)
			}
			pending = nil
		}
	}
	return func(to *sim.Member, frames ...[]byte) {
		pending = append(pending, func(out *step.Output) {
			for _, f := range frames {
				out.Early.Send(to.ID, f)
			}
		})
		liar.Call(step.Overlay, step.Inspect{})
	}
}

func honestGroups(c *Cluster) map[string]int {
	groups := map[string]int{}
	for _, m := range c.Honest() {
		groups[m.Neighbors.Group]++
	}
	return groups
}

func honestMoves(c *Cluster) (n uint64) {
	for _, m := range c.Honest() {
		n += m.Counters["debruijn_moves"] + m.Counters["debruijn_splits"] + m.Counters["debruijn_merges"]
	}
	return n
}

func deBruijnOf(t *testing.T, members int) *Cluster {
	c := formed(t, Options{Sim: sim.Config{Seed: 1, Overlay: member.DeBruijn}, Members: members}, 1)
	c.Run(15 * time.Second)
	return c
}

// The liar goes from 0 to 1 and back by way of their parent, as a merge and a split would.
func TestALiarThatHopsByWayOfTheParentMovesNobodyForLong(t *testing.T) {
	for name, route := range map[string][]string{"directly": {"0", "0", "1", "1"}, "by the parent": {"", "0", "", "1"}} {
		t.Run(name, func(t *testing.T) {
			c := deBruijnOf(t, 10)
			group := c.Members[3].Neighbors.Group
			again := lieInRecord(c, c.Members[3], func(n *step.Neighbors) { n.Group = group })
			var moves []uint64
			for range 10 {
				before := honestMoves(c)
				for _, group = range slices.Repeat(route, 5) {
					again()
					c.Run(3 * time.Second)
				}
				moves = append(moves, honestMoves(c)-before)
			}
			if slices.Max(moves[5:]) > 0 {
				t.Errorf("honest members' moves in each minute: %v", moves)
			}
		})
	}
}

// The liar lists one link. It is live for that neighbor, and down for all others, and they
// must still draw one chart.
func TestALiarWithOneLinkLeavesAPrefixCode(t *testing.T) {
	c := deBruijnOf(t, 8)
	liar := c.Join(c.Members[0])
	var only []member.ID
	again := lieInRecord(c, liar, func(n *step.Neighbors) { n.IDs, n.Group, n.InGroup = only, "", true })
	c.Run(5 * time.Second)
	only = liar.Neighbors.Ring[:1]
	again()
	c.Run(5 * time.Minute)
	if err := overlaytest.CheckCode(slices.Sorted(maps.Keys(honestGroups(c)))); err != nil {
		t.Errorf("after 5 minutes: %v: %v", err, honestGroups(c))
	}
}

// The liar is a good neighbor to all but one member, which has every honest link there is.
func TestALiarThatShunsOneMemberLeavesItReady(t *testing.T) {
	for _, members := range []int{4, 6, 7, 8} {
		c := formed(t, Options{Members: members}, 1)
		liar, victim := c.Members[2], c.Members[3]
		c.Distrust(liar)
		c.Filter = func(from, to *sim.Member, _ step.Proto, _ []byte) bool { return from != liar || to != victim }
		c.Run(time.Minute)
		unready := 0
		for range 60 {
			if c.Run(time.Second); victim.Neighbors.Unready != "" {
				unready++
			}
		}
		if unready > 0 {
			t.Errorf("of %d members: unready for %d s of the second minute: %s", members, unready, victim.Neighbors.Unready)
		}
	}
}

// The victim has lost its data and reaches only the founder, which shows it only the
// records of the members in its mark.
func TestAWipedMemberThatReachesOnlyALiarIsNotReady(t *testing.T) {
	for _, overlay := range overlays {
		c := formed(t, Options{Sim: sim.Config{Overlay: overlay}, Members: 12}, 1)
		liar, victim := c.Members[0], c.Members[6]
		shown := slices.Collect(slices.Chunk(victim.Disk().Mark(step.Directory), len(member.ID{})))
		if !slices.ContainsFunc(shown, func(key []byte) bool { return member.ID(key) == liar.ID }) {
			t.Fatal("the founder is no acquaintance")
		}
		lieInRecord(c, liar, func(n *step.Neighbors) { n.IDs = []member.ID{victim.ID} })
		c.Run(5 * time.Second)
		earlier := c.Meddle
		c.Meddle = func(m *sim.Member, p step.Proto, out *step.Output) {
			earlier(m, p, out)
			for i, s := range out.Early.Sends {
				var frame directorypb.Frame
				if m == liar && p == step.Directory && wire.Decode(s.Data, &frame) {
					frame.Records = slices.DeleteFunc(frame.Records, func(signed *directorypb.SignedRecord) bool {
						var r directorypb.Record
						wire.Decode(signed.Record, &r)
						return !slices.ContainsFunc(shown, func(key []byte) bool { return string(key) == string(r.Id) })
					})
					out.Early.Sends[i].Data = wire.Encode(&frame)
				}
			}
		}
		c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
			var frame directorypb.Frame
			if to == victim && p == step.Directory && wire.Decode(data, &frame) {
				for _, signed := range frame.Records { // nor does it pass on gossip
					var r directorypb.Record
					wire.Decode(signed.Record, &r)
					if !slices.ContainsFunc(shown, func(key []byte) bool { return string(key) == string(r.Id) }) {
						return false
					}
				}
			}
			return from != victim && to != victim || from == liar || to == liar
		}
		c.Wipe(victim, nil)
		if c.Run(time.Minute); victim.Neighbors.Unready == "" {
			t.Errorf("%s: ready with %d neighbor, knowing %d of 12 members", overlay, len(victim.Neighbors.IDs), victim.View.Size())
		}
	}
}

func packetFrom(origin member.ID, point debruijn.Point, path int) []byte {
	return wire.Encode(&debruijnpb.Frame{Kind: &debruijnpb.Frame_Packet{Packet: &debruijnpb.Packet{
		Origin: &memberpb.Contact{Id: origin[:]}, Nonce: 1, Point: uint64(point), Path: uint32(path),
	}}})
}

// The liar sends lookups in the victim's name, so that the answers might use up honest
// members' allowances there.
func TestForgedLookupsCostNoHonestLink(t *testing.T) {
	c := deBruijnOf(t, 16)
	liar := c.Members[15]
	send := sendAs(c, liar)
	// Two honest mates of the victim that only the overlay links to it.
	var victim *sim.Member
	var mates []*sim.Member
	for _, victim = range c.Honest() {
		mates = slices.DeleteFunc(c.Honest(), func(m *sim.Member) bool {
			return m == victim || m.Neighbors.Group != victim.Neighbors.Group || slices.Contains(victim.Neighbors.Ring, m.ID) || !slices.Contains(victim.Neighbors.IDs, m.ID)
		})
		if len(mates) >= 2 {
			break
		}
	}
	mates = mates[:2]
	g := victim.Machine(step.Overlay).(*debruijn.Machine).Status().Group
	point := g.Prefix.Then(0)
	outside := slices.DeleteFunc(c.Honest(), func(m *sim.Member) bool { return g.Has(m.ID) })
	lost, down, before := 0, 0, honestMoves(c)
	for range 1500 {
		for i, mate := range mates {
			rank := slices.IndexFunc(g.Members, func(c step.Contact) bool { return c.ID == mate.ID })
			path := (rank + len(g.Members) - int(uint64(point)%uint64(len(g.Members)))) % len(g.Members)
			frames := slices.Repeat([][]byte{packetFrom(victim.ID, point, path)}, 36) // 1800 a second
			send(mate, frames...)
			send(outside[i], frames...)
		}
		c.Run(20 * time.Millisecond)
		for _, m := range c.Honest() {
			if slices.Contains(m.Neighbors.Lost, victim.ID) {
				lost++
			}
			if !m.View.Lookup(victim.ID).Live {
				down++
			}
		}
	}
	if lost+down > 0 {
		t.Errorf("in 1500 samples, honest members had lost %s %d times and showed it as down %d times; %d moves", victim.Name, lost, down, honestMoves(c)-before)
	}
}

// Each packet names an origin that is no member.
func TestForgedOriginsAreNotDialled(t *testing.T) {
	c := deBruijnOf(t, 5)
	liar, victim := c.Members[3], c.Members[4]
	send, dialled := sendAs(c, liar), map[member.ID]bool{}
	c.Watch(func(m *sim.Member, _ step.Proto, _ step.Event, out *step.Output) {
		for _, s := range slices.Concat(out.Early.Sends, out.Sends) {
			if m == victim && c.Member(s.To) == nil {
				dialled[s.To] = true
			}
		}
	})
	for i := range 5000 {
		send(victim, packetFrom(member.ID{1, byte(i), byte(i >> 8)}, 0, 0))
		c.Run(time.Millisecond)
	}
	if len(dialled) > 0 {
		t.Errorf("in 5 s it wrote to %d keys that belong to no member", len(dialled))
	}
}

// Only the source knows of the gap, so the others must wait until everybody is live and silent.
func TestALiarThatListsAMadeUpMemberDelaysNoGap(t *testing.T) {
	c := formed(t, Options{Members: 5}, 1)
	source := c.Members[1]
	lieInRecord(c, c.Members[4], func(n *step.Neighbors) { n.IDs = append(slices.Clip(n.IDs), member.ID{0xff, 0xff, 0xff}) })
	c.Filter = func(_, to *sim.Member, p step.Proto, _ []byte) bool { return p != step.Broadcast || to == c.Members[0] }
	send(t, c, source, step.Reliable, 1, 10)
	c.Run(time.Second)
	c.Trim(source, 0)
	c.Wipe(c.Members[0], nil)
	c.Filter = nil
	send(t, c, source, step.Reliable, 1, 10)
	settle(t, c, 2*time.Minute)
}
