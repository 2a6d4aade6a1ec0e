// Package stack lists the machines that a member runs, for the daemon and the
// simulator alike.
package stack

import (
	"time"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/broadcast/generals"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/broadcast/transfer"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/expander"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/fixed"
	"github.com/peerd/peerd/internal/machine/probe"
	"github.com/peerd/peerd/internal/machine/query"
	"github.com/peerd/peerd/internal/machine/ring"
)

// Build makes a member's machines from a valid configuration that has a name.
// topology, if not nil, takes the place of the cluster's overlay.
func Build(c config.Config, topology *fixed.Config, env func(step.Proto) step.Env) step.Machines {
	mode := misbehave.Mode(c.Misbehave)
	machines := step.Machines{}
	// Each call of env gives a new random source, so add is for those that use theirs twice.
	add := func(p step.Proto, build func(env step.Env) step.Machine) { machines[p] = build(env(p)) }

	add(step.Overlay, func(env step.Env) step.Machine {
		switch {
		case topology != nil:
			return fixed.New(*topology)
		case env.Cluster.Overlay == member.DeBruijn:
			add(step.Ledger, func(env step.Env) step.Machine { return misbehave.Ledger(mode, env, ledger.New(env)) })
			return misbehave.DeBruijn(mode, env, debruijn.New(env, c.DeBruijnConfig()))
		}
		return expander.New(env, c.ExpanderConfig())
	})
	if topology == nil {
		machines[step.Ring] = ring.New(env(step.Ring), time.Duration(c.Overlay.Suspect))
	}
	machines[step.Directory] = directory.New(env(step.Directory), directory.Config{Name: c.Name, Tags: c.Tags})
	add(step.Courier, func(env step.Env) step.Machine {
		return misbehave.Courier(mode, courier.New(env, courier.Config{Faults: env.Cluster.Faults}))
	})
	add(step.Broadcast, func(env step.Env) step.Machine {
		algorithm, _ := route.ParseAlgorithm(c.Broadcast.Routes) // the configuration is valid
		settings := broadcast.Config{Faults: env.Cluster.Faults, Algorithm: algorithm, Repair: c.Broadcast.Repair}
		return misbehave.Broadcast(mode, env, func(env step.Env) step.Machine { return broadcast.New(env, settings) })
	})
	machines[step.Transfer] = misbehave.Transfer(mode, transfer.New(env(step.Transfer)))
	add(step.Votes, func(env step.Env) step.Machine {
		return misbehave.Votes(mode, env, votes.New(env, votes.Config{Mode: votes.Mode(c.PBFT.Votes)}))
	})
	add(step.PBFT, func(env step.Env) step.Machine { return misbehave.PBFT(mode, env, pbft.New(env, pbft.DefaultConfig())) })
	machines[step.Agree] = misbehave.Agree(mode, generals.New(env(step.Agree), generals.Config{}))
	machines[step.Probe] = probe.New(env(step.Probe))
	machines[step.Evidence] = evidence.New(env(step.Evidence))
	machines[step.Query] = query.New(env(step.Query))
	misbehave.Alone(env(step.Probe).Identity).Corrupt(mode, machines, env)
	return machines
}
