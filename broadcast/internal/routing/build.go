package routing

import (
	"log/slog"
	"slices"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Summary describes this member's own routes.
type Summary struct {
	// Tolerated is how many faulty relays the routes survive.
	Tolerated int
	// Flooding says that the view is too thin for a plan.
	Flooding bool
	// BuilderError says why the configured builder was replaced by the optimal one.
	BuilderError string
}

// Plan returns the plan for this member's next message, building it if the view
// has changed.
func (r *Router) Plan(out *step.Output) PlanID {
	if r.stale {
		r.stale = false
		r.build(out)
	}
	return r.own
}

// Summary describes the routes that Plan would return.
func (r *Router) Summary(out *step.Output) Summary {
	r.Plan(out)
	return r.summary
}

func (r *Router) build(out *step.Output) {
	previous := r.summary
	r.own, r.summary = PlanID{}, Summary{Flooding: true}
	members, links := r.view.LiveGraph()
	source := slices.Index(members, r.env.Self)
	if source < 0 {
		return
	}
	routes, err := route.Build(links, source, r.config.Faults, r.config.Algorithm)
	if err != nil {
		r.summary.BuilderError = err.Error()
		if previous.BuilderError == "" {
			out.Log(slog.LevelWarn, "the route builder failed; using the optimal one", "builder", r.config.Algorithm, "error", err)
		}
		if routes, err = route.Build(links, source, r.config.Faults, route.Optimal); err != nil {
			return
		}
	}
	r.summary.Tolerated = max(routes.Tolerated, 0)
	encoded := encodePlan(members, routes.Next)
	if routes.Tolerated < r.config.Faults || len(encoded) > MaxPlanBytes {
		return
	}
	r.own, r.summary.Flooding = planIDOf(encoded), false
	r.learn(r.env.Self, r.own, encoded)
}

// learn keeps a plan whose hash its source has signed.
func (r *Router) learn(source member.ID, id PlanID, encoded []byte) {
	if r.find(source, id) != nil || len(encoded) > r.planLimit() || planIDOf(encoded) != id {
		return
	}
	if p := parsePlan(encoded, source, r.env.Self); p != nil {
		kept := r.plans[source]
		r.plans[source] = append([]*plan{p}, kept[:min(len(kept), plansPerSource-1)]...)
	}
}

// planLimit is generous for a cluster of the size that this member knows, so a
// liar's plans cost no more than a few honest ones.
func (r *Router) planLimit() int {
	known := 0
	if r.view != nil {
		known = len(r.view.Members)
	}
	return min(MaxPlanBytes, 16<<10+256*known)
}

func (r *Router) find(source member.ID, id PlanID) *plan {
	for _, p := range r.plans[source] {
		if p.id == id {
			return p
		}
	}
	return nil
}
