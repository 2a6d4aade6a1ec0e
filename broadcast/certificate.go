package broadcast

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/blob"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

const (
	kindVote = "batch vote"
	kindSeal = "batch seal"

	voteBytes = 1 + member.SignatureSize

	// reopenEvery keeps a lying replica from using up the streams that members remember.
	reopenEvery = 10 * time.Second
)

// askAgainAfter spaces a source's requests for the votes that it lacks.
var askAgainAfter = timer.Backoff{First: 400 * time.Millisecond, Max: 3200 * time.Millisecond}

// ballot gathers the replicas' votes on one of this member's reliable batches.
type ballot struct {
	entry *entry
	calls batch.Batch
	votes [member.MaxReplicas][]byte
	count int
	ask   timer.Retry
}

func (m *Machine) replicasOf(epoch uint64) []member.ID {
	if epoch >= uint64(len(m.replicas.Sets)) {
		return nil
	}
	return m.replicas.Sets[epoch]
}

func (m *Machine) readRouted(now time.Duration, in step.Routed, out *step.Output) {
	var routed broadcastpb.Routed
	switch {
	case !wire.Decode(in.Data, &routed):
	case routed.Ask != nil:
		m.takeAsk(now, in.From, routed.Ask, out)
	case routed.Retired > 0:
		o := m.sendQueue(step.Reliable)
		o.disowned = o.disowned || routed.Retired > o.next.Boot && slices.Contains(m.replicasOf(o.next.Epoch), in.From)
	default:
		m.takeVote(now, in.From, &routed, out)
	}
}

func (m *Machine) takeVote(now time.Duration, from member.ID, routed *broadcastpb.Routed, out *step.Output) {
	o := m.sendQueue(step.Reliable)
	replicas := m.replicasOf(o.next.Epoch)
	replica := slices.Index(replicas, from)
	i := slices.IndexFunc(o.uncertified, func(b *ballot) bool { return b.entry.header.Seq == routed.Seq })
	if replica < 0 || i < 0 {
		return
	}
	b, quorum := o.uncertified[i], member.Quorum(len(replicas))
	if b.votes[replica] != nil || b.count >= quorum || !m.env.Cluster.Verify(from, kindVote, b.entry.header.Digest[:], routed.Vote) {
		return
	}
	b.votes[replica], b.count = routed.Vote, b.count+1
	for len(o.uncertified) > 0 && o.uncertified[0].count >= quorum {
		m.seal(now, o.uncertified[0], out)
		o.uncertified = slices.Delete(o.uncertified, 0, 1)
	}
	o.wake(now)
}

// seal turns a quorum of votes into a certificate. Only the source can, and it
// stores the batch before the certificate leaves. So it knows, also after a crash
// or a change of replicas, that nobody will deliver a batch that it has not.
func (m *Machine) seal(now time.Duration, b *ballot, out *step.Output) {
	e := b.entry
	e.certificate = &broadcastpb.Certificate{}
	for replica, vote := range b.votes {
		if vote != nil {
			e.certificate.Votes = append(append(e.certificate.Votes, byte(replica)), vote...)
		}
	}
	Seal(m.env.Identity, e.header, e.certificate)
	m.accept(now, e, b.calls, out)
	m.spreadCertificate(now, &out.Effects, e, e.certificate, arrival{}, out)
}

// Seal adds the source's signature to the votes on its header.
func Seal(source *member.Identity, c *slot.SignedHeader, certificate *broadcastpb.Certificate) {
	certificate.Seal = source.Sign(kindSeal, slices.Concat(c.Digest[:], certificate.Votes))
}

func (m *Machine) spreadCertificate(now time.Duration, effects *step.Effects, e *entry, certificate *broadcastpb.Certificate, in arrival, out *step.Output) {
	batch := e.header.Batch(nil)
	batch.Certificate = certificate
	out.Count("certificate_frames_sent", m.router.Spread(now, effects, e.route(in, batch), &e.certificateMark))
}

func (m *Machine) takeCertificate(now time.Duration, e *entry, in arrival, out *step.Output) {
	if e.header.Guarantee != step.Reliable {
		return
	}
	certificate := e.certificate
	if certificate == nil {
		if certificate = in.batch.Certificate; !m.sealed(e.header, certificate) {
			m.reject(now, in.from, out)
			return
		}
	}
	// The seal is enough to pass it on: this member may not know the epoch yet.
	if !in.fetched {
		m.spreadCertificate(now, &out.Early, e, certificate, in, out)
	}
	if e.certificate == nil && m.quorate(e.header, certificate) {
		e.certificate = certificate
	}
}

// certifies reports whether certificate, which may be nil, lets c be delivered.
func (m *Machine) certifies(c *slot.SignedHeader, certificate *broadcastpb.Certificate) bool {
	return c.Guarantee == step.Reliable && certificate != nil && m.sealed(c, certificate) && m.quorate(c, certificate)
}

func (m *Machine) sealed(c *slot.SignedHeader, certificate *broadcastpb.Certificate) bool {
	return len(certificate.Votes) <= member.MaxReplicas*voteBytes &&
		m.env.Cluster.Verify(c.Source, kindSeal, slices.Concat(c.Digest[:], certificate.Votes), certificate.Seal)
}

// quorate reports whether exactly a quorum of the stream's replicas signed c.
func (m *Machine) quorate(c *slot.SignedHeader, certificate *broadcastpb.Certificate) bool {
	replicas := m.replicasOf(c.Epoch)
	if len(replicas) == 0 || len(certificate.Votes) != member.Quorum(len(replicas))*voteBytes {
		return false
	}
	previous := -1
	for vote := range slices.Chunk(certificate.Votes, voteBytes) {
		replica := int(vote[0])
		if replica <= previous || replica >= len(replicas) || !m.env.Cluster.Verify(replicas[replica], kindVote, c.Digest[:], vote[1:]) {
			return false
		}
		previous = replica
	}
	return true
}

func (m *Machine) askAgain(now time.Duration, out *step.Output) {
	o := m.sendQueue(step.Reliable)
	if o.disowned && len(o.uncertified) > 0 && o.uncertified[0].ask.At <= now && o.reopenAt <= now {
		o.reopenAt = now + reopenEvery
		m.reopen(now, m.env.Boot+uint64(now.Milliseconds()), out) // the boot of a start now
	}
	for _, b := range o.uncertified {
		if b.ask.Due(now, askAgainAfter) {
			missing := []member.ID{}
			for replica, id := range m.replicasOf(o.next.Epoch) {
				if b.votes[replica] == nil {
					missing = append(missing, id)
				}
			}
			ask := wire.Encode(&broadcastpb.Routed{Ask: b.entry.header.Batch(nil)})
			out.Tell(step.Courier, step.SendRouted{To: missing, Proto: step.Broadcast, Data: ask})
		}
		m.upkeep.Set(b.ask.At)
	}
}

// setReplicas moves the reliable send queue to a new stream in a new epoch. One replica
// set certifies a whole stream, so two sets never vote on the same place.
func (m *Machine) setReplicas(now time.Duration, note step.Replicas, out *step.Output) {
	known, wasBehind := len(m.replicas.Sets), m.replicas.Behind
	if len(note.Sets) >= known {
		m.replicas = note
	}
	if len(note.Sets) > known {
		m.reopen(now, m.sendQueue(step.Reliable).next.Boot, out)
	}
	if wasBehind {
		for _, b := range m.sendQueue(step.Reliable).uncertified {
			m.vote(b.entry.header, out)
		}
	}
}

// reopen moves the reliable send queue to a new stream. The batches that were never sealed
// go out again in that.
func (m *Machine) reopen(now time.Duration, boot uint64, out *step.Output) {
	o := m.sendQueue(step.Reliable)
	if len(o.uncertified) > 0 && o.uncertified[0].entry.header.Seq == 1 {
		o.next = o.uncertified[0].entry.header.Header
	}
	if head := m.head(o.stream); head > 0 {
		o.next.AfterStream, o.next.AfterSeq = o.stream, head
	}
	for _, b := range slices.Backward(o.uncertified) {
		o.waiting.PutBack(b.calls)
		b.entry.blob.Stage = blob.Announced // so that discard keeps the upload
		m.discard(m.streams[o.stream], b.entry.header.Seq, out)
	}
	o.next.Boot, o.next.Epoch, o.next.Seq = boot, uint64(len(m.replicas.Sets)-1), 1
	o.stream, o.uncertified, o.marks, o.disowned = o.next.Stream(), nil, nil, false
	o.wake(now)
}
