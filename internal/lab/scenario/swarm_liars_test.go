package scenario

import (
	"crypto/sha256"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// liar returns a member that is neither a replica nor the source, and expects nothing more of it.
func (l *lan) liar() *sim.Member {
	l.Distrust(l.Members[5])
	return l.Members[5]
}

// every runs do now, and after each pause.
func (l *lan) every(pause time.Duration, do func()) {
	do()
	l.After(pause, func() { l.every(pause, do) })
}

// takeOver silences the liar's own Transfer machine, and shows hear the frames that are sent to it.
func (l *lan) takeOver(liar *sim.Member, hear func(from *sim.Member, frame *transferpb.Frame)) {
	l.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
		var frame transferpb.Frame
		if p == step.Transfer && to == liar && wire.Decode(data, &frame) {
			hear(from, &frame)
		}
		return p != step.Transfer || from != liar
	}
}

func hearNothing(*sim.Member, *transferpb.Frame) {}

func tellTransfer(from, to *sim.Member, frame *transferpb.Frame) {
	to.Tell(step.Transfer, step.Frame{From: from.ID, Data: wire.Encode(frame)})
}

func tellReport(from, to *sim.Member, report *transferpb.Report) {
	tellTransfer(from, to, &transferpb.Frame{Report: report})
}

func tellBatch(from, to *sim.Member, batch *broadcastpb.Batch) {
	to.Tell(step.Broadcast, step.Frame{From: from.ID, Data: wire.Encode(&broadcastpb.Frame{Batch: batch})})
}

func transferName(blob step.Blob) *transferpb.Name { return &transferpb.Name{Blob: blob[:]} }

// announce shows every honest member the header of a detached batch, and returns its body's name.
func (l *lan) announce(liar *sim.Member, seq uint64, body []byte) *transferpb.Name {
	header := slot.Sign(liar.Identity(), slot.Header{Guarantee: step.Signed, Boot: 1, Seq: seq, Detached: true}, body)
	for _, m := range l.Honest() {
		tellBatch(liar, m, header.Batch(nil))
	}
	l.Run(time.Millisecond)
	return transferName(step.Detached{Stream: header.Stream, Seq: seq, Digest: sha256.Sum256(body)}.Blob())
}

// claim tells every honest member that the liar has all of some swarms, or none of them.
func (l *lan) claim(liar *sim.Member, whole bool, names ...*transferpb.Name) {
	report := &transferpb.Report{}
	for _, name := range names {
		report.Haves = append(report.Haves, &transferpb.Have{Name: name, Whole: whole})
	}
	for _, m := range l.Honest() {
		tellReport(liar, m, report)
	}
}

// oldFile spreads a file, so that a liar has something to ask for.
func (l *lan) oldFile(chunks int) step.Blob {
	l.Publish(l.Members[6], step.Signed, chunks*payload.ChunkBytes)
	l.Run(5 * time.Second)
	log := l.source.Log()
	return log[len(log)-1].Blob
}

func wantsOf(file step.Blob, chunks int) (wants []*transferpb.Want) {
	for i := range uint32(chunks) {
		wants = append(wants, &transferpb.Want{Name: transferName(file), Index: i})
	}
	return wants
}

// hardlySlows demands that bulk takes at most 1.5 times as long once lie has set a liar to work.
func hardlySlows(t *testing.T, o lanOptions, w bulk, lie func(l *lan, liar *sim.Member)) {
	t.Helper()
	const bytes = 3 << 20
	sound, _ := newLAN(t, o).measure(w, bytes)
	l := newLAN(t, o)
	lie(l, l.liar())
	l.send(l.source, w, bytes)
	oneCopy := float64(bytes) / float64(l.rate) * float64(time.Second)
	began, limit := l.Now(), time.Duration(1.5*sound*oneCopy)
	lacks := func(m *sim.Member) bool { return deliveredFrom(m, l.source) < bytes }
	for slices.ContainsFunc(l.Honest(), lacks) {
		if l.Run(20 * time.Millisecond); l.Now()-began > limit {
			t.Fatalf("%s is not everywhere after %v, and takes %v without the liar", w.name, limit, time.Duration(sound*oneCopy))
		}
	}
}

// Tiny bodies widen the members' windows, which the liar then fills with requests that it never
// answers. The windows narrow again as the chunks of an honest file arrive.
func TestUnansweredRequestsDoNotUseUpTheWindow(t *testing.T) {
	hardlySlows(t, small, oneFile, func(l *lan, liar *sim.Member) {
		body := bodyOf(1)
		l.takeOver(liar, hearNothing)
		first := l.announce(liar, 1, body)
		l.claim(liar, true, first)
		l.Run(10 * time.Millisecond)
		for _, m := range l.Honest() {
			tellTransfer(liar, m, &transferpb.Frame{Blob: first.Blob, Data: body, Size: uint32(len(body)), Serial: 1})
		}
		var names []*transferpb.Name
		for seq := range uint64(48) {
			names = append(names, l.announce(liar, seq+2, body))
		}
		l.claim(liar, true, names...)
		l.Run(6 * time.Second)
	})
}

// The liar says that it has whatever it hears of, and an empty queue. It sends nothing.
func TestFalseHavesHardlyDelayTheOthers(t *testing.T) {
	for _, w := range bulks {
		t.Run(w.name, func(t *testing.T) {
			hardlySlows(t, small, w, func(l *lan, liar *sim.Member) {
				claimed := map[string]bool{}
				l.takeOver(liar, func(_ *sim.Member, frame *transferpb.Frame) {
					for _, have := range frame.GetReport().GetHaves() {
						if !claimed[string(have.Name.Blob)] {
							claimed[string(have.Name.Blob)] = true
							l.claim(liar, true, have.Name)
						}
					}
				})
			})
		})
	}
}

// The liar answers each want by taking back its word, just before the request would be late.
func TestFalseHavesThatAreTakenBackHardlyDelayTheOthers(t *testing.T) {
	for _, w := range bulks[:2] {
		t.Run(w.name, func(t *testing.T) {
			hardlySlows(t, small, w, func(l *lan, liar *sim.Member) {
				var names []*transferpb.Name
				claimed := map[string]bool{}
				l.takeOver(liar, func(_ *sim.Member, frame *transferpb.Frame) {
					for _, have := range frame.GetReport().GetHaves() {
						if !claimed[string(have.Name.Blob)] {
							claimed[string(have.Name.Blob)], names = true, append(names, have.Name)
							l.claim(liar, true, have.Name)
						}
					}
				})
				l.every(70*time.Millisecond, func() {
					l.claim(liar, false, names...)
					l.claim(liar, true, names...)
				})
			})
		})
	}
}

// The liar asks the source for an old file, over and over.
func TestAGreedyNeighborGetsOnlyItsShareOfTheSourcesLink(t *testing.T) {
	const chunks = 16
	t.Run("by wants", func(t *testing.T) {
		hardlySlows(t, small, oneFile, func(l *lan, liar *sim.Member) {
			wants := wantsOf(l.oldFile(chunks), chunks)
			l.takeOver(liar, hearNothing)
			l.every(5*time.Millisecond, func() { tellReport(liar, l.source, &transferpb.Report{Ack: math.MaxUint64, Wants: wants}) })
		})
	})
	t.Run("by ranges", func(t *testing.T) {
		hardlySlows(t, small, oneFile, func(l *lan, liar *sim.Member) {
			file := l.oldFile(chunks)
			l.takeOver(liar, hearNothing)
			l.every(100*time.Millisecond, func() { tellTransfer(liar, l.source, &transferpb.Frame{Blob: file[:], End: chunks}) })
		})
	})
}

// The liar asks each member for one chunk, and acknowledges it before it can have arrived.
func TestOneEarlyAcknowledgementDoesNotSlowLongLinks(t *testing.T) {
	hardlySlows(t, lanOptions{members: small.members, delay: 25 * time.Millisecond}, oneFile, func(l *lan, liar *sim.Member) {
		wants := wantsOf(l.oldFile(2), 1)
		for _, m := range l.Honest() {
			tellReport(liar, m, &transferpb.Report{Wants: wants})
			l.Run(time.Millisecond)
			tellReport(liar, m, &transferpb.Report{Ack: 1})
		}
		l.Run(time.Second)
	})
}

// While the source's link is idle, the liar fetches an old file from it and acknowledges slowly.
// It then stops lying.
func TestSlowAcknowledgementsDoNotSlowSmallMessages(t *testing.T) {
	const chunks = 16
	commits := map[bool]int{}
	for _, lies := range []bool{false, true} {
		l := newLAN(t, lanOptions{members: small.members, delay: 2 * time.Millisecond})
		liar, file := l.liar(), l.oldFile(chunks)
		if lies {
			l.takeOver(liar, func(from *sim.Member, frame *transferpb.Frame) {
				l.After(time.Second, func() { tellReport(liar, from, &transferpb.Report{Ack: frame.Serial}) })
			})
			tellReport(liar, l.source, &transferpb.Report{Wants: wantsOf(file, chunks)})
			l.Run(time.Minute)
		}
		for end := l.Now() + 3*time.Second; l.Now() < end; commits[lies]++ {
			await(t, l.Cluster, l.Order(l.source, 1))
		}
	}
	if 3*commits[true] < commits[false] {
		t.Errorf("%d messages committed after the lie, and %d without it", commits[true], commits[false])
	}
}

// The liar pushes a body that is too large to one member, as a whole chunk. The others ask that
// member for it, and refuse its pieces.
func TestABodyThatIsTooLargeIsNotPassedOn(t *testing.T) {
	l := newLAN(t, small)
	liar, victim, body := l.liar(), l.Members[4], make([]byte, payload.MaxBodyBytes+1)
	name := l.announce(liar, 1, body)
	tellTransfer(liar, victim, &transferpb.Frame{Blob: name.Blob, Data: body})
	if l.Run(5 * time.Second); l.sent[victim] > len(body) {
		t.Errorf("an honest member sent %d bytes of a body that nobody can take", l.sent[victim])
	}
}

// The liar answers every frame with reports, pieces and ranges about the same swarms, in which all else is random.
func TestRandomFramesAboutRealSwarmsBreakNothing(t *testing.T) {
	for _, w := range bulks {
		t.Run(w.name, func(t *testing.T) {
			l := newLAN(t, small)
			liar := l.liar()
			number := func() uint32 { return pick[uint32](l.Rand, 0, 0, 1, 2, 7, 15, 16, 1023, 1024, 1<<16, math.MaxUint32) }
			toss := func() bool { return l.Rand.IntN(2) == 0 }
			l.takeOver(liar, func(from *sim.Member, frame *transferpb.Frame) {
				for _, have := range frame.GetReport().GetHaves() {
					name, junk := have.Name, slices.Repeat([]byte{byte(number())}, l.Rand.IntN(5))
					lie := pick(l.Rand,
						&transferpb.Frame{Blob: name.Blob, Index: number(), End: number() % 3, Extend: toss()},
						&transferpb.Frame{Blob: name.Blob, Index: number(), Data: junk, Offset: number(), Size: number(), Serial: uint64(number())},
						&transferpb.Frame{Report: &transferpb.Report{
							Ack: uint64(number()), Backlog: number(),
							Haves: []*transferpb.Have{{Name: name, Chunks: junk, Whole: toss(), Asks: toss()}, {}},
							Wants: []*transferpb.Want{{Name: name, Index: number(), Cancel: toss()}, {}},
						}})
					l.After(time.Millisecond, func() { tellTransfer(liar, from, lie) })
				}
			})
			l.measure(w, 1<<20)
		})
	}
}
