package unordered

import (
	"errors"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
)

func TestSeededFaultsBreakNoGuarantee(t *testing.T) {
	runs := 300
	if n, err := strconv.Atoi(os.Getenv("PEERD_RUNS")); err == nil {
		runs = n
	} else if testing.Short() {
		runs = 20
	}
	for seed := range uint64(runs) {
		if report, err := Run(seed); err != nil {
			t.Errorf("seed %d: %v\n%s", seed, err, strings.Join(report.Events, "\n"))
		}
	}
}

func TestARunReplaysFromItsSeed(t *testing.T) {
	for _, seed := range []uint64{7, wholeStackEvery, 2 * wholeStackEvery} {
		first, _ := Run(seed)
		if second, _ := Run(seed); !reflect.DeepEqual(first, second) {
			t.Errorf("seed %d gave %+v, and then %+v", seed, first, second)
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

func breaking(b broken) func(*Options) {
	return func(o *Options) {
		o.Alter = func(m step.Machine) step.Machine { return broken{m, b.after} }
	}
}

func TestTheCheckerCatchesABrokenProtocol(t *testing.T) {
	for name, c := range map[string]struct {
		alter func(*Options)
		want  error
	}{
		"no repair":                     {func(o *Options) { o.NoRepair = true }, ErrValidity},
		"progress is not kept":          {breaking(broken{after: func(out *step.Output) { out.Writes = nil }}), ErrDuplication},
		"a backlog comes out backwards": {breaking(broken{after: func(out *step.Output) { slices.Reverse(out.Deliveries) }}), ErrOrder},
		"payloads are not checked": {breaking(broken{after: func(out *step.Output) {
			for i := range out.Deliveries {
				out.Deliveries[i].Body = payload.Append(nil, payload.Message{Data: []byte("forged")})
			}
		}}), ErrIntegrity},
		"reliable does without certificates": {uncertified, ErrAgreement},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := uint64(1); seed < 100; seed++ {
				if _, err := RunAltered(seed, c.alter); errors.Is(err, c.want) {
					return
				}
			}
			t.Errorf("no run failed with %q", c.want)
		})
	}
}

// uncertified passes the liars' signed messages off as reliable.
func uncertified(o *Options) {
	liars := o.Liars
	breaking(broken{after: func(out *step.Output) {
		for i, d := range out.Deliveries {
			for index := range liars {
				if d.Source == sim.Key(index).ID() {
					out.Deliveries[i].Guarantee = step.Reliable
				}
			}
		}
	}})(o)
}
