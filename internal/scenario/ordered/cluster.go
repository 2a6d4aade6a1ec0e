package ordered

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/broadcast/transfer"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/misbehave"
	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/sim"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/pbftpb"
)

// Options describes a Cluster.
type Options struct {
	Sim sim.Config
	// Links is the topology. Its length is the number of members.
	Links [][]int
	Votes votes.Mode
	PBFT  pbft.Config
	// Liars maps a member's index to its way of misbehaving.
	Liars map[int]misbehave.Mode
	// Bulky pads every third call to BulkyBytes.
	Bulky bool
	// Alter, if set, sees every new machine.
	Alter func(*pbft.Machine)
}

// BulkyBytes is a size at which a replica logs a body apart from its block.
const BulkyBytes = 5000

// Cluster is a simulated cluster whose ordered log is being watched.
type Cluster struct {
	*sim.World
	// Meddle, if set, sees every step's output, and may change it.
	Meddle func(m *sim.Member, proto step.Proto, out *step.Output)

	options Options
	// faulty holds the liars and the twins, of whom nothing is expected.
	faulty map[member.ID]bool
	// lives counts each member's starts, and forgetful holds those that lost a disk.
	lives     map[*sim.Member]int
	forgetful map[*sim.Member]bool
	calls     []*call
	witness
}

// call is one Publish. Its messages start with its index in Cluster.calls.
type call struct {
	*sim.Result
	from  *sim.Member
	life  int
	count int
	body  []byte
	large []byte
}

// NewCluster starts the members.
func NewCluster(options Options) *Cluster {
	c := &Cluster{
		World: sim.New(options.Sim), options: options,
		faulty: map[member.ID]bool{}, lives: map[*sim.Member]int{}, forgetful: map[*sim.Member]bool{},
		witness: witness{cast: map[ballot][32]byte{}, windows: map[*sim.Member]votes.Window{}},
	}
	c.Observe = c.observe
	for i := range options.Links {
		m := c.Add(c.build(options.Liars[i]))
		c.faulty[m.ID] = options.Liars[i] != ""
	}
	c.Wire(options.Links)
	return c
}

func (c *Cluster) build(lie misbehave.Mode) sim.Build {
	return func(env func(step.Proto) step.Env) step.Machines {
		own, spread, carry, pull := env(step.PBFT), env(step.Votes), env(step.Courier), env(step.Transfer)
		machine := pbft.New(own, c.options.PBFT)
		if c.options.Alter != nil {
			c.options.Alter(machine)
		}
		return step.Machines{
			step.PBFT:     misbehave.PBFT(lie, own, machine),
			step.Votes:    misbehave.Votes(lie, spread, votes.New(spread, votes.Config{Mode: c.options.Votes})),
			step.Courier:  misbehave.Courier(lie, carry, courier.New(carry, courier.Config{Faults: c.options.Sim.Faults})),
			step.Transfer: misbehave.Transfer(lie, pull, transfer.New(pull)),
		}
	}
}

// Twin starts a second honest copy of m. Together they are one faulty member.
func (c *Cluster) Twin(m *sim.Member) *sim.Member {
	c.faulty[m.ID] = true
	twin := c.AddTwin(m, c.build(""))
	c.Wire(c.options.Links)
	return twin
}

// Distrust says that Meddle makes m lie, so nothing is expected of it.
func (c *Cluster) Distrust(m *sim.Member) { c.faulty[m.ID] = true }

// Rewind restarts m from a backup, or from an empty disk if that is nil.
func (c *Cluster) Rewind(m *sim.Member, backup *sim.Disk) {
	c.forgetful[m] = true
	m.Restore(backup)
	m.Restart()
}

// CommitOnlyAt sets Meddle to keep commit certificates from all other members.
// That leaves blocks that are locked, or executed by few, for the next view to honor.
func (c *Cluster) CommitOnlyAt(lucky ...*sim.Member) {
	c.Meddle = func(m *sim.Member, _ step.Proto, out *step.Output) {
		if slices.Contains(lucky, m) {
			out.Early.Sends = slices.DeleteFunc(out.Early.Sends, isHistory)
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

func isHistory(send step.Send) bool {
	var frame pbftpb.Frame
	return wire.Decode(send.Data, &frame) && frame.GetHistory() != nil
}

// Honest returns the members that neither lie nor have a twin.
func (c *Cluster) Honest() []*sim.Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m *sim.Member) bool { return c.faulty[m.ID] })
}

func (c *Cluster) tag() []byte { return binary.BigEndian.AppendUint32(nil, uint32(len(c.calls))) }

// Publish has m publish count small messages in one call.
func (c *Cluster) Publish(m *sim.Member, count int) *sim.Result {
	var body []byte
	data := c.tag()
	if c.options.Bulky && len(c.calls)%3 == 2 {
		data = append(data, make([]byte, BulkyBytes)...)
	}
	for range count {
		body = payload.Append(body, payload.Message{Data: data})
	}
	return c.call(m, step.Publish{Body: body, Count: count}, nil)
}

// PublishLarge has m publish one payload of size bytes, as a blob.
func (c *Cluster) PublishLarge(m *sim.Member, size int) *sim.Result {
	data := bytes.Repeat(c.tag(), size/4+1)[:size]
	manifest := payload.Manifest{Topic: string(fmt.Append(nil, len(c.calls)))}
	for chunk := range slices.Chunk(data, payload.ChunkBytes) {
		manifest.Add(chunk)
	}
	upload := step.Blob(sha256.Sum256(c.tag()))
	m.Disk().Upload(upload, data)
	return c.call(m, step.Publish{Body: manifest.Body(), Count: 1, Blob: upload}, data)
}

func (c *Cluster) call(m *sim.Member, p step.Publish, large []byte) *sim.Result {
	c.Run(0) // a member that has just been restarted counts its new life first
	p.Guarantee = step.Ordered
	result := m.Call(step.PBFT, p)
	life := c.lives[m]
	if !m.Up() {
		life = -1
	}
	c.calls = append(c.calls, &call{result, m, life, p.Count, p.Body, large})
	return result
}

// Status asks a member, which must be up, for its status.
func (c *Cluster) Status(m *sim.Member) pbft.Status {
	result := m.Call(step.PBFT, step.Inspect{})
	c.Run(0)
	status, _ := result.Value.(pbft.Status)
	return status
}

// Settled reports whether every honest member that is up has had its calls
// answered, and holds the whole log on disk.
func (c *Cluster) Settled() bool {
	for _, call := range c.calls {
		if !call.Done && call.from.Up() && call.life == c.lives[call.from] && !c.faulty[call.from.ID] {
			return false
		}
	}
	for _, m := range c.Honest() {
		var end uint64
		if log := m.Log(); len(log) > 0 {
			last := log[len(log)-1]
			end = last.Position + uint64(last.Count) + last.Lost - 1
		}
		if m.Up() && end != uint64(len(c.log)) {
			return false
		}
	}
	return true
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
		fmt.Fprintf(&b, "%s: epoch %d, view %d, height %d, position %d, %d pending; %s\n",
			m.Name, s.Epoch, s.View, s.Height, s.Committed, s.Pending, cmp.Or(s.Stalled, "not stalled"))
	}
	return b.String()
}
