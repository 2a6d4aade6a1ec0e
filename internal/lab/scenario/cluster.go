// Package scenario runs whole clusters in the simulator, through seeded faults and
// beside liars, and checks every guarantee of the three broadcasts.
//
// Run plays one seed. A Cluster is the same world and the same checks, for a test that
// directs the faults itself.
package scenario

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/daemon/stack"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/internal/machine/directory"
)

// Options describes a Cluster.
type Options struct {
	Sim sim.Config
	// Members is how many start at once. They run all of the daemon's machines, and
	// find each other from the founder's address.
	Members int
	// Links, in place of that, fixes the topology and the view, for a test of one
	// protocol. Only the machines in Protos run, and PBFT configures that one.
	Links  [][]int
	Protos []step.Proto
	PBFT   pbft.Config

	// Degree, if not zero, is the expander's.
	Degree int
	// SmallGroups makes the de Bruijn groups as small as they can be.
	SmallGroups bool
	Votes       votes.Mode
	NoRepair    bool
	// Liars maps a member's index to its way of misbehaving.
	Liars map[int]misbehave.Mode
	// Bulky pads every third ordered call to BulkyBytes.
	Bulky bool
	// Alter, if set, sees a member's machines at each start, and may replace them.
	Alter func(step.Machines)
}

// Cluster is a simulated cluster whose deliveries are being watched.
type Cluster struct {
	*sim.World
	// Coalition is what the liars share.
	Coalition *misbehave.Coalition
	// Meddle, if set, sees every step's output, and may change it.
	Meddle func(m *sim.Member, proto step.Proto, out *step.Output)

	options Options
	// modes holds how each liar will misbehave from its next start.
	modes map[int]misbehave.Mode
	// faulty holds the liars and the twins, and revoked those that were cut off. Nothing
	// is expected of either.
	faulty, revoked map[member.ID]bool
	calls           []*call
	history
}

// NewCluster starts the members.
func NewCluster(options Options) *Cluster {
	c := &Cluster{
		World: sim.New(options.Sim), options: options,
		Coalition: &misbehave.Coalition{Seed: options.Sim.Seed, PayloadBytes: 8 << 20, FloodFrames: 1100},
		modes:     map[int]misbehave.Mode{}, faulty: map[member.ID]bool{}, revoked: map[member.ID]bool{},
		history: newHistory(),
	}
	c.Observe = c.observe
	maps.Copy(c.modes, options.Liars)
	for i := range options.Links {
		c.enlist(c.Add(c.build(i)))
	}
	if options.Links != nil {
		c.Wire(options.Links)
	}
	for i := range options.Members {
		if i == 0 {
			c.enlist(c.Add(c.build(0))).Join()
		} else {
			c.Join(c.Members[0])
		}
	}
	return c
}

func (c *Cluster) enlist(m *sim.Member) *sim.Member {
	if c.modes[m.Index] != "" {
		c.Distrust(m)
		c.Coalition.Keys = append(c.Coalition.Keys, m.Identity())
	}
	return m
}

// Join adds a member with a token from inviter, as `peerctl invite` mints it.
func (c *Cluster) Join(inviter *sim.Member) *sim.Member {
	contacts := []*sim.Member{inviter}
	for _, id := range inviter.Neighbors.IDs[:min(len(inviter.Neighbors.IDs), max(c.Cluster.Faults+1, 2))] {
		contacts = append(contacts, c.Member(id))
	}
	return c.JoinThrough(contacts...)
}

// JoinThrough adds a member with a token from the first contact, and the addresses of all.
func (c *Cluster) JoinThrough(contacts ...*sim.Member) *sim.Member {
	inviter := contacts[0]
	m := c.Invite(pbft.LatestAnchor(inviter.Identity(), inviter.Disk().Mark(step.PBFT)), c.build(len(c.Members)))
	m.Join(contacts...)
	return c.enlist(m)
}

func (c *Cluster) build(index int) sim.Build {
	return func(env func(step.Proto) step.Env) step.Machines {
		o, mode := c.options, c.modes[index]
		settings := config.Default("")
		settings.Name, settings.Broadcast.Repair, settings.PBFT.Votes = fmt.Sprint("node", index), !o.NoRepair, string(o.Votes)
		if o.Degree > 0 {
			settings.Expander.Degree, settings.Expander.Epsilon = o.Degree, 2
		}
		if o.SmallGroups {
			settings.DeBruijn.MinMembers, settings.DeBruijn.MaxMembers = 2, 3
		}
		if !mode.Colludes() {
			settings.Misbehave = string(mode)
		}
		machines := stack.Build(settings, nil, env)
		if o.Links != nil {
			machines[step.PBFT] = misbehave.PBFT(mode, env(step.PBFT), pbft.New(env(step.PBFT), o.PBFT))
			maps.DeleteFunc(machines, func(p step.Proto, _ step.Machine) bool { return !slices.Contains(o.Protos, p) })
		}
		if o.Alter != nil {
			o.Alter(machines)
		}
		c.Coalition.Corrupt(mode, machines, env)
		return machines
	}
}

// Turn restarts an honest member as a liar.
func (c *Cluster) Turn(m *sim.Member, mode misbehave.Mode) {
	c.modes[m.Index] = mode
	c.enlist(m).Restart()
}

// Twin starts a second honest copy of m, from a copy of its home. Together they are one
// faulty member.
func (c *Cluster) Twin(m *sim.Member) *sim.Member {
	c.Distrust(m)
	twin := c.AddTwin(m, c.build(m.Index))
	twin.Restore(m.Disk())
	twin.Restart()
	twin.Join()
	return twin
}

// Watch has f see every step from now on, after the cluster's checks. Setting Observe
// would switch those off.
func (c *Cluster) Watch(f func(*sim.Member, step.Proto, step.Event, *step.Output)) {
	earlier := c.Observe
	c.Observe = func(m *sim.Member, proto step.Proto, event step.Event, out *step.Output) {
		earlier(m, proto, event, out)
		f(m, proto, event, out)
	}
}

// Distrust says that m lies, for example through Meddle, so the checks expect nothing of it.
func (c *Cluster) Distrust(m *sim.Member) { c.faulty[m.ID] = true }

// Revoke has an operator cut m off.
func (c *Cluster) Revoke(operator, m *sim.Member) *sim.Result {
	c.revoked[m.ID] = true
	return operator.Call(step.Directory, directory.NewRevoke(c.Cluster, c.Authority, m.ID))
}

// Rewind restarts m from a backup of its whole home, or from its key alone if that is nil.
func (c *Cluster) Rewind(m *sim.Member, backup *sim.Disk) {
	m.Restore(backup)
	m.Restart()
}

// Wipe restarts m with the data of a backup, or with none. Its marks stay.
func (c *Cluster) Wipe(m *sim.Member, backup *sim.Disk) {
	m.LoseData(backup)
	m.Restart()
}

// CommitOnlyAt sets Meddle to keep commit certificates from all other members.
// That leaves blocks that are locked, or executed by few, for the next view to honor.
func (c *Cluster) CommitOnlyAt(lucky ...*sim.Member) {
	c.Meddle = func(m *sim.Member, proto step.Proto, out *step.Output) {
		if slices.Contains(lucky, m) {
			if proto == step.PBFT {
				out.Early.Sends = slices.DeleteFunc(out.Early.Sends, func(s step.Send) bool { return isHistory(s.Data) })
			}
			return
		}
		for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
			effects.Notes = slices.DeleteFunc(effects.Notes, func(n step.Note) bool {
				q, ok := n.Event.(votes.Quorum)
				return ok && q.Generation.Phase == votes.Commit
			})
		}
	}
}

func isHistory(data []byte) bool {
	var frame pbftpb.Frame
	return wire.Decode(data, &frame) && frame.GetHistory() != nil
}

func (c *Cluster) trusts(id member.ID) bool { return !c.faulty[id] && !c.revoked[id] }

// Honest lists the members that are up, and neither faulty nor revoked.
func (c *Cluster) Honest() []*sim.Member {
	return slices.DeleteFunc(c.Live(), func(m *sim.Member) bool { return !c.trusts(m.ID) })
}

// Status asks a member, which must be up, for the status of its ordered log.
func (c *Cluster) Status(m *sim.Member) pbft.Status {
	result := m.Call(step.PBFT, step.Inspect{})
	c.Run(0)
	status, _ := result.Value.(pbft.Status)
	return status
}

// Describe lists where each member stands, for a failure's message.
func (c *Cluster) Describe() string {
	var b strings.Builder
	for _, m := range c.Members {
		if !m.Up() {
			fmt.Fprintf(&b, "%s: down\n", m.Name)
			continue
		}
		s := c.Status(m)
		fmt.Fprintf(&b, "%s: %d neighbors, epoch %d, view %d, height %d, position %d, %d pending; %s\n",
			m.Name, len(m.Neighbors.IDs), s.Epoch, s.View, s.Height, s.Committed, s.Pending, cmp.Or(s.Stalled, "not stalled"))
	}
	return b.String()
}

// Ring links each of n members to the two on either side. From 5 members on, it
// takes four to cut it.
func Ring(n int) [][]int {
	var edges [][2]int
	for i := range n {
		edges = append(edges, [2]int{i, (i + 1) % n}, [2]int{i, (i + 2) % n})
	}
	return graph.FromEdges(n, edges)
}
