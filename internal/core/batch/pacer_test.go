package batch

import (
	"slices"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// lan is a link of 20 Mbit/s, with 15 neighbors.
var lan = step.Uplink{Rate: 2_500_000, Neighbors: 15}

func pacerOn(uplink step.Uplink) *Pacer {
	p := &Pacer{}
	p.SetUplink(uplink)
	return p
}

func wantWholeAtOnce(t *testing.T, what string, now time.Duration, plan Plan) {
	t.Helper()
	if plan.Detach || plan.At > now || plan.Bytes == 0 {
		t.Errorf("%s: at %v the plan is %+v", what, now, plan)
	}
}

func TestWithoutALinkEveryBatchGoesWholeAtOnce(t *testing.T) {
	var p Pacer
	p.Sent(0, 1<<30)
	plan := p.Plan(0, queueOf(small(1, payload.MaxBodyBytes, 1)), &step.Output{})
	if wantWholeAtOnce(t, "the zero Pacer", 0, plan); plan.Bytes != payload.MaxBodyBytes || p.Limited() || !pacerOn(lan).Limited() {
		t.Errorf("the plan is %+v, and Limited is %v", plan, p.Limited())
	}
}

func TestABodyIsDetachedOnlyIfItsCopiesWouldFillTheLink(t *testing.T) {
	const now = time.Minute
	bulk := queueOf(small(1, 60_000, 1))
	wantWholeAtOnce(t, "a lone message", now, pacerOn(lan).Plan(now, queueOf(small(1, 256, 1)), &step.Output{}))
	wantWholeAtOnce(t, "a manifest", now, pacerOn(lan).Plan(now, queueOf(large(1)), &step.Output{}))
	wantWholeAtOnce(t, "bulk on a fast link", now, pacerOn(step.Uplink{Rate: 1 << 30, Neighbors: 15}).Plan(now, bulk, &step.Output{}))
	if plan := pacerOn(lan).Plan(now, bulk, &step.Output{}); !plan.Detach || plan.At > now {
		t.Errorf("the plan for bulk is %+v", plan)
	}
}

func TestWholeBatchesUseUpTheLinksTimeAndItComesBack(t *testing.T) {
	p, now := pacerOn(lan), time.Minute
	tiny, medium := queueOf(small(1, 100, 1)), queueOf(small(1, LeastDetached, 1))
	wantWholeAtOnce(t, "on an idle link", now, p.Plan(now, medium, &step.Output{}))
	for range 10_000 {
		p.Sent(now, LeastDetached)
	}
	plan := p.Plan(now, tiny, &step.Output{})
	if plan.Detach || plan.At <= now || plan.At > now+time.Second || !p.Plan(now, medium, &step.Output{}).Detach {
		t.Fatalf("on a busy link the plans are %+v and %+v", plan, p.Plan(now, medium, &step.Output{}))
	}
	wantWholeAtOnce(t, "when its time has come", plan.At, p.Plan(plan.At, tiny, &step.Output{}))
	wantWholeAtOnce(t, "a second later", now+time.Second, p.Plan(now+time.Second, medium, &step.Output{}))
}

func TestADetachedBodyWaitsToFillUpUnlessItIsFull(t *testing.T) {
	p, now := pacerOn(lan), time.Minute
	p.Detached(now)
	q := queueOf(small(1, LeastDetached, 1))
	if plan := p.Plan(now, q, &step.Output{}); !plan.Detach || plan.At <= now || plan.At > now+time.Second {
		t.Errorf("the plan for a small body is %+v", plan)
	}
	q.Add(small(2, payload.MaxBodyBytes, 1))
	if plan := p.Plan(now, q, &step.Output{}); !plan.Detach || plan.At > now {
		t.Errorf("the plan for a full body is %+v", plan)
	}
}

func TestOnlySoManyBodiesAreOnTheirWay(t *testing.T) {
	p, q := pacerOn(lan), queueOf(small(1, 60_000, 1))
	p.Spread() // one too many earns no credit
	for i := range MaxUnspread {
		if p.Plan(0, q, &step.Output{}).At == step.Never {
			t.Fatalf("it stops at %d bodies", i)
		}
		p.Detached(0)
	}
	if plan := p.Plan(time.Hour, q, &step.Output{}); plan.At != step.Never {
		t.Fatalf("at the limit the plan is %+v", plan)
	}
	p.Spread()
	if plan := p.Plan(time.Hour, q, &step.Output{}); !plan.Detach || plan.At > time.Hour {
		t.Errorf("once one has spread the plan is %+v", plan)
	}
}

func TestBodiesGrowWithTheRateWithinBounds(t *testing.T) {
	var sizes []int
	for _, rate := range []int{1000, lan.Rate, 1 << 30} {
		sizes = append(sizes, pacerOn(step.Uplink{Rate: rate, Neighbors: 3}).Plan(0, queueOf(small(1, 2000, 1)), &step.Output{}).Bytes)
	}
	if !slices.IsSorted(sizes) || sizes[0] < LeastDetached || sizes[0] == sizes[2] || sizes[2] != payload.MaxBodyBytes {
		t.Errorf("the bodies hold %v bytes", sizes)
	}
}
