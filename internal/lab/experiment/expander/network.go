package expander

import (
	"context"
	"math"
	"time"

	overlay "github.com/peerd/peerd/expander"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

// round is the paper's unit of time. Every frame takes one. It is long, so that
// the overlay's limits on rates do not clip the load that figure 7 measures.
const round = time.Second

// network is one trial: the daemon's overlay, set to behave as in the paper.
type network struct {
	ctx    context.Context
	world  *sim.World
	config overlay.Config
	// received counts the frames sent to each member.
	received []int
}

// newNetwork starts the paper's random tree of d+1 members, each of which
// samples once in walkEvery rounds.
func newNetwork(ctx context.Context, seed uint64, degree, walkEvery int) *network {
	config := overlay.DefaultConfig()
	config.Degree, config.Epsilon, config.MaxChildren = degree, degree/2, maxDegree
	config.Paced, config.Refresh = true, time.Duration(walkEvery)*round
	config.Rest = config.Refresh
	config.Heartbeat, config.Suspect, config.Repair = 100*round, 400*round, 100*round

	n := &network{ctx: ctx, world: sim.New(sim.Config{Seed: seed, MinDelay: round, MaxDelay: round}), config: config}
	n.world.Filter = func(_, to *sim.Member, _ step.Proto, _ []byte) bool {
		n.received[to.Index]++
		return true
	}
	n.start()
	for range degree {
		n.add(1)
		n.world.RunUntil(config.Repair, func() bool { return !n.world.Members[n.size()-1].Neighbors.Parent.IsZero() })
	}
	return n
}

func (n *network) size() int { return len(n.world.Members) }

func (n *network) start() *sim.Member {
	n.received = append(n.received, 0)
	return n.world.Add(func(env func(step.Proto) step.Env) step.Machines {
		return step.Machines{step.Overlay: overlay.New(env(step.Overlay), n.config)}
	})
}

// add starts count members. The paper has each contact a member that is likely
// to be recent; here the chance is in proportion to the order of arrival.
func (n *network) add(count int) {
	existing := float64(n.size())
	for range count {
		host := n.world.Members[int(existing*math.Sqrt(n.world.Rand.Float64()))]
		n.start().Tell(step.Overlay, step.Found{Peer: host.ID})
	}
}

// grow adds batch members every so many rounds, until there are size.
func (n *network) grow(size, batch, every int) {
	for n.size() < size && n.ctx.Err() == nil {
		n.add(min(batch, size-n.size()))
		n.run(every)
	}
}

// run passes the given number of rounds, or fewer if the experiment is cancelled.
func (n *network) run(rounds int) {
	for ; rounds > 0 && n.ctx.Err() == nil; rounds-- {
		n.world.Run(round)
	}
}

// crash kills count members at random, the root not excepted.
func (n *network) crash(count int) {
	live := n.world.Live()
	for _, i := range n.world.Rand.Perm(len(live))[:count] {
		live[i].Crash()
	}
}

// measure returns the paper's lower bound on expansion, 2λ/(2λ+d+ε), and the
// vertex connectivity. Like the paper it counts every live member, and only the
// edges that both ends have.
func (n *network) measure() (expansion, connectivity float64) {
	links := n.world.Overlay()
	lambda := graph.Lambda2(links)
	return 2 * lambda / (2*lambda + float64(n.config.Degree+n.config.Epsilon)), float64(graph.Connectivity(links))
}
