package scenario

import (
	"cmp"
	"errors"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

func setting(name string, otherwise uint64) uint64 {
	if n, err := strconv.ParseUint(os.Getenv(name), 10, 64); err == nil {
		return n
	}
	return otherwise
}

// playSeeds plays PEERD_RUNS plans, from the seed PEERD_SEED on, and returns their reports.
// It stops at the first few failures.
func playSeeds(t *testing.T, runs uint64, draw func(seed uint64) Plan) []Report {
	first, runs := setting("PEERD_SEED", 0), setting("PEERD_RUNS", runs)
	reports := make([]Report, runs)
	var next, failures atomic.Uint64
	var players sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		players.Go(func() {
			for i := next.Add(1) - 1; i < runs && failures.Load() < setting("PEERD_FAILURES", 1); i = next.Add(1) - 1 {
				var err error
				if reports[i], err = draw(first + i).Play(); err != nil {
					failures.Add(1)
					t.Errorf("%v%s", err, strings.Join(reports[i].Events, "\n"))
				}
			}
		})
	}
	players.Wait()
	return reports
}

func TestSeededRunsBreakNothing(t *testing.T) {
	runs := uint64(300)
	if testing.Short() {
		runs = 20
	}
	reports := playSeeds(t, runs, Draw)
	var sum Report
	var recoveries []time.Duration
	lies := map[string]int{}
	for _, r := range reports {
		sum.Committed, sum.Views, sum.Epochs, sum.Gaps = sum.Committed+r.Committed, sum.Views+r.Views, sum.Epochs+r.Epochs, sum.Gaps+r.Gaps
		recoveries = append(recoveries, r.Recovery.Round(time.Millisecond))
		lies[cmp.Or(r.Lie, "none")]++
	}
	slices.Sort(recoveries)
	n := len(reports)
	t.Logf("%d runs, with the liars %v: %d ordered messages, %d views, %d epochs, %d gaps; recovery: median %v, 99%% %v, worst %v",
		n, lies, sum.Committed, sum.Views, sum.Epochs, sum.Gaps, recoveries[n/2], recoveries[n*99/100], recoveries[n-1])
	if n >= 200 && !t.Failed() && (lies["twins"] == 0 || lies["random"] == 0 || sum.Views == 0 || sum.Gaps == 0) {
		t.Error("the runs miss a kind of fault")
	}
}

func TestSeededLedgerRunsBreakNothing(t *testing.T) {
	reports := playSeeds(t, 40, DrawLedger)
	var recoveries []time.Duration
	lies, writes, payments := map[string]int{}, 0, 0
	for _, r := range reports {
		recoveries = append(recoveries, r.Recovery.Round(time.Millisecond))
		lies[cmp.Or(r.Lie, "none")]++
		writes, payments = writes+r.Writes, payments+r.Payments
	}
	slices.Sort(recoveries)
	n := len(reports)
	t.Logf("%d runs, with the liars %v: %d writes and %d payments acknowledged; recovery: median %v, 99%% %v, worst %v",
		n, lies, writes, payments, recoveries[n/2], recoveries[n*99/100], recoveries[n-1])
	if n >= 20 && !t.Failed() && (writes < n || payments < n) {
		t.Error("the runs acknowledge next to nothing")
	}
}

func TestTheSeededAdversaryBreaksNothing(t *testing.T) {
	playSeeds(t, 20, func(seed uint64) Plan {
		plan := Draw(seed)
		plan.Twins, plan.Mode, plan.Faulty = false, misbehave.Random, plan.Sim.Faults
		return plan
	})
}

func TestARunReplaysFromItsSeed(t *testing.T) {
	for seed := range uint64(8) {
		first, _ := Run(seed)
		if again, _ := Run(seed); !reflect.DeepEqual(first, again) {
			t.Errorf("seed %d gave\n%+v\nand then\n%+v", seed, first, again)
		}
	}
}

// broken changes what comes out of a machine.
type broken struct {
	step.Machine
	after func(*step.Output)
}

func (b broken) Step(now time.Duration, event step.Event, out *step.Output) {
	b.Machine.Step(now, event, out)
	b.after(out)
}

func breaking(after func(*step.Output)) func(*Plan) {
	return func(plan *Plan) {
		plan.Alter = func(machines step.Machines) { machines[step.Broadcast] = broken{machines[step.Broadcast], after} }
	}
}

// leaking remembers every event.
type leaking struct {
	step.Machine
	kept [][]byte
}

func (l *leaking) Step(now time.Duration, event step.Event, out *step.Output) {
	l.Machine.Step(now, event, out)
	l.kept = append(l.kept, make([]byte, 1<<10))
}

func TestTheChecksCatchABrokenProtocol(t *testing.T) {
	for name, c := range map[string]struct {
		alter func(*Plan)
		want  error
	}{
		"no repair":                     {func(p *Plan) { p.NoRepair = true }, ErrValidity},
		"progress is not kept":          {breaking(func(out *step.Output) { out.Writes = nil }), ErrDuplication},
		"a backlog comes out backwards": {breaking(func(out *step.Output) { slices.Reverse(out.Deliveries) }), ErrOrder},
		"payloads are not checked": {breaking(func(out *step.Output) {
			for i := range out.Deliveries {
				out.Deliveries[i].Body = payload.Append(nil, payload.Message{Data: []byte("forged")})
			}
		}), ErrIntegrity},
		"reliable does without certificates": {func(p *Plan) {
			p.Twins, p.Faulty, p.Mode = false, 1, misbehave.Equivocate
			breaking(func(out *step.Output) {
				for i, d := range out.Deliveries {
					if d.Source == sim.Key(0).ID() && p.Sim.Seed%2 == 0 || d.Source == sim.Key(1).ID() {
						out.Deliveries[i].Guarantee = step.Reliable
					}
				}
			})(p)
		}, ErrAgreement},
		"a machine chatters": {breaking(func(out *step.Output) {
			for _, send := range out.Sends {
				out.Early.Send(send.To, make([]byte, 8<<10))
			}
		}), ErrRestless},
		"a machine leaks": {func(p *Plan) {
			p.Alter = func(machines step.Machines) { machines[step.Overlay] = &leaking{Machine: machines[step.Overlay]} }
		}, ErrRestless},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(200) {
				plan := Draw(seed)
				c.alter(&plan)
				if _, err := plan.Play(); errors.Is(err, c.want) {
					return
				}
			}
			t.Errorf("no run failed with %q", c.want)
		})
	}
}
