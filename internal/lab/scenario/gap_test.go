package scenario

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// Retention cuts the log anywhere, and mostly between two stored checkpoints.
func TestAJoinerGetsAllThatItsNeighborsRetain(t *testing.T) {
	for _, replicas := range []int{1, 4} {
		for _, keep := range []int{0, 1, 2, 7, 33} {
			c := formed(t, Options{Members: 4}, replicas)
			for i := range 25 {
				for j := range 1 + i%4 {
					c.Order(c.Members[j], 1)
				}
				c.Run(30 * time.Millisecond)
			}
			send(t, c, c.Members[1], step.Ordered, 1, 10)
			settle(t, c, time.Minute)
			for _, m := range c.Members {
				c.Trim(m, keep)
			}
			first, second := c.Join(c.Members[0]), c.Join(c.Members[0])
			settle(t, c, time.Minute)
			for _, m := range c.Members[:4] {
				c.Trim(m, 0)
			}
			third := c.Join(first)
			if settle(t, c, time.Minute); len(third.Log()) < len(second.Log()) || keep > 0 && first.Log()[len(first.Log())-1].Lost > 0 {
				t.Errorf("%d replicas keep %d: the joiners have %d, %d and %d entries", replicas, keep, len(first.Log()), len(second.Log()), len(third.Log()))
			}
		}
	}
}

func TestSeveralJoinersPassAGapThatOneMemberAloneKnowsOf(t *testing.T) {
	c := formed(t, Options{Members: 2}, 1)
	founder, source := c.Members[0], c.Members[1]
	send(t, c, source, step.Reliable, 3, 10)
	settle(t, c, time.Minute)
	c.Trim(source, 1)
	c.Wipe(founder, nil)
	c.Join(source)
	c.Join(source)
	settle(t, c, 2*time.Minute)
}

func TestASourcesOrderHoldsAcrossAStreamThatIsGone(t *testing.T) {
	for seed := range uint64(5) {
		c := formed(t, Options{Sim: sim.Config{Seed: seed}, Members: 4}, 1)
		source, slow := c.Members[1], c.Members[2]
		send(t, c, source, step.Signed, 2, 10)
		settle(t, c, time.Minute)
		c.Partition([]*sim.Member{slow})
		for range 2 {
			source.Restart()
			send(t, c, source, step.Signed, 2, 10)
		}
		c.Run(20 * time.Second)
		for _, m := range []*sim.Member{c.Members[0], source, c.Members[3]} {
			c.Trim(m, 1)
		}
		// Only the member that was away retains the first stream, and it is slow to serve it.
		c.Heal()
		c.Run(20 * time.Second)
		first, until := slow.Log()[0].Stream, c.Now()+5*time.Second
		c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
			var frame broadcastpb.Frame
			return from != slow || p != step.Broadcast || c.Now() >= until || wire.Decode(data, &frame) && !bytes.Equal(frame.GetServed().GetStream(), first[:])
		}
		c.Join(source)
		c.Run(time.Minute)
		settle(t, c, time.Minute)
	}
}

func TestAPayloadThatRetentionRemovesMidwayBecomesAGap(t *testing.T) {
	c := formed(t, Options{Members: 4}, 1)
	source, late := c.Members[1], c.Members[3]
	c.Filter = func(_, to *sim.Member, p step.Proto, _ []byte) bool { return to != late || p != step.Transfer }
	send(t, c, source, step.Reliable, 1, 3*payload.ChunkBytes)
	send(t, c, source, step.Reliable, 1, 10)
	c.Run(5 * time.Second)
	for _, m := range c.Members[:3] {
		c.Trim(m, 1)
	}
	c.Filter = nil
	settle(t, c, 30*time.Second)
}

func gapsAt(m, source *sim.Member) (lost uint64) {
	for _, d := range m.Log() {
		if d.Source == source.ID {
			lost += d.Lost
		}
	}
	return lost
}

// The victim comes back. An honest member has trimmed, and the liar says so too. The keeper is a
// live neighbor that retains everything, but its list of streams comes 2 s after theirs.
func TestAGapWaitsForANewNeighborsList(t *testing.T) {
	c := formed(t, Options{Members: 4}, 4)
	source, keeper, victim, liar := c.Members[0], c.Members[1], c.Members[2], c.Members[3]
	c.Distrust(liar)
	victim.Crash()
	send(t, c, source, step.Reliable, 5, 10)
	c.Run(time.Minute)
	c.Trim(source, 0)
	liar.Disk().Trim(0)
	victim.Restart()
	until := c.Now() + 2*time.Second
	c.Filter = func(from, to *sim.Member, p step.Proto, _ []byte) bool {
		return from != keeper || to != victim || p != step.Broadcast || c.Now() >= until
	}
	if c.RunUntil(time.Minute, func() bool { return gapsAt(victim, source) > 0 }) {
		t.Errorf("a gap of %d batches after %v, although %s has trimmed %d", gapsAt(victim, source), c.Now()-until+2*time.Second, keeper.Name, keeper.Disk().Trimmed())
	}
}

// Nobody lies. Two members keep less than the third, whose link carries 1 MiB a second.
func TestAGapWaitsForABusyNeighbor(t *testing.T) {
	c := formed(t, Options{Members: 3}, 1)
	source, keeper := c.Members[1], c.Members[2]
	for range 4 {
		for _, m := range c.Members {
			send(t, c, m, step.Signed, 40, 60<<10)
			send(t, c, m, step.Reliable, 40, 60<<10)
			c.Run(2 * time.Second)
			m.Restart()
			c.Run(3 * time.Second)
		}
	}
	settle(t, c, time.Minute)
	c.Trim(c.Members[0], 0)
	c.Trim(source, 0)
	keeper.Bandwidth = 1 << 20
	joiner := c.Join(keeper)
	c.Run(3 * time.Minute)
	if lost := gapsAt(joiner, source) + gapsAt(joiner, c.Members[0]) + gapsAt(joiner, keeper); lost > 0 || len(joiner.Log()) != len(keeper.Log()) {
		t.Errorf("%d entries, with gaps for %d of the %d batches that %s retains", len(joiner.Log()), lost, len(keeper.Log()), keeper.Name)
	}
}

// All are up, nobody has trimmed, and no frame is lost. The liar, which is no replica, offers a
// batch that does not exist yet, and keeps that want waiting behind false ones until it is 30 s
// old. When the source sends the batch, the liar says that it is gone, ahead of the certificate.
func TestOneLiarCannotForceAGapWithAnOldOffer(t *testing.T) {
	for seed := range uint64(5) {
		c := formed(t, Options{Sim: sim.Config{Seed: seed}, Members: 5}, 4)
		source, victim, liar := c.Members[1], c.Members[2], c.Members[4]
		c.Distrust(liar)
		send(t, c, source, step.Reliable, 1, 10)
		c.Run(5 * time.Second)
		stream, asked := source.Log()[len(source.Log())-1].Stream, false
		c.Watch(func(m *sim.Member, p step.Proto, event step.Event, out *step.Output) {
			var frame broadcastpb.Frame
			if in, ok := event.(step.Frame); ok && m == liar && p == step.Broadcast && wire.Decode(in.Data, &frame) {
				if frame.Fetch != nil && in.From == victim.ID {
					asked, out.Sends = slices.Equal(frame.Fetch.Stream, stream[:]) || asked, nil
				}
				if claim := slot.Read(frame.Batch); asked && claim != nil && claim.Stream == stream {
					gone := &broadcastpb.Gone{First: claim.Seq + 1, Last: claim.Batch(nil)}
					out.Early.Send(victim.ID, wire.Encode(&broadcastpb.Frame{Served: &broadcastpb.Served{Stream: stream[:], Gone: gone}}))
				}
			}
		})
		have := &broadcastpb.Have{Heads: []*broadcastpb.Head{{Stream: stream[:], Seq: 2, Source: source.ID[:]}}}
		for i := range 34 {
			fake := step.Stream{5: byte(i)}
			have.Heads = append(have.Heads, &broadcastpb.Head{Stream: fake[:], Seq: 1, Source: source.ID[:]})
		}
		victim.Tell(step.Broadcast, step.Frame{From: liar.ID, Data: wire.Encode(&broadcastpb.Frame{Have: have})})
		if !c.RunUntil(time.Minute, func() bool { return asked }) {
			t.Fatal("the liar was not asked")
		}
		c.Run(time.Second)
		until := c.Now() + 100*time.Millisecond // the liar's word is the first to arrive
		c.Filter = func(from, to *sim.Member, p step.Proto, _ []byte) bool {
			return to != victim || from == liar || p != step.Broadcast || c.Now() >= until
		}
		send(t, c, source, step.Reliable, 1, 10)
		if err := c.Settle(time.Minute); err != nil {
			t.Errorf("seed %d: a gap of %d: %v", seed, gapsAt(victim, source), err)
		}
	}
}

// longFirstEpoch has more blocks in the founder's epoch than one answer to a fetch holds.
func longFirstEpoch(t *testing.T, members, replicas int) *Cluster {
	c := formed(t, Options{Members: members}, 1)
	send(t, c, c.Members[1], step.Ordered, 300, 10)
	addReplicas(t, c, 1, replicas)
	send(t, c, c.Members[1], step.Ordered, 3, 10)
	settle(t, c, time.Minute)
	return c
}

// One neighbor serves the founder's epoch, and another has trimmed part of it.
func TestOneNeighborSufficesForALongFirstEpoch(t *testing.T) {
	wantWholeLog := func(t *testing.T, c *Cluster, m *sim.Member) {
		c.Run(time.Minute)
		if lost := gapsAt(m, &sim.Member{}); lost > 0 || c.Status(m).Committed != 303 {
			t.Errorf("%s has a gap of %d:\n%s", m.Name, lost, c.Describe())
		}
	}
	t.Run("a joiner, and no liar", func(t *testing.T) {
		c := longFirstEpoch(t, 2, 2)
		c.Trim(c.Members[1], 200)
		wantWholeLog(t, c, c.Join(c.Members[0]))
	})
	t.Run("a wiped founder of three members, nothing trimmed, and a liar that serves nothing", func(t *testing.T) {
		c := longFirstEpoch(t, 3, 2)
		c.Distrust(c.Members[2])
		c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
			return from != c.Members[2] || p != step.PBFT || !isHistory(data)
		}
		c.Wipe(c.Members[0], nil)
		wantWholeLog(t, c, c.Members[0])
	})
	for _, lie := range []string{"serves nothing", "says gone"} {
		t.Run("a wiped replica of four, and a liar that "+lie, func(t *testing.T) {
			c := longFirstEpoch(t, 4, 4)
			wiped, liar := c.Members[2], c.Members[3]
			c.Distrust(liar)
			c.Trim(c.Members[1], 200)
			liar.Disk().Trim(200)
			c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
				var frame pbftpb.Frame
				return lie == "says gone" || from != liar || p != step.PBFT || wire.Decode(data, &frame) && frame.GetProgress() != nil
			}
			c.Wipe(wiped, nil)
			wantWholeLog(t, c, wiped)
		})
	}
}

// FuzzAncestry answers a joiner that waits for the headers of the founder's epoch.
func FuzzAncestry(f *testing.F) {
	// waiting returns such a joiner, and the true answer that has been kept from it.
	waiting := func(t testing.TB) (c *Cluster, joiner *sim.Member, answer []byte) {
		c = formed(t, Options{Members: 2}, 1)
		send(t, c, c.Members[0], step.Ordered, 3, 10)
		addReplicas(t, c, 1, 2)
		c.Run(time.Second)
		c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
			var frame pbftpb.Frame
			if p != step.PBFT || !wire.Decode(data, &frame) {
				return true
			}
			if frame.GetAncestry() != nil {
				answer = data
			}
			return frame.GetAncestry() == nil && (from != c.Members[1] || frame.GetHistory() == nil)
		}
		joiner = c.Join(c.Members[0])
		if !c.RunUntil(time.Minute, func() bool { return answer != nil }) {
			t.Fatal("the joiner asked for no headers")
		}
		return c, joiner, answer
	}
	_, _, answer := waiting(f)
	f.Add(answer)
	f.Fuzz(func(t *testing.T, data []byte) {
		c, joiner, _ := waiting(t)
		joiner.Tell(step.PBFT, step.Frame{From: c.Members[1].ID, Data: data})
		c.Run(time.Second)
		c.Filter = nil
		settle(t, c, time.Minute)
	})
}

// A member that has only ever skipped a stream's last batch must still be able to prove that it existed.
func TestAMemberThatRecordedAGapVouchesForIt(t *testing.T) {
	c := formed(t, Options{Members: 6}, 1)
	source, knowing, late := c.Members[1], c.Members[2], c.Members[5]
	send(t, c, source, step.Reliable, 1, 10)
	settle(t, c, time.Minute)
	c.Partition(c.Members[3:])
	send(t, c, source, step.Reliable, 1, 10)
	c.Run(time.Second)
	late.Crash()
	for _, m := range c.Members[:3] {
		c.Trim(m, 0)
	}
	c.Heal()
	c.Run(time.Minute)
	for _, m := range []*sim.Member{c.Members[0], source, knowing} {
		m.Crash()
	}
	late.Restart()
	if c.Run(time.Minute); gapsAt(late, source) != 1 {
		t.Errorf("its log is %+v", late.Log())
	}
}

// A member with no data reaches only a liar, which shows it no record but its own.
func TestALiarCannotPassTheClusterOffAsSmallToForceAGap(t *testing.T) {
	for name, start := range map[string]func(c *Cluster) *sim.Member{
		"a wiped founder": func(c *Cluster) *sim.Member { c.Members[0].LoseData(nil); return c.Members[0] },
		"a wiped member":  func(c *Cluster) *sim.Member { c.Members[2].LoseData(nil); return c.Members[2] },
		"a joiner":        func(c *Cluster) *sim.Member { return c.Join(c.Members[1]) },
	} {
		t.Run(name, func(t *testing.T) {
			c := formed(t, Options{Members: 5}, 4)
			liar := c.Members[4]
			send(t, c, c.Members[1], step.Ordered, 3, 10)
			settle(t, c, time.Minute)
			c.Distrust(liar)
			c.Trim(liar, 0)
			c.Partition([]*sim.Member{liar})
			c.Run(20 * time.Second) // its record now lists no link
			victim := start(c)
			victim.Crash()
			victim.Join(liar, c.Members[1])
			victim.Restart()
			c.Partition([]*sim.Member{liar, victim})
			c.Filter = func(from, _ *sim.Member, p step.Proto, data []byte) bool {
				var frame directorypb.Frame
				return from != liar || p != step.Directory || wire.Decode(data, &frame) && len(frame.Records) < 2
			}
			if c.Run(2 * time.Minute); len(victim.View.Members) != 2 || !slices.Contains(victim.Neighbors.IDs, liar.ID) {
				t.Fatalf("it knows %d members, and has the neighbors %v", len(victim.View.Members), victim.Neighbors.IDs)
			}
			c.Filter = nil
			c.Heal()
			settle(t, c, time.Minute)
		})
	}
}
