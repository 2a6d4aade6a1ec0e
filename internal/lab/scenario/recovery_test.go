package scenario

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

func wantNoCommit(t *testing.T, c *Cluster, m *sim.Member) *sim.Result {
	t.Helper()
	result := c.Order(m, 1)
	if c.Run(2 * time.Minute); result.Done || !c.Status(m).Recovering {
		t.Fatalf("done: %t, with the error %v:\n%s", result.Done, result.Err, c.Describe())
	}
	return result
}

func TestAWipedFounderOrdersNothingAlone(t *testing.T) {
	for _, replicas := range []int{1, 2, 3, 4} {
		for _, restored := range []bool{false, true} {
			c := formed(t, Options{Members: 4}, 1)
			founder := c.Members[0]
			send(t, c, c.Members[1], step.Ordered, 1, 10)
			var backup *sim.Disk
			if restored {
				backup = founder.Disk().Backup()
			}
			addReplicas(t, c, 1, replicas)
			send(t, c, c.Members[1], step.Ordered, 3, 10)
			settle(t, c, time.Minute)
			// It has a newcomer for company, whose token is from the first day.
			newcomer := c.Add(c.build(4))
			newcomer.Join(founder)
			c.Partition([]*sim.Member{founder, newcomer})
			c.Wipe(founder, backup)
			reliable := c.Publish(founder, step.Reliable, 10)
			result := wantNoCommit(t, c, founder)
			if replicas > 1 && reliable.Done {
				t.Errorf("the founder certified a message alone, in place of %d replicas", replicas)
			}
			c.Heal()
			await(t, c, result)
			await(t, c, reliable)
			settle(t, c, time.Minute)
		}
	}
}

func TestTheOperatorCanSayThatAFounderIsAlone(t *testing.T) {
	for _, replicas := range []int{1, 2} {
		c := formed(t, Options{Members: 2}, replicas)
		founder := c.Members[0]
		if early := founder.Call(step.PBFT, pbft.Resume{}); !c.RunUntil(time.Second, func() bool { return errors.Is(early.Err, pbft.ErrNothingLost) }) {
			t.Errorf("with nothing lost: %v", early.Err)
		}
		send(t, c, founder, step.Ordered, 3, 10)
		c.Members[1].Crash()
		c.Distrust(founder) // the checks would hold its new log against the old one
		c.Wipe(founder, nil)
		reliable := c.Publish(founder, step.Reliable, 10)
		result := wantNoCommit(t, c, founder)
		await(t, c, founder.Call(step.PBFT, pbft.Resume{}))
		await(t, c, result)
		await(t, c, reliable)
		founder.Restart()
		if send(t, c, founder, step.Ordered, 1, 10); c.Status(founder).Committed != 2 {
			t.Errorf("%d replicas:\n%s", replicas, c.Describe())
		}
	}
}

// The last block reached one other member, which denies it. Were the founder to order
// another in its place, that member could stop all the others by showing the first.
func TestASoleReplicaGivesUpNoBlockOnItsNeighborsWord(t *testing.T) {
	c := formed(t, Options{Members: 4}, 1)
	founder, liar := c.Members[0], c.Members[3]
	send(t, c, c.Members[1], step.Ordered, 2, 10)
	settle(t, c, time.Minute)
	backup := liar.Disk().Backup()
	c.Distrust(liar)
	c.Distrust(founder) // the checks would miss the block that is lost
	c.Partition([]*sim.Member{founder, liar})
	send(t, c, liar, step.Ordered, 1, 10)
	c.Rewind(liar, backup)
	c.Wipe(founder, nil)
	c.Heal()
	result := wantNoCommit(t, c, founder)
	await(t, c, founder.Call(step.PBFT, pbft.Resume{}))
	await(t, c, result)
	settle(t, c, time.Minute)
}

// forked returns a cluster of four replicas, and its founder, which has been restored from
// a backup of its whole home and has ordered on alone. They are still apart.
func forked(t *testing.T, seed uint64, before int) (*Cluster, *sim.Member) {
	c := formed(t, Options{Sim: sim.Config{Seed: seed}, Members: 4}, 1)
	founder := c.Members[0]
	backup := founder.Disk().Backup()
	send(t, c, c.Members[1], step.Ordered, before, 10)
	addReplicas(t, c, 1, 4)
	send(t, c, c.Members[1], step.Ordered, 3, 10)
	c.Distrust(founder)
	c.Partition(c.Members[:1])
	c.Rewind(founder, backup)
	send(t, c, founder, step.Ordered, 2, 10)
	return c, founder
}

func conflictAt(m *sim.Member, c *Cluster, wait time.Duration) (found *step.Conflict) {
	c.Meddle = func(at *sim.Member, _ step.Proto, out *step.Output) {
		for _, note := range slices.Concat(out.Early.Notes, out.Notes) {
			if conflict, ok := note.Event.(step.Conflict); ok && at == m {
				found = &conflict
			}
		}
	}
	m.Restart() // the evidence must be on its disk
	c.Run(wait)
	return found
}

func TestAForkIsNamedAndStopsOnlyTheForkedSide(t *testing.T) {
	for before := range 4 { // the fork is longer than the first epoch, as long, or shorter
		c, founder := forked(t, 0, before)
		c.Heal()
		c.Run(30 * time.Second)
		own, other := conflictAt(founder, c, time.Second), conflictAt(c.Members[1], c, time.Second)
		if own == nil || !own.Halts || other == nil || other.Halts {
			t.Fatalf("the founder holds %+v, and another member %+v", own, other)
		}
		refused := c.Order(founder, 1)
		if send(t, c, c.Members[2], step.Ordered, 2, 10); !errors.Is(refused.Err, pbft.ErrConflict) {
			t.Errorf("the founder answered %v", refused.Err)
		}
	}
}

func TestAForkThatHasBeenMendedIsPastAfterARestart(t *testing.T) {
	c, founder := forked(t, 0, 1)
	c.Heal()
	c.Run(30 * time.Second)
	if conflict := conflictAt(c.Members[1], c, 30*time.Second); conflict == nil || conflict.Past {
		t.Errorf("beside the forked founder, the conflict is %+v", conflict)
	}
	c.Wipe(founder, nil)
	if conflict := conflictAt(c.Members[1], c, 30*time.Second); conflict == nil || !conflict.Past {
		t.Errorf("after the founder's wipe, the conflict is %+v", conflict)
	}
}

// The founder also lies about its place, so as to be asked first, and hears of no conflict.
// In every other run its blocks are at first the only ones to arrive, so the joiner weighs
// them against the headers that lead to its anchor.
func TestAJoinerDoesNotFollowAForkedFounder(t *testing.T) {
	for seed := range uint64(20) {
		c, founder := forked(t, seed, []int{0, 5, 140}[seed%3])
		onlyTheFork := seed%2 == 1
		c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
			var frame pbftpb.Frame
			if p != step.PBFT || !wire.Decode(data, &frame) || from == founder {
				return true
			}
			if to == founder {
				return frame.GetFetch() > 0
			}
			return !onlyTheFork || frame.GetHistory() == nil
		}
		boast := wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: &pbftpb.Progress{Epoch: 3, Height: 1000}}})
		c.Heal()
		c.Run(15 * time.Second)
		joiner := c.Join(c.Members[1])
		for range 2000 {
			joiner.Tell(step.PBFT, step.Frame{From: founder.ID, Data: boast})
			c.Run(5 * time.Millisecond)
		}
		onlyTheFork = false
		settle(t, c, time.Minute)
	}
}

// A block commits at one member alone, by the locks of two honest replicas and a liar's.
// One of the two then loses its data, and the other is cut off.
func TestAWipedReplicaKeepsItsLock(t *testing.T) {
	c := formed(t, Options{Members: 5}, 4)
	liar, wiped, away, ignorant, lucky := c.Members[0], c.Members[1], c.Members[2], c.Members[3], c.Members[4]
	backup := liar.Disk().Backup()
	c.Partition([]*sim.Member{ignorant})
	c.CommitOnlyAt(lucky)
	send(t, c, lucky, step.Ordered, 1, 10)
	c.Partition([]*sim.Member{away, lucky})
	c.Meddle = nil
	c.Rewind(liar, backup)
	c.Wipe(wiped, nil)
	result := c.Order(ignorant, 1)
	c.Run(time.Minute)
	c.Heal()
	await(t, c, result)
	settle(t, c, time.Minute)
}

func TestAWipedReplicaSignsNoRivalOfAReliableBatch(t *testing.T) {
	c := formed(t, Options{Members: 3}, 1)
	replica, honest, liar := c.Members[0], c.Members[1], c.Members[2]
	c.Distrust(liar)
	votes := 0
	c.Filter = func(_, to *sim.Member, p step.Proto, data []byte) bool {
		var frame courierpb.Frame
		var routed broadcastpb.Routed
		if to == liar && p == step.Courier && wire.Decode(data, &frame) && frame.Proto == uint32(step.Broadcast) && wire.Decode(frame.Data, &routed) && routed.Vote != nil {
			votes++
		}
		return true
	}
	send(t, c, honest, step.Reliable, 1, 10)
	for _, text := range []string{"one", "other"} {
		claim := slot.Sign(liar.Identity(), slot.Header{Guarantee: step.Reliable, Boot: 7, Seq: 1}, payload.Append(nil, payload.Message{Topic: text}))
		replica.Tell(step.Broadcast, step.Routed{From: liar.ID, Data: wire.Encode(&broadcastpb.Routed{Ask: claim.Batch(nil)})})
		c.Run(time.Second)
		c.Wipe(replica, nil)
		c.Run(15 * time.Second)
	}
	if send(t, c, honest, step.Reliable, 2, 10); votes != 1 {
		t.Errorf("the replica voted %d times for one place", votes)
	}
	settle(t, c, time.Minute)
}

func TestADamagedPayloadIsMended(t *testing.T) {
	c := formed(t, Options{Members: 3}, 1)
	send(t, c, c.Members[1], step.Signed, 1, 40*payload.ChunkBytes)
	settle(t, c, time.Minute)
	if !c.Members[2].FlipInPayload(func(step.Blob) bool { return true }) {
		t.Fatal("there is no payload to damage")
	}
	if rest(t, c); c.Members[2].Counters["payloads_mended"] != 1 {
		t.Errorf("the counters are %v", c.Members[2].Counters)
	}
}

func TestMembersWithTheSameMessagesHaveTheSameSummary(t *testing.T) {
	c := formed(t, Options{Members: 3}, 1)
	send(t, c, c.Members[0], step.Signed, 3, 10)
	settle(t, c, time.Minute)
	c.Members[1].Restart()
	c.Join(c.Members[0])
	c.Run(30 * time.Second)
	summaries := map[uint64]bool{}
	c.Filter = func(_, _ *sim.Member, p step.Proto, data []byte) bool {
		if frame := new(broadcastpb.Frame); p == step.Broadcast && wire.Decode(data, frame) && frame.GetHave().GetSummary() != 0 {
			summaries[frame.Have.GetSummary()] = true
		}
		return true
	}
	if c.Run(time.Minute); len(summaries) != 1 {
		t.Errorf("the summaries are %v", summaries)
	}
}
