package evidence_test

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// line is four members, each linked to the next, that run nothing but this machine.
type line struct {
	*sim.World
	t      *testing.T
	frames int
	lossy  bool
}

func newLine(t *testing.T) *line {
	l := &line{World: sim.New(sim.Config{}), t: t}
	for range 4 {
		l.Add(func(env func(step.Proto) step.Env) step.Machines {
			return step.Machines{step.Evidence: evidence.New(env(step.Evidence))}
		})
	}
	l.Wire([][]int{{1}, {0, 2}, {1, 3}, {2}})
	l.Filter = func(_, _ *sim.Member, _ step.Proto, _ []byte) bool { l.frames++; return !l.lossy }
	l.Run(0)
	return l
}

func (l *line) finds(index int, proof *broadcastpb.Equivocation) {
	l.Members[index].Tell(step.Evidence, step.Equivocation{Proof: proof})
	l.Run(100 * time.Millisecond)
}

// receives has the third member get a proof from another.
func (l *line) receives(from int, proof *broadcastpb.Equivocation) {
	l.Members[2].Tell(step.Evidence, step.Frame{From: l.Members[from].ID, Data: wire.Encode(&broadcastpb.EvidenceFrame{Proof: proof})})
}

// wantAccused checks that every member holds one true proof against each of these, and no other.
func (l *line) wantAccused(liars ...*member.Identity) {
	l.t.Helper()
	var want []member.ID
	for _, each := range liars {
		want = append(want, each.ID())
	}
	slices.SortFunc(want, member.ID.Compare)
	for _, m := range l.Members {
		var got []member.ID
		result := m.Call(step.Evidence, step.Inspect{})
		l.RunUntil(time.Second, func() bool { return result.Done })
		for _, encoded := range result.Value.([][]byte) {
			var proof broadcastpb.Equivocation
			wire.Decode(encoded, &proof)
			found, err := evidence.Judge(l.Cluster, &proof)
			if err != nil {
				l.t.Fatal(err)
			}
			got = append(got, found.Accused)
		}
		if !slices.Equal(got, want) {
			l.t.Fatalf("%s accuses %v, want %v", m.Name, got, want)
		}
	}
}

func TestAProofReachesEveryMemberAtOnceAndOutlastsARestart(t *testing.T) {
	for _, kind := range kinds {
		l := newLine(t)
		l.finds(3, lie(kind, liar))
		l.wantAccused(liar)
		l.lossy = true
		for _, m := range l.Members {
			m.Restart()
		}
		l.wantAccused(liar)
	}
}

func TestASecondProofAgainstAMemberIsNotSpread(t *testing.T) {
	l := newLine(t)
	l.finds(3, lie(evidence.Equivocation, liar))
	l.frames = 0
	for _, kind := range kinds {
		l.finds(1, lie(kind, liar))
	}
	if l.wantAccused(liar); l.frames > 0 {
		t.Errorf("%d frames were sent", l.frames)
	}
}

func TestWhatProvesNothingAgainstAMemberIsDropped(t *testing.T) {
	l := newLine(t)
	for _, miss := range nearMisses {
		l.receives(3, pair(evidence.Equivocation, truth, miss.statement))
	}
	l.receives(3, lie(evidence.Equivocation, identity(9))) // who is in nobody's view
	l.receives(0, lie(evidence.Equivocation, liar))        // from a member that is no neighbor
	l.Members[2].Tell(step.Evidence, step.Frame{From: l.Members[3].ID, Data: []byte{0xff}})
	l.Run(time.Minute)
	if l.wantAccused(); l.frames > 0 {
		t.Errorf("%d frames were sent", l.frames)
	}
}

func TestSummariesMakeUpForLostProofs(t *testing.T) {
	l := newLine(t)
	l.lossy = true
	l.finds(0, lie(evidence.DoubleSpend, identity(2)))
	l.finds(3, lie(evidence.TwoRecords, liar))
	l.lossy = false
	l.Run(31 * time.Second)
	l.wantAccused(liar, identity(2))

	l.frames = 0
	if l.Run(30 * time.Second); l.frames != 6 {
		t.Errorf("members that agree sent %d frames, want a summary each way on three links", l.frames)
	}
}

func TestANewNeighborGetsTheProofsWithinSeconds(t *testing.T) {
	l := newLine(t)
	l.Wire([][]int{{1}, {0, 2}, {1}, {}})
	l.finds(0, lie(evidence.Equivocation, liar))
	l.Wire([][]int{{1}, {0, 2}, {1, 3}, {2}})
	l.Run(2 * time.Second)
	l.wantAccused(liar)
}

func TestANeighborThatFloodsIsNotHeardForAWhile(t *testing.T) {
	l := newLine(t)
	for range 300 {
		l.receives(3, &broadcastpb.Equivocation{})
	}
	l.receives(3, lie(evidence.Equivocation, liar))
	l.receives(1, lie(evidence.Equivocation, identity(3)))
	l.Run(time.Second)
	l.wantAccused(identity(3))
	l.receives(3, lie(evidence.Equivocation, liar))
	l.Run(time.Second)
	l.wantAccused(identity(3), liar)
}
