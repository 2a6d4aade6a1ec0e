package scenario

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

const (
	// recoveryLimit is how long a cluster gets to catch up after its faults.
	recoveryLimit = 3 * time.Minute
	// Beside liars, but with no other fault, an honest message is accepted within
	// acceptLimit, and delivered everywhere within deliverLimit.
	acceptLimit  = 10 * time.Second
	deliverLimit = time.Minute
)

// Report describes a run.
type Report struct {
	Seed              uint64
	Members, Replicas int
	// Lie is how the faulty members misbehaved: a mode, "twins", or "" if there were none.
	Lie string
	// Events lists the faults, with their times.
	Events []string
	// Published counts the calls, and Committed the ordered messages.
	Published, Committed int
	// Writes and Payments count those that the ledger acknowledged.
	Writes, Payments int
	// Views is the highest view begun, Epochs the number of replica changes, and
	// Gaps the number that honest members recorded.
	Views, Epochs uint64
	Gaps          int
	// Recovery is the time from the end of the faults until the honest members had
	// everything, with the liars still at work.
	Recovery time.Duration
}

// Plan is what a seed decides before its run begins.
type Plan struct {
	Options
	// Size and Replicas are what the cluster grows to.
	Size, Replicas int
	// Faulty members lie, all in one Mode or as Twins.
	Faulty int
	Mode   misbehave.Mode
	Twins  bool
	// FloodFrames is that of the liars' Coalition.
	FloodFrames int
	// workload says what the members do. The tests have one for the ledger.
	workload func(*run) workload
}

// Draw makes the plan of a seed.
func Draw(seed uint64) Plan {
	dice := rand.New(rand.NewPCG(seed, 0))
	p := Plan{workload: (*run).broadcasts, Replicas: pick(dice, 1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 5, 7), FloodFrames: 16}
	f := max(member.Tolerated(p.Replicas), 1)
	p.Size = max(p.Replicas+dice.IntN(3), 4)
	p.Options = Options{
		Sim: sim.Config{
			Seed: seed, Faults: f, Overlay: member.Expander, SyncDelay: pick[time.Duration](dice, 2, 2, 20) * time.Millisecond,
			Bandwidth: pick(dice, 20, 100, 1000) * 1e6 / 8,
		},
		Members: 1, Votes: pick(dice, votes.Coded, votes.Forward), Bulky: true,
	}
	switch dice.IntN(12) {
	case 0:
		p.Sim.Overlay = member.DeBruijn
	case 1:
		p.Size, p.Degree = p.Size+3, 2*f+2
	}
	switch kind := dice.IntN(20); {
	case kind < 3:
	case kind < 5 && p.Replicas >= 4:
		p.Faulty, p.Twins = f, true
	case kind < 9:
		p.Faulty, p.Mode = 1+dice.IntN(f), pick(dice, misbehave.Drop, misbehave.Corrupt, misbehave.Equivocate, misbehave.Equivocate,
			misbehave.Pollute, misbehave.Stall, misbehave.Drip, misbehave.Inflate, misbehave.Reopen, misbehave.Usurp, misbehave.Usurp)
	default:
		p.Faulty, p.Mode = max(f-dice.IntN(2)*dice.IntN(2), 1), misbehave.Random
	}
	if dice.IntN(100) == 0 { // these take most of the time
		p.FloodFrames = 1100
	}
	return p
}

func pick[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

// run is a plan being played.
type run struct {
	*Cluster
	plan   Plan
	report Report
	// candidates may become replicas. The other members never do.
	candidates map[*sim.Member]bool
	// fragile, if set, is the one candidate that may lose its data.
	fragile  *sim.Member
	backups  map[*sim.Member]*sim.Disk
	grown    bool
	workload workload
	// disksUntil is when the last disk that hangs or is full recovers, or damage is found.
	disksUntil time.Duration
}

// workload is the phases of a run, and the faults that may strike in them. use makes a few
// calls, and turned follows a member's turning into a liar.
type workload struct {
	phases []func() error
	faults []func()
	use    func()
	turned func(*sim.Member)
}

// broadcasts is the workload of signed, reliable and ordered messages.
func (r *run) broadcasts() workload {
	return workload{
		phases: []func() error{r.grow, r.suffer, r.recover, r.outlastLiars, r.expelLiars, r.rest},
		faults: []func(){
			r.crash, r.crash, r.crashMidStep, r.powerCut, r.restart, r.restart,
			r.split, r.lose, r.loseOneWay, r.loseCommits, r.slowLink, r.heal, r.heal,
			r.slowDisk, r.flipBit, r.loseData, r.loseData, r.trim,
			r.changeReplicas, r.revoke, r.joinLate,
		},
		use: r.publishSome, turned: func(*sim.Member) {},
	}
}

// Run plays the scenario that follows from seed.
func Run(seed uint64) (Report, error) { return Draw(seed).Play() }

// Play grows a cluster from its founder, and puts it through faults and liars. It then
// ends the faults, revokes the liars, and lets the cluster come to rest.
func (p Plan) Play() (Report, error) {
	r := &run{
		Cluster: NewCluster(p.Options), plan: p, report: Report{Seed: p.Sim.Seed, Replicas: p.Replicas},
		candidates: map[*sim.Member]bool{}, backups: map[*sim.Member]*sim.Disk{},
	}
	r.Coalition.PayloadBytes, r.Coalition.FloodFrames = 3*payload.ChunkBytes, p.FloodFrames
	r.workload = p.workload(r)
	var err error
	for _, phase := range r.workload.phases {
		if err = phase(); err != nil || r.broken != nil {
			break
		}
	}
	if err = cmp.Or(r.Check(), err); err != nil {
		err = fmt.Errorf("seed %d, at %v: %w\n%s", p.Sim.Seed, r.Now().Round(time.Millisecond), err, r.Describe())
	}
	r.report.Members, r.report.Published, r.report.Committed = len(r.Members), len(r.calls), len(r.order)
	r.report.Views, r.report.Epochs, r.report.Gaps = r.highestView, r.highestEpoch, r.gaps
	return r.report, err
}

func (r *run) note(format string, args ...any) {
	r.report.Events = append(r.report.Events, fmt.Sprintf("%v: ", r.Now().Round(time.Millisecond))+fmt.Sprintf(format, args...))
}

// pause runs the world for up to limit. Short pauses are the likelier, so that
// faults often strike in the middle of a round of votes.
func (r *run) pause(limit time.Duration) {
	r.Run(time.Duration(r.Rand.Int64N(int64(limit >> r.Rand.IntN(10)))))
}

// grow adds the members and then the replicas, as an operator does, with faults between.
func (r *run) grow() error {
	founder := r.Members[0]
	r.candidates[founder] = true
	if r.plan.Faulty == 0 {
		r.fragile = founder
	}
	for len(r.Members) < r.plan.Size {
		r.candidates[r.Join(r.anyone())] = len(r.Members) <= r.plan.Replicas+r.Rand.IntN(2)
		r.maybeStrike()
	}
	for _, m := range r.Members[1:r.plan.Replicas] {
		r.maybeStrike()
		r.endFaults()
		if !r.RunUntil(recoveryLimit, func() bool { return r.makeReplica(founder, m) }) {
			return fmt.Errorf("%w: %s could not be made a replica", ErrValidity, m.Name)
		}
	}
	r.endFaults()
	epoch := uint64(r.plan.Replicas - 1)
	if !r.RunUntil(recoveryLimit, func() bool {
		return !slices.ContainsFunc(r.Members, func(m *sim.Member) bool { return r.windows[m].Epoch < epoch || !r.joined(m) })
	}) {
		return fmt.Errorf("%w: the cluster did not form", ErrValidity)
	}
	r.Run(time.Second) // for the marks to reach the disks
	r.note("%d members and %d replicas have formed the %s overlay", r.plan.Size, r.plan.Replicas, r.plan.Sim.Overlay)
	r.grown = true
	return nil
}

// joined reports whether m is ready, and sees all the honest members live.
func (r *run) joined(m *sim.Member) bool {
	absent := func(other step.Member) bool { return !other.Live && other.Present() && !r.faulty[other.ID] }
	return m.View != nil && m.Neighbors.Unready == "" && len(m.View.Members) >= r.plan.Size && !slices.ContainsFunc(m.View.Members, absent)
}

// makeReplica reports whether m is a replica, and otherwise asks for that if it is live.
func (r *run) makeReplica(operator, m *sim.Member) bool {
	w := r.windows[operator]
	if entry := operator.View.Lookup(m.ID); entry != nil && entry.Live && !slices.Contains(w.Replicas, m.ID) {
		result := operator.Call(step.PBFT, pbft.AddReplica(r.World.Cluster, r.Authority, w.Epoch, m.ID))
		r.RunUntil(acceptLimit, func() bool { return result.Done })
		operator.Tell(step.PBFT, step.Cancel{ID: result.ID})
	}
	return slices.Contains(r.windows[operator].Replicas, m.ID)
}

func (r *run) maybeStrike() {
	if r.Rand.IntN(4) == 0 {
		r.strike()
	}
	r.pause(time.Second)
}

// suffer sets the liars to work, and strikes round after round.
func (r *run) suffer() error {
	const rounds = 10
	for _, m := range r.Members {
		r.backups[m] = m.Disk().Backup()
	}
	if r.plan.Twins {
		r.playTwins()
		return nil
	}
	r.turnLiars()
	for range rounds {
		r.strike()
	}
	return nil
}

// turnLiars picks the liars, among the replicas as far as those tolerate it.
func (r *run) turnLiars() {
	tolerated := member.Tolerated(r.plan.Replicas)
	pool := slices.Clone(r.Members)
	r.Rand.Shuffle(len(pool), func(i, j int) { pool[i], pool[j] = pool[j], pool[i] })
	pool = slices.Insert(pool, r.Rand.IntN(2)*len(pool), r.primary())
	for _, m := range pool {
		if len(r.Coalition.Keys) == r.plan.Faulty || r.faulty[m.ID] || r.candidates[m] && tolerated == 0 {
			continue
		}
		if r.candidates[m] {
			tolerated--
		}
		r.note("%s misbehaves: %s", m.Name, r.plan.Mode)
		r.Turn(m, r.plan.Mode)
		r.workload.turned(m)
		r.report.Lie = string(r.plan.Mode)
	}
	if honest := slices.DeleteFunc(pool, func(m *sim.Member) bool { return r.faulty[m.ID] }); tolerated > 0 {
		r.fragile = pick(r.Rand, honest...)
	}
}

// recover ends all faults but the liars, and waits for the cluster to catch up.
func (r *run) recover() error {
	r.endFaults()
	r.note("the faults end")
	healed := r.Now()
	for _, m := range r.Honest() {
		r.Order(m, 1)
	}
	err := r.awaitHonest(recoveryLimit)
	r.report.Recovery = r.Now() - healed
	return err
}

// awaitHonest is Settle for the honest sources' messages alone, while liars send on.
func (r *run) awaitHonest(limit time.Duration) (err error) {
	r.RunUntil(limit, func() bool { err = r.missing(false); return err == nil || r.broken != nil })
	return err
}

// outlastLiars demands that liars, with no other fault, do not hold honest messages up.
func (r *run) outlastLiars() error {
	if r.report.Lie == "" || r.plan.Twins {
		return nil
	}
	r.RunUntil(recoveryLimit, func() bool { return !slices.ContainsFunc(r.Honest(), func(m *sim.Member) bool { return !r.joined(m) }) })
	for range 2 {
		for g := step.Signed; g <= step.Ordered; g++ {
			r.Publish(pick(r.Rand, r.Honest()...), g, 10)
		}
		if !r.RunUntil(acceptLimit, func() bool { return r.unanswered() == nil }) {
			return fmt.Errorf("%w: %v waited for %v", ErrStarved, r.unanswered(), acceptLimit)
		}
		r.pause(2 * time.Second)
	}
	if err := r.awaitHonest(deliverLimit); err != nil {
		return fmt.Errorf("%w: %w", ErrStarved, err)
	}
	return nil
}

// expelLiars revokes them, adds one more member, and demands that all have everything.
func (r *run) expelLiars() error {
	operator := pick(r.Rand, r.Honest()...)
	for _, m := range r.Members {
		if !r.trusts(m.ID) { // an earlier revocation may have been lost with its operator's disk
			r.note("%s is revoked", m.Name)
			r.Revoke(operator, m)
		}
	}
	r.pause(4 * time.Second)
	for _, m := range r.Members {
		if !r.trusts(m.ID) {
			m.Crash()
		}
	}
	r.note("%s joins", r.Join(operator).Name)
	for g := step.Signed; g <= step.Ordered; g++ {
		r.Publish(pick(r.Rand, r.Honest()...), g, 10)
	}
	if err := r.Settle(recoveryLimit); err != nil {
		return err
	}
	for _, m := range r.Honest() {
		if _, err := r.Accused(m); err != nil {
			return err
		}
		if r.Status(m).Stalled == pbft.ErrConflict.Error() {
			return fmt.Errorf("%w: %s has stopped for a conflict", ErrFork, m.Name)
		}
	}
	return nil
}

func (r *run) rest() error {
	if err := r.ComeToRest(recoveryLimit); err != nil {
		return err
	}
	return r.Complete()
}
