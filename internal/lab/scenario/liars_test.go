package scenario

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/votespb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

// formed returns a cluster on the whole stack, grown from its founder, whose liars are
// dormant until the test wakes them. Its history is checked when the test ends.
func formed(t testing.TB, options Options, replicas int) *Cluster {
	t.Helper()
	c := grown(t, options, replicas)
	t.Cleanup(func() { check(t, c) })
	return c
}

func check(t testing.TB, c *Cluster) {
	t.Helper()
	if err := c.Check(); err != nil {
		t.Error(err)
	}
}

func grown(t testing.TB, options Options, replicas int) *Cluster {
	t.Helper()
	options.Sim.Faults = max(options.Sim.Faults, member.Tolerated(replicas), 1)
	c := NewCluster(options)
	c.Coalition.Dormant = true
	c.Run(10 * time.Second)
	addReplicas(t, c, max(options.Sim.Replicas, 1), replicas)
	c.Run(2 * time.Second)
	return c
}

// addReplicas has the founder grow the replicas from have to want, in the members' order.
func addReplicas(t testing.TB, c *Cluster, have, want int) {
	t.Helper()
	for i := have; i < want; i++ {
		await(t, c, c.Members[0].Call(step.PBFT, pbft.AddReplica(c.Cluster, c.Authority, uint64(i-1), c.Members[i].ID)))
	}
}

func await(t testing.TB, c *Cluster, result *sim.Result) {
	t.Helper()
	if !c.RunUntil(time.Minute, func() bool { return result.Done }) || result.Err != nil {
		t.Fatalf("a call did not succeed (error: %v):\n%s", result.Err, c.Describe())
	}
}

func settle(t testing.TB, c *Cluster, limit time.Duration) {
	t.Helper()
	if err := c.Settle(limit); err != nil {
		t.Fatalf("%v\n%s", err, c.Describe())
	}
}

func rest(t testing.TB, c *Cluster) {
	t.Helper()
	if err := c.ComeToRest(2 * time.Minute); err != nil {
		t.Fatal(err)
	}
}

// send has m publish so many messages, one at a time.
func send(t testing.TB, c *Cluster, m *sim.Member, g step.Guarantee, count, size int) {
	t.Helper()
	for range count {
		await(t, c, c.Publish(m, g, size))
	}
}

// client commits one message at a time from m for a minute, with a pause after each. It
// returns how many committed, and the longest wait.
func client(c *Cluster, m *sim.Member, pause time.Duration) (commits int, longest time.Duration) {
	for end := c.Now() + time.Minute; c.Now() < end; c.Run(pause) {
		result := c.Order(m, 1)
		for !result.Done && c.Now() < end {
			c.Run(time.Millisecond)
		}
		if longest = max(longest, c.Now()-result.Called); result.Done && result.Err == nil {
			commits++
		}
	}
	return commits, longest
}

// besideLiars runs a client at a member that is no replica. The liars are the first
// primaries or, if not leading, the last replicas.
func besideLiars(t testing.TB, seed uint64, replicas int, mode misbehave.Mode, leading bool, pause time.Duration) (int, time.Duration) {
	liars := map[int]misbehave.Mode{}
	for i := 0; i < member.Tolerated(replicas) && mode != ""; i++ {
		if leading {
			liars[i] = mode
		} else {
			liars[replicas-1-i] = mode
		}
	}
	// Not every mode can lie dormant, so these replicas are there from the start.
	c := grown(t, Options{Sim: sim.Config{Seed: seed, Replicas: replicas}, Members: replicas + 1, Liars: liars}, replicas)
	defer check(t, c)
	c.Coalition.Dormant, c.Coalition.PayloadBytes, c.Coalition.FloodFrames = false, 4<<20, 64
	return client(c, c.Members[replicas], pause)
}

// The time is the simulator's, so the rates are the same on every machine.
func TestLiarsLeaveAThirdOfTheRateAndNoLongWait(t *testing.T) {
	const pause = 100 * time.Millisecond
	for _, replicas := range []int{4, 7} {
		free, _ := besideLiars(t, 1, replicas, "", false, pause)
		for _, mode := range []misbehave.Mode{misbehave.Stall, misbehave.Drip, misbehave.Inflate} {
			t.Run(fmt.Sprint(replicas, "/", mode), func(t *testing.T) {
				t.Parallel()
				commits, longest := besideLiars(t, 1, replicas, mode, mode != misbehave.Drip, pause)
				if 3*commits < free || longest > acceptLimit {
					t.Errorf("%d commits against %d without liars, and a wait of %v", commits, free, longest)
				}
			})
		}
	}
}

func TestTheSeededAdversaryLeavesAThirdOfTheRate(t *testing.T) {
	const pause = 100 * time.Millisecond
	free := map[int]int{}
	for i := range setting("PEERD_RUNS", 6) {
		seed := setting("PEERD_SEED", 0) + i
		replicas := 4 + 3*int(seed%6/5)
		if free[replicas] == 0 {
			free[replicas], _ = besideLiars(t, 0, replicas, "", false, pause)
		}
		if commits, longest := besideLiars(t, seed, replicas, misbehave.Random, seed%2 == 0, pause); 3*commits < free[replicas] || longest > acceptLimit {
			t.Fatalf("seed %d: %d commits against %d without liars, and a wait of %v", seed, commits, free[replicas], longest)
		}
	}
}

// BenchmarkLiars measures every strategy against a client that never pauses. The share
// is its commits beside f liars over those without, and both are of the worst run: with
// the liars leading or not, and for the seeded adversary over PEERD_RUNS seeds.
func BenchmarkLiars(b *testing.B) {
	for _, replicas := range []int{4, 7} {
		free, _ := besideLiars(b, 0, replicas, "", false, 0)
		for _, mode := range misbehave.Modes() {
			b.Run(fmt.Sprint(replicas, "/", mode), func(b *testing.B) {
				seeds, fewest, worst := uint64(1), free, time.Duration(0)
				if mode == misbehave.Random {
					seeds = setting("PEERD_RUNS", 10)
				}
				for i := range 2 * seeds {
					commits, longest := besideLiars(b, setting("PEERD_SEED", 0)+i/2, replicas, mode, i%2 == 0, 0)
					if fewest, worst = min(fewest, commits), max(worst, longest); 3*commits < free || longest > acceptLimit {
						b.Logf("seed %d, leading: %t: %d commits of %d, and a wait of %v", i/2, i%2 == 0, commits, free, longest)
					}
				}
				b.ReportMetric(float64(fewest)/float64(free), "share")
				b.ReportMetric(worst.Seconds(), "longest-s")
			})
		}
	}
}

// All the replicas are honest. Each of two other members drips its payload to one of them.
func TestMembersThatAreNoReplicasCannotStallTheLogWithSlowPayloads(t *testing.T) {
	c := formed(t, Options{Sim: sim.Config{Faults: 2}, Members: 6, Liars: map[int]misbehave.Mode{4: misbehave.Drip, 5: misbehave.Drip}}, 4)
	c.Coalition.Dormant, c.Coalition.PayloadBytes = false, 2<<20
	commits, longest := client(c, c.Members[1], 100*time.Millisecond)
	if large := c.Count("chunk_bytes_sent") >> 20; commits < 400 || longest > time.Second || large < 100 {
		t.Errorf("%d commits and a wait of %v, beside %d MiB of payloads", commits, longest, large)
	}
}

// Every block commits well within the timeout, so only the account of lateness shows it.
func TestAPrimaryThatIsAlwaysLateIsReplaced(t *testing.T) {
	c := formed(t, Options{Members: 5}, 4)
	free, _ := client(c, c.Members[4], 100*time.Millisecond)
	c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
		if from != c.Members[0] || routedIn(p, data).GetPrePrepare() == nil {
			return true
		}
		c.After(500*time.Millisecond, func() { to.Tell(p, step.Frame{From: from.ID, Data: data}) })
		return false
	}
	if commits, _ := client(c, c.Members[4], 100*time.Millisecond); 3*commits < 2*free || c.highestView != 1 {
		t.Errorf("%d commits against %d, in view %d", commits, free, c.highestView)
	}
}

func TestAPrimaryCannotInflateItsTimeout(t *testing.T) {
	c := formed(t, Options{Members: 5, Liars: map[int]misbehave.Mode{0: misbehave.Inflate}}, 4)
	c.Coalition.Dormant = false
	if _, longest := client(c, c.Members[4], time.Second); longest > 2500*time.Millisecond || c.Status(c.Members[4]).View != 1 {
		t.Errorf("the longest wait was %v:\n%s", longest, c.Describe())
	}
}

func TestAnHonestPrimaryStaysOnAnyNetwork(t *testing.T) {
	for _, delay := range []time.Duration{time.Millisecond, 20 * time.Millisecond, 150 * time.Millisecond} {
		for _, sync := range []time.Duration{time.Millisecond, 40 * time.Millisecond} {
			c := formed(t, Options{Sim: sim.Config{MinDelay: delay / 2, MaxDelay: delay, SyncDelay: sync}, Members: 5}, 4)
			for range 1500 {
				c.Order(c.Members[c.Rand.IntN(5)], 1)
				c.Run(20 * time.Millisecond)
			}
			if settle(t, c, time.Minute); c.highestView > 0 {
				t.Errorf("with a delay of %v and a sync of %v, the view is %d", delay, sync, c.highestView)
			}
		}
	}
}

func TestBlocksThatOnlyOpenAStreamFallUnderRetention(t *testing.T) {
	c := formed(t, Options{Members: 5, Liars: map[int]misbehave.Mode{4: misbehave.Reopen}}, 4)
	c.Coalition.Dormant = false
	replica := c.Members[1]
	var sizes []int
	for range 4 {
		c.Run(30 * time.Second)
		c.Trim(replica, 10)
		c.Run(4 * time.Second)
		sizes = append(sizes, replica.Disk().Size())
	}
	if height := c.Status(replica).Height; height < 1000 || sizes[3] > sizes[0]*5/4 {
		t.Errorf("after %d blocks, the disk has held %v bytes", height, sizes)
	}
}

// expel revokes a liar, and stops it.
func expel(t testing.TB, c *Cluster, liar *sim.Member) {
	await(t, c, c.Revoke(c.Members[0], liar))
	liar.Crash()
	c.Run(15 * time.Second)
}

// The sprayers have each honest member offer the others streams that they cannot take.
func TestALiarsStreamsDoNotCrowdOutRepair(t *testing.T) {
	c := formed(t, Options{Members: 5, Liars: map[int]misbehave.Mode{4: misbehave.Spray}}, 1)
	source, victim := c.Members[1], c.Members[2]
	loseOne := func() {
		c.Filter = func(_, to *sim.Member, p step.Proto, _ []byte) bool { return to != victim || p != step.Broadcast }
		send(t, c, source, step.Reliable, 1, 10)
		c.Run(100 * time.Millisecond)
		c.Filter = nil
		send(t, c, source, step.Reliable, 4, 10)
		settle(t, c, 30*time.Second)
	}
	c.Coalition.Dormant = false
	if c.Run(7 * time.Second); len(victim.Log()) < 2000 {
		t.Fatalf("the liar has opened only %d streams", len(victim.Log()))
	}
	loseOne()
	expel(t, c, c.Members[4])
	loseOne()
	rest(t, c)
}

func TestRevokedLiarsDoNotBlindAJoiner(t *testing.T) {
	c := formed(t, Options{Members: 4, Liars: map[int]misbehave.Mode{2: misbehave.Spray, 3: misbehave.Spray}}, 1)
	c.Coalition.Dormant = false
	c.Run(2 * time.Second)
	expel(t, c, c.Members[2])
	expel(t, c, c.Members[3])
	send(t, c, c.Members[1], step.Reliable, 5, 10)
	c.Join(c.Members[0])
	c.Run(5 * time.Second)
	send(t, c, c.Members[1], step.Reliable, 5, 10)
	settle(t, c, 10*time.Second)
	rest(t, c)
}

func TestAJoinerDoesNotFetchWhatItWouldRefuse(t *testing.T) {
	c := formed(t, Options{Members: 6}, 1)
	old := c.Members[5]
	for range 5 {
		send(t, c, old, step.Signed, 20, 30<<10)
		send(t, c, old, step.Reliable, 1, 10)
		old.Restart()
		c.Run(5 * time.Second)
	}
	expel(t, c, old)
	late, received := c.Join(c.Members[0]), 0
	c.Filter = func(_, to *sim.Member, p step.Proto, data []byte) bool {
		if to == late && p == step.Broadcast {
			received += len(data)
		}
		return true
	}
	if c.Run(3 * time.Minute); received > 32<<10 || len(late.Log()) != 5 {
		t.Errorf("the joiner received %d bytes for %d batches, and only the 5 reliable ones count", received, len(late.Log()))
	}
}

// A member remembers four runs of a sender's routed messages, and the liar floods routed messages of ten.
func TestRoutedMessagesOfManyRunsDoNotCircleForEver(t *testing.T) {
	c := formed(t, Options{Members: 6}, 1)
	liar, relayed := c.Members[5], 0
	c.Filter = func(_, _ *sim.Member, p step.Proto, _ []byte) bool {
		if p == step.Courier {
			relayed++
		}
		return true
	}
	var rounds []int
	for range 3 {
		for run := range uint64(10) {
			frame := &courierpb.Frame{Proto: uint32(step.Probe), Header: wire.Encode(&courierpb.Header{Source: liar.ID[:], Run: run})}
			courier.Sign(liar.Identity(), frame)
			c.Members[0].Tell(step.Courier, step.Frame{From: liar.ID, Data: wire.Encode(frame)})
		}
		c.Run(time.Second)
		rounds, relayed = append(rounds, relayed), 0
	}
	if rounds[0] == 0 || rounds[1]+rounds[2] > 0 {
		t.Errorf("the same routed messages came three times, and made %v frames", rounds)
	}
}

func TestPollsForAnInventedVoteDieOut(t *testing.T) {
	c := formed(t, Options{Members: 6}, 4)
	liar := c.Members[3]
	for i := range uint64(40) {
		c.Members[c.Rand.IntN(3)].Tell(step.Votes, inventedPoll(liar, 100+i%8, 0))
		c.Run(time.Duration(c.Rand.IntN(1000)) * time.Millisecond)
	}
	rest(t, c)
}

func TestAPollGoesOnlySoManyHops(t *testing.T) {
	for hops, passedOn := range map[uint32]bool{7: true, 8: false} {
		c := formed(t, Options{Members: 6}, 4)
		c.Run(time.Minute)
		polled := false
		c.Filter = func(_, _ *sim.Member, p step.Proto, data []byte) bool {
			var frame votespb.Frame
			polled = polled || p == step.Votes && wire.Decode(data, &frame) && slices.ContainsFunc(frame.Entries, (*votespb.Entry).GetPoll)
			return true
		}
		c.Members[0].Tell(step.Votes, inventedPoll(c.Members[3], 100, hops))
		if c.Run(10 * time.Second); polled != passedOn {
			t.Errorf("a poll that has come %d hops is passed on: %t", hops, polled)
		}
	}
}

// inventedPoll is the last of four replicas' poll about a block that does not exist.
func inventedPoll(liar *sim.Member, seq uint64, hops uint32) step.Frame {
	g := votes.Generation{Epoch: 3, Seq: seq, Phase: votes.Prepare}
	var frame votespb.Frame
	wire.Decode(votes.FrameOf(g, votes.Vote{Replica: 3, Signature: [64]byte(liar.Identity().Sign(votes.SignatureKind, g.Statement()))}), &frame)
	frame.Entries[0].Poll, frame.Entries[0].Hops = true, hops
	return step.Frame{From: liar.ID, Data: wire.Encode(&frame)}
}
