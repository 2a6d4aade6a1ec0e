package sim

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Build makes a member's machines. It is called at every start, and calls env
// once for each machine.
type Build func(env func(step.Proto) step.Env) step.Machines

// Member is one simulated daemon.
type Member struct {
	Index int
	Name  string
	ID    member.ID
	// Starts counts how often it has started, and Losses how often its data was replaced.
	Starts, Losses int
	// Forgetful says that it has lost data that its marks do not make up for.
	Forgetful bool
	// Counters sums the machines' counts over all starts.
	Counters map[string]uint64
	// Neighbors is the overlay's last note, View the directory's, and Replicas pBFT's.
	Neighbors step.Neighbors
	View      *step.View
	Replicas  step.Replicas
	// Bandwidth is how many bytes a second its host can send, and take in. Zero is no limit.
	Bandwidth int

	world    *World
	identity *member.Identity
	build    Build
	disk     *Disk
	run      *run // nil while down
	side     int  // members talk only within a side
	standing []step.Event
	faults   diskFaults
	// redials and contacts are set by Join.
	redials  bool
	contacts []*Member
}

// run is the state that a crash destroys.
type run struct {
	started time.Duration
	loops   [step.Protos]loop
	links   map[*Member]*link
	calls   map[step.CallID]*Result
	lastID  step.CallID
	uplink  uplink
	intakes [step.Ordered + 1]intake
}

// Add starts a new member, the next in Members.
func (w *World) Add(build Build) *Member { return w.Invite(member.Anchor{}, build) }

// Invite is Add for a member whose token carries an anchor.
func (w *World) Invite(anchor member.Anchor, build Build) *Member {
	identity := member.Certify(w.Cluster, w.Authority, Key(len(w.Members)))
	identity.Anchor = anchor
	return w.add(identity, build)
}

// AddTwin starts a second member with of's key and an empty disk. A frame for
// that key reaches every twin that the sender can reach.
func (w *World) AddTwin(of *Member, build Build) *Member { return w.add(of.identity, build) }

func (w *World) add(identity *member.Identity, build Build) *Member {
	m := &Member{
		Index: len(w.Members), Name: fmt.Sprintf("node%d", len(w.Members)), ID: identity.ID(),
		Counters: map[string]uint64{}, Bandwidth: w.config.Bandwidth,
		world: w, identity: identity, build: build, disk: newDisk(),
	}
	w.Members = append(w.Members, m)
	w.byID[m.ID] = append(w.byID[m.ID], m)
	m.Restart()
	return m
}

// Identity is the member's key and credential.
func (m *Member) Identity() *member.Identity { return m.identity }

// Up reports whether the member is running.
func (m *Member) Up() bool { return m.run != nil }

// Machine returns one of a running member's machines.
func (m *Member) Machine(p step.Proto) step.Machine { return m.run.loops[p].machine }

// Log is the durable part of the delivery log, with what Trim has removed.
func (m *Member) Log() []step.Delivery { return m.disk.log[:m.disk.durableLog] }

// Disk is the member's disk.
func (m *Member) Disk() *Disk { return m.disk }

// Restart starts the member from its disk, crashing it first if it is up.
func (m *Member) Restart() {
	if m.Crash(); m.disk.damaged {
		m.LoseData(nil)
	}
	w := m.world
	r := &run{started: w.now, links: map[*Member]*link{}, calls: map[step.CallID]*Result{}}
	m.run, m.Starts = r, m.Starts+1
	m.disk.syncMarks()
	m.disk.boot = max(m.disk.boot+1, uint64(w.now/time.Millisecond))
	// The losses keep the random numbers fresh where a lost disk repeats a Boot.
	machines := m.build(func(p step.Proto) step.Env {
		return step.Env{
			Self: m.ID, Identity: m.identity, Store: diskView{m.disk, p}, Boot: m.disk.boot,
			Mark: m.disk.Mark(p), Losses: m.disk.losses,
			Rand:  rand.New(rand.NewPCG(w.config.Seed+uint64(m.Index)<<32, uint64(m.Losses)<<56|m.disk.boot<<8|uint64(p))),
			Addrs: func() []string { return []string{"/dns/" + m.Name + "/tcp/7946"} },
		}
	})
	for p, machine := range machines {
		r.loops[p] = loop{machine: machine, timer: step.Never}
	}
	m.Tell(step.Everyone, step.Start{})
	if machines[step.PBFT] == nil { // the replicas then stay those of the genesis record
		m.Tell(step.Everyone, step.Replicas{Sets: [][]member.ID{w.Cluster.Replicas}})
	}
	for _, event := range m.standing {
		m.Tell(step.Everyone, event)
	}
	m.startRedialling()
}

// Crash is kill -9 and a power cut in one: some or all of the writes that are
// not durable yet are lost. Connected members see their link go down.
func (m *Member) Crash() {
	if !m.Up() {
		return
	}
	for _, peer := range m.peers() {
		m.hangUp(peer)
	}
	m.stop()
}

// Vanish is a Crash that nobody is told of, as when a cable is pulled too. It may also
// take the last second's marks.
func (m *Member) Vanish() {
	if !m.Up() {
		return
	}
	m.stop()
	m.disk.loseRecentMarks(m.world.now, m.world.chance)
}

func (m *Member) stop() {
	m.run, m.Neighbors, m.View = nil, step.Neighbors{}, nil
	m.disk.cutPower(m.world.chance)
}

// Tell gives a step.Event to one machine, or to Everyone, as soon as the world runs, and
// panics on anything else. Package overlaytest has released it with the parameter as it is.
func (m *Member) Tell(to step.Proto, event any) {
	m.later(0, func() { m.dispatch(step.Everyone, step.Note{To: to, Event: event.(step.Event)}) })
}

// Result is the outcome of a Call. It is never Done if the member crashes first.
type Result struct {
	ID    step.CallID
	Done  bool
	Value any
	Err   error
	// Called and Returned are in world time.
	Called, Returned time.Duration

	// A call from Submit takes up weight in an intake until it is done.
	intake *intake
	weight int64
}

// OK reports whether the call has been answered with no error.
func (r *Result) OK() bool { return r.Done && r.Err == nil }

// Call gives a command to one machine, as soon as the world runs.
func (m *Member) Call(to step.Proto, command any) *Result {
	result := &Result{Called: m.world.now}
	if m.Up() {
		m.call(to, command, result)
	}
	return result
}

func (m *Member) call(to step.Proto, command any, result *Result) {
	m.run.lastID++
	result.ID = m.run.lastID
	m.run.calls[result.ID] = result
	m.Tell(to, step.Call{ID: result.ID, Command: command})
}

// later runs do after d, unless the member has crashed by then.
func (m *Member) later(d time.Duration, do func()) {
	r := m.run
	m.world.After(d, func() {
		if r != nil && m.run == r {
			do()
		}
	})
}
