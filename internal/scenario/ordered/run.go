// Package ordered runs the ordered log through seeded faults in the simulator,
// and checks that it never forks and always commits once the faults are over.
package ordered

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/sim"
)

// recoveryLimit is how long a healed cluster gets to commit and converge.
const recoveryLimit = 2 * time.Minute

// The ways in which a run fails. An error wraps one of them.
var (
	ErrUnsafe  = errors.New("the ordered log broke a guarantee")
	ErrStalled = errors.New("the ordered log did not recover")
)

// Report describes a run.
type Report struct {
	Seed uint64
	// Twins says that the run was a Twins scenario, not a mix of faults.
	Twins             bool
	Members, Replicas int
	Votes             votes.Mode
	// Events lists the faults, with their times.
	Events []string
	// Published and Acknowledged count calls. Committed counts messages.
	Published, Acknowledged int
	Committed               uint64
	// Views is the highest view begun, Epochs the number of replica changes, and
	// Gaps the number of jumps to a checkpoint.
	Views, Epochs uint64
	Gaps          int
	// Recovery is the time from the end of the faults until every honest member
	// had a new message committed and held the whole log.
	Recovery time.Duration
}

// Run plays the scenario that follows from seed.
func Run(seed uint64) (Report, error) { return RunAltered(seed, func(*pbft.Machine) {}) }

// RunAltered is Run with every new machine passed to alter, so that a test can
// break the protocol and see the checks fail.
func RunAltered(seed uint64, alter func(*pbft.Machine)) (Report, error) {
	dice := rand.New(rand.NewPCG(seed, 0))
	r := &run{dice: dice, report: Report{Seed: seed, Twins: dice.IntN(3) == 0, Votes: pick(dice, votes.Coded, votes.Forward)}}
	options := Options{
		Sim:   sim.Config{Seed: seed, Faults: 1, SyncDelay: pick[time.Duration](dice, 2, 2, 20) * time.Millisecond},
		Votes: r.report.Votes, PBFT: pbft.Config{CheckpointEvery: 2}, Bulky: true, Alter: alter,
	}
	if r.report.Twins {
		r.playTwins(options)
	} else {
		r.playFaults(options)
	}
	err := r.recover()
	if unsafe := r.Check(); unsafe != nil {
		err = unsafe
	}
	r.summarize()
	if err != nil {
		err = fmt.Errorf("seed %d: %w", seed, err)
	}
	return r.report, err
}

type run struct {
	*Cluster
	dice   *rand.Rand
	report Report
}

func pick[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

func (r *run) note(format string, args ...any) {
	r.report.Events = append(r.report.Events, fmt.Sprintf("%v: ", r.Now().Round(time.Millisecond))+fmt.Sprintf(format, args...))
}

// pause runs the world for up to limit. Short pauses are the likelier, so that
// faults often strike in the middle of a round of votes.
func (r *run) pause(limit time.Duration) {
	r.Run(time.Duration(r.dice.Int64N(int64(limit >> r.dice.IntN(9)))))
}

// recover ends the faults, liars aside, and waits for the log to go on.
func (r *run) recover() error {
	r.Heal()
	r.Loss, r.Filter, r.Meddle = 0, nil, nil
	for _, m := range r.Members {
		if !m.Up() {
			m.Restart()
		}
	}
	healed := r.Now()
	for _, m := range r.Honest() {
		r.Publish(m, 1)
	}
	settled := r.RunUntil(recoveryLimit, r.Settled)
	r.report.Recovery = r.Now() - healed
	if settled {
		return nil
	}
	return fmt.Errorf("%w within %v:\n%s", ErrStalled, recoveryLimit, r.Describe())
}

func (r *run) summarize() {
	r.report.Members, r.report.Replicas = len(r.Members), len(r.World.Cluster.Replicas)
	r.report.Published, r.report.Committed = len(r.calls), uint64(len(r.log))
	r.report.Views, r.report.Epochs, r.report.Gaps = r.highestView, r.highestEpoch, r.gaps
	for _, c := range r.calls {
		if c.Done && c.Err == nil {
			r.report.Acknowledged++
		}
	}
}
