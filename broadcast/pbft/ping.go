package pbft

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// A member that waits for a commit pings the replicas every pingEvery, and less
	// often if they are many.
	pingEvery      = time.Second
	pingPerReplica = 50 * time.Millisecond
)

// roundTrips finds out how long a commit should take.
//
// To time the commits themselves would let the primary set its own deadline, by being
// a little slower each time. A commit is two round trips and two writes at a quorum of
// replicas, so those are timed instead. A liar can spoil only its own figure, and the
// honest replicas make a quorum without it.
type roundTrips struct {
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

func pingRouted(pb *pbftpb.Ping) *pbftpb.Routed {
	return &pbftpb.Routed{Kind: &pbftpb.Routed_Ping{Ping: pb}}
}

func (m *Machine) pingReplicas() {
	if t := &m.trips; m.now >= t.pingAt {
		t.pingAt = m.now + max(pingEvery, pingPerReplica*time.Duration(len(m.replicas())))
		m.sendRouted(&m.out.Early, pingRouted(&pbftpb.Ping{Boot: m.env.Boot, Sent: uint64(m.now)}), m.replicas()...)
	}
}

func (m *Machine) onPing(from member.ID, pb *pbftpb.Ping) {
	t := &m.trips
	if !pb.GetAnswer() {
		if m.isReplica() && m.now >= t.answerAt[from] {
			t.answerAt[from] = m.now + pingEvery/4
			m.sendRouted(&m.out.Early, pingRouted(&pbftpb.Ping{Boot: pb.GetBoot(), Sent: pb.GetSent(), Answer: true, Sync: uint64(t.sync)}), from)
		}
		return
	}
	if pb.Boot != m.env.Boot || pb.Sent > uint64(m.now) || !slices.Contains(m.replicas(), from) {
		return
	}
	maps.DeleteFunc(t.byReplica, func(id member.ID, _ time.Duration) bool { return !slices.Contains(m.replicas(), id) })
	t.byReplica[from] = average(t.byReplica[from], m.now-time.Duration(pb.Sent)+time.Duration(min(pb.Sync, uint64(maxLatency))))
	samples := slices.Collect(maps.Values(t.byReplica))
	if m.isReplica() {
		samples = append(samples, t.sync)
	}
	if slices.Sort(samples); len(samples) >= m.quorum() {
		t.commit = 2 * samples[m.quorum()-1]
		m.wake(m.now)
	}
}
