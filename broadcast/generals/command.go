package generals

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Algorithm names a way to agree.
type Algorithm string

const (
	// FloodSet decides the least of the proposed values, despite crashes.
	FloodSet Algorithm = "floodset"
	// Generals decides the commander's value, if the commander is loyal.
	Generals Algorithm = "generals"
	// Consistency agrees on every replica's value, and decides their majority.
	Consistency Algorithm = "consistency"
)

// Limits on a command.
const (
	MaxInstanceBytes = 128
	MaxValueBytes    = 512

	minRound, maxRound = 10 * time.Millisecond, time.Minute
	minWait, maxWait   = 100 * time.Millisecond, 10 * time.Minute
)

// ErrInvalid is wrapped by the error for a command that can never work as given.
var ErrInvalid = errors.New("cannot agree")

// Agree is the command that every replica is given, with the same fields apart
// from Value and Wait. The reply is a Result.
type Agree struct {
	Algorithm Algorithm
	// Instance names one decision. Each algorithm has names of its own.
	Instance string
	// Value is this replica's proposal. Generals uses only the commander's, and an
	// instance that is decided already needs none.
	Value string
	// Faults is f. Nil means the most that the algorithm tolerates.
	Faults *int
	// Commander is for Generals. Zero means the first replica.
	Commander member.ID
	// Round is the longest that a round lasts. After Wait the rounds begin without
	// up to f absent replicas, and after twice that the command fails. Zero means
	// as in Config.
	Round, Wait time.Duration
}

// Result is an instance's decision, and what this replica saw on the way.
type Result struct {
	// Decision is empty for none.
	Decision string
	Replicas []member.ID
	// Vector is for Consistency: each replica's value, or empty for none.
	Vector []string
	Faults int
	// Missed says that the instance was decided without this replica's command.
	Missed bool
	// Silent lists the replicas that were not heard in some round. Late lists
	// those of them that were heard afterwards, and this one if it fell behind.
	Silent, Late []member.ID
}

// Broken reports whether this replica saw an assumption fail, so that the others
// may have decided differently.
func (r Result) Broken() bool { return len(r.Late) > 0 || len(r.Silent) > r.Faults }

// name identifies an instance.
type name struct {
	algorithm Algorithm
	id        string
}

func (n name) check() error {
	if all := []Algorithm{FloodSet, Generals, Consistency}; !slices.Contains(all, n.algorithm) {
		return fmt.Errorf("unknown algorithm %.40q: choose one of %v", n.algorithm, all)
	}
	if n.id == "" || len(n.id) > MaxInstanceBytes || !utf8.ValidString(n.id) {
		return fmt.Errorf("an instance needs an id of 1 to %d bytes of UTF-8 text", MaxInstanceBytes)
	}
	return nil
}

func (m *Machine) call(now time.Duration, call step.Call, out *step.Output) error {
	command, ok := call.Command.(Agree)
	if !ok {
		return fmt.Errorf("%w: unknown command %T", ErrInvalid, call.Command)
	}
	name := name{command.Algorithm, command.Instance}
	if err := name.check(); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	record := m.archive.load(name)
	if record.GetOutcome() != nil {
		out.Reply(call.ID, resultOf(record))
		return nil
	}
	command.Round, command.Wait = cmp.Or(command.Round, m.config.Round), cmp.Or(command.Wait, m.config.Wait)
	terms, err := m.termsOf(command)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	waiting := 0
	for _, in := range m.instances {
		waiting += len(in.calls)
	}
	in := m.find(name)
	switch {
	case waiting >= maxCalls || in == nil && m.opened(m.env.Self) >= maxOpened:
		return fmt.Errorf("too many agreements are under way: the limit is %d, with %d commands waiting", maxOpened, maxCalls)
	case in == nil:
		in = m.open(now, name, m.env.Self)
		in.interrupted = record != nil
	case !in.running() && !slices.Equal(in.replicas, m.replicas):
		return errors.New("the replica set changed while this instance was waiting: use a new id")
	}
	// A second command only waits with the first.
	if in.calls = append(in.calls, call.ID); len(in.calls) == 1 && !in.running() {
		m.arrive(now, in, terms, command, out)
	}
	return nil
}

// termsOf checks a command against the replica set.
func (m *Machine) termsOf(c Agree) (terms, error) {
	n := len(m.replicas)
	t := terms{faults: member.Tolerated(n), round: c.Round, replicas: digestOf(m.replicas)}
	if c.Algorithm == FloodSet {
		t.faults = n - 1
	}
	if c.Faults != nil {
		t.faults = *c.Faults
	}
	if c.Algorithm == Generals && !c.Commander.IsZero() {
		t.commander = slices.Index(m.replicas, c.Commander)
	}
	self := slices.Index(m.replicas, m.env.Self)
	if self < 0 {
		return t, fmt.Errorf("this member is not a replica: run the command on %s", m.names(m.replicas))
	}
	if err := t.check(c.Algorithm, n); err != nil {
		return t, err
	}
	switch {
	case c.Wait < minWait || c.Wait > maxWait:
		return t, fmt.Errorf("the wait must be between %v and %v", minWait, maxWait)
	case len(c.Value) > MaxValueBytes || !utf8.ValidString(c.Value):
		return t, fmt.Errorf("a value must be UTF-8 text of at most %d bytes", MaxValueBytes)
	case c.Value == "" && c.Algorithm != Generals:
		return t, errors.New("every replica must propose a value")
	case c.Value == "" && t.commander == self:
		return t, errors.New("this replica is the commander, and must give a value")
	}
	return t, nil
}

// names lists members for a person.
func (m *Machine) names(ids []member.ID) string {
	names := make([]string, len(ids))
	for i, id := range ids {
		if names[i] = id.String(); m.view.Lookup(id) != nil {
			names[i] = m.view.Lookup(id).Name
		}
	}
	return strings.Join(names, ", ")
}
