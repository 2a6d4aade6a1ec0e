package scenario

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// bodyOf returns a well-formed body with one message of so many bytes.
func bodyOf(bytes int) []byte {
	return payload.Append(nil, payload.Message{Topic: "lie", Data: make([]byte, bytes)})
}

// signRequest returns a request in an ordered stream that the source's own machine knows nothing of.
func signRequest(source *sim.Member, seq uint64, body []byte) *pbftpb.Request {
	label, sum := make([]byte, 16), sha256.Sum256(body)
	stream := step.StreamOf(source.ID, step.Ordered, slices.Concat(make([]byte, 8), label))
	return &pbftpb.Request{
		Source: source.ID[:], Label: label, Seq: seq, BodyDigest: sum[:], Credential: source.Identity().Credential,
		Signature: source.Identity().Sign("pbft request", slices.Concat(binary.BigEndian.AppendUint64(nil, seq), stream[:], sum[:])),
	}
}

func tellRouted(from, to *sim.Member, routed *pbftpb.Routed) {
	to.Tell(step.PBFT, step.Routed{From: from.ID, Data: wire.Encode(routed)})
}

func offerRequest(source, to *sim.Member, r *pbftpb.Request) {
	tellRouted(source, to, &pbftpb.Routed{Kind: &pbftpb.Routed_DetachedOffer{DetachedOffer: r}})
}

// submitDetached has a member take a request as a detached one, with a body that Transfer has never seen.
func submitDetached(source, to *sim.Member, r *pbftpb.Request, body []byte) {
	tellRouted(source, to, &pbftpb.Routed{Kind: &pbftpb.Routed_DetachedSubmission{DetachedSubmission: r}})
	tellRouted(source, to, &pbftpb.Routed{Kind: &pbftpb.Routed_Submission{Submission: &pbftpb.Submission{Request: r, Body: body}}})
}

// missedBlocks has a member miss so many ordered bytes while it is down. It returns the blocks
// as an honest member gives them to the liar, without their bodies.
func (l *lan) missedBlocks(victim, liar *sim.Member, bytes int) (blocks []*pbftpb.Block) {
	from := l.Status(victim).Height + 1
	victim.Crash()
	l.measure(bulks[3], bytes)
	l.Run(5 * time.Second)
	l.Filter = func(_, to *sim.Member, p step.Proto, data []byte) bool {
		var frame pbftpb.Frame
		if to == liar && p == step.PBFT && wire.Decode(data, &frame) && frame.GetHistory() != nil {
			blocks = frame.GetHistory().Blocks
		}
		return true
	}
	tellFrame(liar, l.Members[0], &pbftpb.Frame{Kind: &pbftpb.Frame_BareFetch{BareFetch: &pbftpb.BareFetch{From: from, Bytes: 1 << 20}}})
	if !l.RunUntil(time.Second, func() bool { return len(blocks) > 1 }) {
		l.t.Fatalf("the liar was sent %d blocks", len(blocks))
	}
	return blocks
}

// The headers and the last certificate are true. The first block is padded to more than a block can be.
func TestAPaddedHistoryDoesNotStopAMemberFromCatchingUp(t *testing.T) {
	const bytes = 512 << 10
	l := newLAN(t, small)
	victim, liar := l.Members[4], l.liar()
	blocks := l.missedBlocks(victim, liar, bytes)
	blocks[0].Certificate = &pbftpb.Certificate{Digest: make([]byte, 1000<<10)}
	victim.Restart()
	l.RunUntil(time.Minute, func() bool { return slices.Contains(victim.Neighbors.IDs, liar.ID) })
	tellFrame(liar, victim, &pbftpb.Frame{Kind: &pbftpb.Frame_History{History: &pbftpb.History{Blocks: blocks}}})
	if !l.RunUntil(time.Minute, func() bool { return deliveredFrom(victim, l.source) >= bytes }) {
		t.Errorf("a minute after one false frame:\n%s", l.Describe())
	}
}

// The liar sends them unasked. Only the last block has its certificate, and the first has a false body.
func TestFalseHistoriesDoNotCrowdOutTheTrueOnes(t *testing.T) {
	const bytes = 3 << 20
	l := newLAN(t, small)
	victim, liar := l.Members[4], l.liar()
	blocks := l.missedBlocks(victim, liar, bytes)
	for _, b := range blocks[:len(blocks)-1] {
		b.Certificate = nil
	}
	blocks[0].Bodies[0] = []byte("false")
	victim.Restart()
	l.every(10*time.Millisecond, func() {
		tellFrame(liar, victim, &pbftpb.Frame{Kind: &pbftpb.Frame_History{History: &pbftpb.History{Blocks: blocks}}})
	})
	if !l.RunUntil(acceptLimit, func() bool { return deliveredFrom(victim, l.source) >= bytes }) {
		t.Errorf("it has %d of %d bytes:\n%s", deliveredFrom(victim, l.source), bytes, l.Describe())
	}
}

// A lying source gives its bodies to some replicas only, and serves them to nobody.
func TestASourceThatWithholdsBodiesCannotReplaceThePrimary(t *testing.T) {
	for _, c := range []struct {
		name           string
		holders        []int
		bytes, atATime int
	}{
		{"from the primary", []int{1, 2, 3}, 2000, 1},
		{"from the backups", []int{0}, 2000, 1},
		{"from the backups, in bulk", []int{0}, 60 << 10, 32},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := newLAN(t, small)
			liar, body, seq := l.liar(), bodyOf(c.bytes), uint64(0)
			for range max(8/c.atATime, 2) {
				for range c.atATime {
					seq++
					for _, i := range c.holders {
						submitDetached(liar, l.Members[i], signRequest(liar, seq, body), body)
					}
				}
				l.RunUntil(acceptLimit, func() bool { return deliveredFrom(l.Members[1], liar) >= int(seq)*messageBytes })
			}
			await(t, l.Cluster, l.Order(l.source, 1))
			if l.highestView > 0 {
				t.Errorf("honest primaries were replaced %d times", l.highestView)
			}
		})
	}
}

// The source fills its own share at one member, with first batches that it never has certified.
func TestASourceCannotKeepACertifiedBodyFromAMemberByFillingItsShare(t *testing.T) {
	const bytes = 256 << 10
	l := newLAN(t, small)
	victim, nonce := l.Members[4], uint64(0)
	l.Distrust(l.source)
	l.Filter = func(from, _ *sim.Member, p step.Proto, _ []byte) bool { return from != victim || p != step.Broadcast }
	for _, fill := range []struct{ bytes, batches int }{{60 << 10, 270}, {1, 40}} {
		for range fill.batches {
			nonce++
			body := bodyOf(fill.bytes)
			header := slot.Sign(l.source.Identity(), slot.Header{Guarantee: step.Reliable, Boot: 1, Nonce: nonce, Seq: 1}, body)
			tellBatch(l.source, victim, header.Batch(body))
			l.Run(time.Millisecond)
		}
	}
	l.Filter = nil
	l.send(l.source, bulks[2], bytes)
	l.await(bytes, l.Members[:4])
	if !l.RunUntil(30*time.Second, func() bool { return deliveredFrom(victim, l.source) >= bytes }) {
		t.Errorf("it has %d of the %d bytes that the others have delivered", deliveredFrom(victim, l.source), bytes)
	}
}

// The liar's bodies are never ordered. Every member has them already, and it only repeats their offers.
func TestRepeatedOffersDoNotPushOutAnHonestSourcesBodies(t *testing.T) {
	hardlySlows(t, small, bulks[3], func(l *lan, liar *sim.Member) {
		body := bodyOf(60 << 10)
		var requests []*pbftpb.Request
		for seq := range uint64(32) {
			r := signRequest(liar, seq+2, body)
			requests = append(requests, r)
			for _, m := range l.Honest() {
				submitDetached(liar, m, r, body)
			}
		}
		l.every(25*time.Millisecond, func() {
			for _, m := range l.Honest() {
				for _, r := range requests {
					offerRequest(liar, m, r)
				}
			}
		})
	})
}

// The primary hears of one detached request every 250 ms, so it orders no more than that.
func TestAPrimaryThatDripsDetachedRequestsIsReplaced(t *testing.T) {
	const bytes = 3 << 20
	l := newLAN(t, small)
	primary, next := l.Members[0], time.Duration(0)
	l.Distrust(primary)
	held := map[uint64]bool{}
	l.Filter = func(_, to *sim.Member, p step.Proto, data []byte) bool {
		r := routedIn(p, data).GetDetachedSubmission()
		if to == primary && r != nil && !held[r.Seq] {
			held[r.Seq], next = true, max(next, l.Now())+250*time.Millisecond
			l.After(next-l.Now(), func() {
				tellRouted(l.source, primary, &pbftpb.Routed{Kind: &pbftpb.Routed_DetachedSubmission{DetachedSubmission: r}})
			})
		}
		return to != primary || r == nil
	}
	if times, _ := l.measure(bulks[3], bytes); times > 5 {
		t.Errorf("it took %.2f times one copy's time, with %d changes of the primary", times, l.highestView)
	}
}

func TestAMemberThatJoinsWhileAnotherIsDownDetachesItsBodies(t *testing.T) {
	l := newLAN(t, small)
	l.liar().Crash()
	l.Run(20 * time.Second)
	l.source = l.Join(l.Members[0])
	l.Run(20 * time.Second)
	if times, copies := l.measure(bulks[1], 2<<20); copies > 1.5 {
		t.Errorf("it took %.2f times one copy's time, and %.2f copies from the source", times, copies)
	}
}
