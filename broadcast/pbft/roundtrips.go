package pbft

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// A member that waits for a commit pings the replicas every pingEvery, and less
	// often if they are many.
	pingEvery      = time.Second
	pingPerReplica = 50 * time.Millisecond
	// maxLatency caps a sample, so that an outage does not pass for slowness.
	maxLatency = 2 * time.Second

	// No request is late before minAllowance, which covers a busy processor. It also gets
	// the time that its bytes take to reach every replica at slowLink bytes a second.
	minAllowance = 12 * time.Millisecond
	slowLink     = 1 << 20
)

// roundTrips finds out how long a commit should take.
//
// To time the commits themselves would let the primary set its own deadline, by being
// a little slower each time. A commit is two round trips and two writes at a quorum of
// replicas, so those are timed instead. A liar can spoil only its own figure, and the
// honest replicas make a quorum without it.
type roundTrips struct {
	*chain.Context
	// byReplica holds a round trip to each replica, plus one write there.
	byReplica map[member.ID]time.Duration
	// sync is how long this member's writes take.
	sync time.Duration
	// commit is the result, or zero while too few replicas have answered.
	commit time.Duration
	pingAt time.Duration
	// answerAt is when each member's next ping may be answered. Answers count against
	// this replica's own share at the relays.
	answerAt map[member.ID]time.Duration
}

// average moves a running figure toward a new sample.
func average(old, sample time.Duration) time.Duration { return (cmp.Or(old, sample) + sample) / 2 }

// synced notes how long one of this member's writes took.
func (t *roundTrips) synced(took time.Duration) { t.sync = average(t.sync, min(took, maxLatency)) }

// allowance is how long a request should take to commit, apart from its bytes.
func (t *roundTrips) allowance() time.Duration { return max(minAllowance, t.commit*9/8) }

func (t *roundTrips) timeToSend(bytes int) time.Duration {
	return time.Duration(bytes*len(t.Replicas())) * time.Second / slowLink
}

func pingRouted(pb *pbftpb.Ping) *pbftpb.Routed {
	return &pbftpb.Routed{Kind: &pbftpb.Routed_Ping{Ping: pb}}
}

func (t *roundTrips) pingReplicas() {
	if t.Now >= t.pingAt {
		t.pingAt = t.Now + max(pingEvery, pingPerReplica*time.Duration(len(t.Replicas())))
		t.SendTo(&t.Out.Early, pingRouted(&pbftpb.Ping{Boot: t.Env.Boot, Sent: uint64(t.Now)}), t.Replicas()...)
	}
}

func (t *roundTrips) onPing(from member.ID, pb *pbftpb.Ping) {
	if !pb.GetAnswer() {
		if t.IsReplica() && t.Now >= t.answerAt[from] {
			t.answerAt[from] = t.Now + pingEvery/4
			t.SendTo(&t.Out.Early, pingRouted(&pbftpb.Ping{Boot: pb.GetBoot(), Sent: pb.GetSent(), Answer: true, Sync: uint64(t.sync)}), from)
		}
		return
	}
	if pb.Boot != t.Env.Boot || pb.Sent > uint64(t.Now) || !slices.Contains(t.Replicas(), from) {
		return
	}
	maps.DeleteFunc(t.byReplica, func(id member.ID, _ time.Duration) bool { return !slices.Contains(t.Replicas(), id) })
	t.byReplica[from] = average(t.byReplica[from], t.Now-time.Duration(pb.Sent)+time.Duration(min(pb.Sync, uint64(maxLatency))))
	samples := slices.Collect(maps.Values(t.byReplica))
	if t.IsReplica() {
		samples = append(samples, t.sync)
	}
	if slices.Sort(samples); len(samples) >= t.Quorum() {
		t.commit = 2 * samples[t.Quorum()-1]
		t.Wake()
	}
}
