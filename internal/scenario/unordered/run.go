package unordered

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/graph"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/misbehave"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
)

const (
	replicas = 4
	rounds   = 12
	// One run in wholeStackEvery runs all of the daemon's machines.
	wholeStackEvery = 16
	recoveryLimit   = 3 * time.Minute
)

// Report describes a run.
type Report struct {
	Members int
	// Events lists the faults, with their times.
	Events    []string
	Published int
	// Recovery is the time from the end of the faults until every guarantee held.
	Recovery time.Duration
}

// Run plays the scenario that follows from seed.
func Run(seed uint64) (Report, error) { return RunAltered(seed, func(*Options) {}) }

// RunAltered lets a test break the protocol first, to see the checks fail.
func RunAltered(seed uint64, alter func(*Options)) (Report, error) {
	options := draw(seed)
	alter(&options)
	s := &scenario{Cluster: NewCluster(options), backups: map[*sim.Member]*sim.Disk{}}
	s.report.Members = len(s.Members)
	for _, m := range s.Members {
		if s.lies(m) {
			s.note("%s misbehaves: %s", m.Name, options.Liars[m.Index])
		}
	}
	if options.Links == nil {
		s.note("the members form the %s overlay", options.Sim.Overlay)
		s.Run(3 * time.Second)
	}
	for range rounds {
		s.publishSome()
		s.Run(time.Duration(s.Rand.IntN(8000)) * time.Microsecond) // the fault strikes mid-broadcast
		s.strike()
		s.Run(time.Duration(s.Rand.IntN(600)) * time.Millisecond)
	}
	err := s.recover()
	s.report.Published = len(s.sent)
	return s.report, err
}

func draw(seed uint64) Options {
	rng := rand.New(rand.NewPCG(seed, 3))
	o := Options{
		Sim:     sim.Config{Seed: seed, Faults: 1, Replicas: replicas, Overlay: member.Expander},
		Members: 5 + rng.IntN(4), Liars: map[int]misbehave.Mode{},
	}
	if seed%wholeStackEvery != 0 {
		for o.Links == nil || graph.Connectivity(o.Links) < 2 {
			o.Links = graph.RandomRegular(rng, o.Members, 2+2*rng.IntN(2))
		}
	} else if rng.IntN(2) == 0 {
		o.Sim.Overlay = member.DeBruijn
	}
	modes := []misbehave.Mode{"", misbehave.Drop, misbehave.Corrupt, misbehave.Equivocate, misbehave.Equivocate}
	if mode := modes[rng.IntN(len(modes))]; mode != "" {
		o.Liars[rng.IntN(o.Members)] = mode
	}
	return o
}

type scenario struct {
	*Cluster
	report  Report
	backups map[*sim.Member]*sim.Disk
	changed bool
}

func (s *scenario) note(format string, args ...any) {
	s.report.Events = append(s.report.Events, fmt.Sprintf("%v: ", s.Now().Round(time.Millisecond))+fmt.Sprintf(format, args...))
}

func (s *scenario) anyone() *sim.Member { return s.Members[s.Rand.IntN(len(s.Members))] }

func (s *scenario) publishSome() {
	m := s.anyone()
	for _, liar := range s.Members {
		if s.lies(liar) && s.Rand.IntN(4) == 0 {
			m = liar
		}
	}
	for range 1 + s.Rand.IntN(2) {
		size := s.Rand.IntN(40)
		if s.Rand.IntN(40) == 0 {
			size += payload.ChunkBytes + 1
		}
		if m.Up() {
			s.Publish(m, step.Signed+step.Guarantee(s.Rand.IntN(2)), size)
			s.Run(time.Duration(s.Rand.IntN(2)) * time.Millisecond)
		}
	}
}

func (s *scenario) strike() {
	m := s.anyone()
	if len(s.sent) > 0 && s.Rand.IntN(2) == 0 {
		m = s.sent[len(s.sent)-1].source
	}
	switch s.Rand.IntN(11) {
	case 0:
		s.Loss = []float64{0.05, 0.2, 0.5}[s.Rand.IntN(3)]
		s.note("%.0f%% of frames are lost", 100*s.Loss)
	case 1:
		s.partition(m)
	case 2:
		s.Loss = 0
		s.Heal()
		s.note("the network heals")
	case 3:
		m.Crash()
		s.note("%s loses power", m.Name)
	case 4:
		m.Vanish()
		s.note("%s vanishes", m.Name)
	case 5, 6, 7:
		m.Restart()
		s.note("%s restarts", m.Name)
	case 8:
		s.backups[m] = m.Disk().Backup()
	case 9:
		// A replica without its disk may vote twice, so it counts as faulty.
		if len(s.options.Liars) == 0 || m.Index > replicas {
			s.Rewind(m, s.backups[m])
			s.note("%s loses its disk (a backup: %t)", m.Name, s.backups[m] != nil)
		}
	case 10:
		if s.options.Links == nil && !s.changed {
			s.changed = true
			m.Call(step.PBFT, pbft.AddReplica(s.Cluster.Cluster, s.Authority, 0, s.Members[replicas].ID))
			s.note("%s asks to make %s a replica", m.Name, s.Members[replicas].Name)
		}
	}
}

func (s *scenario) partition(m *sim.Member) {
	side, names := []*sim.Member{m}, m.Name
	for _, other := range s.Members {
		if other != m && s.Rand.IntN(3) == 0 {
			side, names = append(side, other), names+", "+other.Name
		}
	}
	s.Partition(side)
	s.note("a partition cuts off %s", names)
}

// recover ends the faults, and demands that new messages are accepted and that
// every guarantee holds.
func (s *scenario) recover() error {
	s.Loss = 0
	s.Heal()
	for _, m := range s.Members {
		if !m.Up() {
			m.Restart()
		}
	}
	s.note("the faults end")
	healed, honest := s.Now(), s.Honest()
	for g := step.Signed; g <= step.Reliable; g++ {
		source := honest[s.Rand.IntN(len(honest))]
		result := s.Publish(source, g, 0)
		if !s.RunUntil(recoveryLimit, func() bool { return result.Done }) {
			return fmt.Errorf("%w: %s's last %s message was never accepted", ErrValidity, source.Name, g)
		}
	}
	if err := s.Settle(recoveryLimit); err != nil {
		return err
	}
	s.report.Recovery = s.Now() - healed
	s.Run(5 * time.Second) // for stragglers, which must break nothing either
	if err := s.Settle(recoveryLimit); err != nil {
		return err
	}
	for _, m := range honest {
		if _, err := s.Accused(m); err != nil {
			return err
		}
	}
	return nil
}
