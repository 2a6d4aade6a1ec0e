package debruijn

import (
	"context"
	"errors"
	"regexp"
	"strings"
	"testing"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/lab/experiment"
	"github.com/peerd/peerd/internal/lab/sim"
)

func run(ctx context.Context, t *testing.T, args ...string) ([]experiment.Figure, error) {
	e := New()
	if err := e.Flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	return e.Run(ctx, experiment.Options{Seed: 1, Quick: true})
}

func TestQuickRunMeetsThePapersClaims(t *testing.T) {
	for part, claims := range map[string][]string{
		"churn":  {`minimum 5: .* up to 0.0256 `, `minimum 8: .* up to 0.0256 `},
		"levels": {`up to 2 joins`, `up to [12] departures`},
		"shrink": {` [1-9]\d* transfers acknowledged, 0 failed, 0 lost, 0 accounts half opened`, `add up to (\d+)000, of \d+000 issued`},
		"paths":  {`degree 16, .* has 2 hops, and the bound is 2`},
	} {
		if testing.Short() && part != "shrink" {
			continue
		}
		figures, err := run(t.Context(), t, "--only", part)
		if err != nil {
			t.Fatal(err)
		}
		var summary string
		for _, f := range figures {
			summary += strings.Join(f.Summary, "\n") + "\n"
		}
		for _, claim := range claims {
			if !regexp.MustCompile(claim).MatchString(summary) {
				t.Errorf("no %q in:\n%s", claim, summary)
			}
		}
	}
}

func TestBadParametersAndCancellation(t *testing.T) {
	for _, args := range [][]string{{"--only=x"}, {"--only=shrink", "--shrink-to=100"}} {
		if _, err := run(t.Context(), t, args...); !errors.Is(err, experiment.ErrParameters) {
			t.Errorf("%v: got %v", args, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := run(ctx, t); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestTheAuditNoticesWhatWentMissing(t *testing.T) {
	a := &account{opening: &sim.Result{Done: true}, transfers: []*sim.Result{{Done: true, Value: ledger.Transfer{Number: 1}}}}
	var got audit
	got.add(a, []*sim.Result{{Value: ledger.Account{Balance: 7}}, {Err: ledger.ErrNotFound}})
	if want := (audit{opened: 1, lost: 1, halfOpened: 1, sum: 7, issued: openingCredit}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestOverlapLeavesOutTheEnds(t *testing.T) {
	g := func(i int) debruijn.Prefix { return debruijn.Point(uint64(i) << 60).Prefix(4) }
	repeated, touched := overlapOf([][]debruijn.Prefix{{g(0), g(1), g(2), g(9)}, {g(0), g(3), g(2), g(9)}, {g(0), g(4), g(9)}, {g(0), g(9)}})
	if repeated != 0.2 || touched != 0.5 {
		t.Errorf("got %v and %v", repeated, touched)
	}
}
